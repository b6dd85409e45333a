"""The few hazard curves that many rows share, on their meshes.

A table holds, for each segment of each curve, the cumulative hazard at its start and the hazard
at its nodes. The cumulative hazard at any time is a weighted sum of one segment's entries.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._engines.timeline.mesh import Mesh
from lpsfrailty._numerics import Array

_FEW_PATTERNS, _MOST_PATTERNS, _ROWS_PER_CURVE = 4, 64, 200


class Patterns(NamedTuple):
    """The distinct rows of the tvc columns, and which of them each row of the data has."""

    values: Array
    codes: Array

    @classmethod
    def of(cls, predictors: Predictors, n_strata: int) -> "Patterns | None":
        """Return the patterns, or None if they are too many to save any work."""
        most = np.clip(
            len(predictors) // (n_strata * _ROWS_PER_CURVE), _FEW_PATTERNS, _MOST_PATTERNS
        )
        none = predictors.linear[:, :0]
        bare = replace(predictors, linear=none, smooth=none, stratum=0 * predictors.stratum)
        if bare.take(slice(4 * _MOST_PATTERNS)).codes().max() >= most:
            return None
        if (codes := bare.codes()).max() >= most:
            return None
        values = np.empty((codes.max() + 1, predictors.varying.shape[1]))
        values[codes] = predictors.varying
        return cls(values, codes)


class Shared(NamedTuple):
    """One curve: its log hazard at the nodes is ``columns`` times the parameters at ``timed``."""

    stratum: int
    mesh: Mesh
    timed: Array
    columns: Array  # (nodes, len(timed))
    entries: slice


class Curves:
    """A curve for each stratum, or with ``patterns`` for each stratum and pattern."""

    def __init__(self, structure: Structure, patterns: Array | None) -> None:
        self.structure, self.per_stratum = structure, 1 if patterns is None else len(patterns)
        self.members: list[Shared] = []
        self.n_entries = 0
        self.n_effects = 0 if patterns is None else structure.size - structure.static.stop
        for k, baseline in enumerate(structure.baselines):
            timed, each = structure.timed(k)[: baseline.width], [baseline.at_nodes]
            if patterns is not None:
                timed, columns = structure.timed(k), structure.timed_columns(k)
                factors = structure.multipliers(patterns)[:, structure.curve_of(k)]
                each = [columns * factor for factor in factors]
            for columns in each:
                first = self.n_entries
                self.n_entries += len(baseline.mesh) * (baseline.mesh.order + 1)
                flat, entries = columns.reshape(-1, len(timed)), slice(first, self.n_entries)
                self.members.append(Shared(k, baseline.mesh, timed, flat, entries))

    def entries(self, at_nodes: list[Array]) -> Array:
        """Tabulate functions given as (nodes, columns) for each curve, aligned on the right."""
        table = np.zeros((self.n_entries, max(values.shape[1] for values in at_nodes)))
        for (_, mesh, _, _, entries), values in zip(self.members, at_nodes, strict=True):
            part = table[entries].reshape(len(mesh), mesh.order + 1, -1)[:, :, -values.shape[1] :]
            part[:, 1:] = values = values.reshape(len(mesh), mesh.order, -1)
            (mesh.weights[:-1, None] @ values[:-1])[:, 0].cumsum(axis=0, out=part[1:, 0])
        return table


class HazardTable:
    """The curves at one value of the parameters."""

    def __init__(self, curves: Curves, parameters: Array) -> None:
        self.curves, self.structure, self.parameters = curves, curves.structure, parameters
        self.at_nodes = [
            np.exp(curve.columns @ parameters[curve.timed])[:, None]
            / self.structure.baselines[curve.stratum].unit
            for curve in curves.members
        ]
        self.values = curves.entries(self.at_nodes)[:, 0]

    @cached_property
    def gradient(self) -> Array:
        """The entries' gradients in their curve's columns."""
        pairs = zip(self.at_nodes, self.curves.members, strict=True)
        return self.curves.entries([hazard * curve.columns for hazard, curve in pairs])
