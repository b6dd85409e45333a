"""The few hazard curves that many rows share, on their meshes.

A table holds, for each curve, the cumulative hazard at the start of every segment, then the hazard
at every segment's first node, and so on. The cumulative hazard at any time is a weighted sum of
one segment's entries.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import HazardStructure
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


class SharedCurve(NamedTuple):
    """One curve: its log hazard at the nodes is ``columns`` times the parameters at ``timed``.

    ``square`` picks those parameters' block of a matrix.
    """

    stratum: int
    mesh: Mesh
    unit: float
    timed: Array | slice
    square: tuple[Array | slice, Array | slice]
    columns: Array  # (nodes, parameters)
    entries: slice


class SharedCurves:
    """A curve for each of the ``strata``, or with ``patterns`` for each stratum and pattern."""

    def __init__(self, structure: HazardStructure, strata: Array, patterns: Array | None) -> None:
        self.structure, self._strata = structure, strata
        self._per_stratum = 1 if patterns is None else len(patterns)
        self.members: list[SharedCurve] = []
        self.n_entries = 0
        self.n_effects = 0 if patterns is None else structure.size - structure.static.stop
        for k in strata.tolist():
            baseline = structure.baselines[k]
            timed, mesh = structure.timed(k)[: baseline.width], baseline.mesh
            each = [baseline.at_nodes]
            if patterns is not None:
                timed, columns = structure.timed(k), structure.timed_columns(k)
                factors = structure.multipliers(patterns)[:, structure.curve_of(k)]
                each = [columns * factor for factor in factors]
            for columns in each:
                entries = slice(self.n_entries, self.n_entries + len(mesh) * (mesh.order + 1))
                flat = columns.swapaxes(0, 1).reshape(-1, len(timed))
                self.members.append(
                    SharedCurve(k, mesh, baseline.unit, *_indices(timed), flat, entries)
                )
                self.n_entries = entries.stop

    def member(self, stratum: Array, pattern: Array | int) -> Array:
        """Return the position of each row's curve."""
        return self._strata.searchsorted(stratum) * self._per_stratum + pattern

    def entries(self, at_nodes: Iterable[Array], width: int) -> Array:
        """Tabulate functions given as (nodes, columns) for each curve, aligned on the right."""
        table = np.zeros((self.n_entries, width))
        for curve, values in zip(self.members, at_nodes, strict=True):
            part, mesh = table[curve.entries, -values.shape[1] :], curve.mesh
            count = len(mesh.widths)
            part[count:] = values
            whole = (mesh.shares @ values.reshape(mesh.order, -1)).reshape(count, -1)
            whole *= mesh.widths[:, None]
            np.add.accumulate(whole[:-1], out=part[1:count])
        return table


def _indices(timed: Array) -> tuple[Array | slice, tuple[Array | slice, Array | slice]]:
    """Index rising positions and their square by slices if possible, which is far quicker."""
    run = slice(int(timed[0]), int(timed[-1]) + 1)
    return (
        (run, (run, run))
        if run.stop - run.start == len(timed)
        else (timed, (timed[:, None], timed))
    )


class HazardTable:
    """The curves at one value of the parameters."""

    def __init__(self, curves: SharedCurves, parameters: Array) -> None:
        self.curves, self.structure, self.parameters = curves, curves.structure, parameters
        self.at_nodes = [
            np.exp(curve.columns @ parameters[curve.timed])[:, None] / curve.unit
            for curve in curves.members
        ]
        self.values = curves.entries(self.at_nodes, 1)[:, 0]

    @cached_property
    def gradient(self) -> Array:
        """The entries' gradients in their curve's columns."""
        return self.gradient_of(self.at_nodes)

    def gradient_of(self, at_nodes: list[Array]) -> Array:
        """Tabulate one function for each curve, times the curve's columns."""
        members = self.curves.members
        products = (values * c.columns for values, c in zip(at_nodes, members, strict=True))
        return self.curves.entries(products, max(curve.columns.shape[1] for curve in members))
