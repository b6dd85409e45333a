"""Tables of the few hazard curves that many rows share.

For each curve, a table holds the cumulative hazard at the start of every segment of the mesh,
then the hazard at every segment's first node, then at its second, and so on. The cumulative
hazard at any time is a weighted sum of the entries of the segment that holds it.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._hazard.exposure.spans import Positions
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

_ROWS_PER_CURVE = 200
"""A table pays for itself if each curve serves about this many rows."""
_FEW_PATTERNS, _FEW_CURVES = 4, 32
"""So many patterns of the tvc columns are always tabulated, if they make so few curves."""
_MOST_PATTERNS = 64
"""More patterns than this are never tabulated."""


class TvcPatterns(NamedTuple):
    """The distinct rows (``values``) of the tvc columns, and each data row's number among them."""

    values: Array
    codes: Array

    @classmethod
    def of(cls, predictors: Predictors, n_strata: int) -> "TvcPatterns | None":
        """Return the patterns, or None if they are too many to save any work."""
        always = min(_FEW_PATTERNS, _FEW_CURVES // n_strata)
        limit = np.clip(len(predictors) // (n_strata * _ROWS_PER_CURVE), always, _MOST_PATTERNS)
        no_columns = predictors.linear[:, :0]
        tvc_only = replace(
            predictors, linear=no_columns, smooth=no_columns, stratum=0 * predictors.stratum
        )
        # The first rows are often enough to show that there are too many.
        if tvc_only.take(slice(4 * _MOST_PATTERNS)).codes().max() >= limit:
            return None
        if (codes := tvc_only.codes()).max() >= limit:
            return None
        values = np.empty((codes.max() + 1, predictors.varying.shape[1]))
        values[codes] = predictors.varying
        return cls(values, codes)


class SharedCurve(NamedTuple):
    """One hazard curve, for a stratum and a pattern of the tvc columns.

    Its log hazard per ``time_scale`` at the nodes is ``columns`` times the parameters at
    ``positions``. ``entries`` is the curve's share of the table.
    """

    stratum: int
    mesh: Mesh
    time_scale: float
    positions: Positions
    columns: Array  # (nodes, parameters)
    entries: slice


class SharedCurves:
    """The layout of a table: a curve for each of the ``strata`` and each of any ``patterns``."""

    def __init__(self, structure: HazardStructure, strata: Array, patterns: Array | None) -> None:
        self.structure = structure
        self._strata = strata
        self._per_stratum = 1 if patterns is None else len(patterns)
        self.members: list[SharedCurve] = []
        self.n_entries = 0
        self.n_tvc_parameters = (
            0 if patterns is None else structure.size - structure.time_constant.stop
        )
        for k in strata.tolist():
            baseline = structure.baselines[k]
            positions = structure.time_dependent(k)[: baseline.width]
            mesh = baseline.mesh
            columns_by_pattern = [baseline.at_nodes]
            if patterns is not None:
                positions = structure.time_dependent(k)
                columns = structure.time_dependent_columns(k)
                factors = structure.multipliers(patterns)[:, structure.multiplier_index(k)]
                columns_by_pattern = [columns * factor for factor in factors]
            for columns in columns_by_pattern:
                entries = slice(self.n_entries, self.n_entries + len(mesh) * (mesh.order + 1))
                flat = columns.swapaxes(0, 1).reshape(-1, len(positions))
                self.members.append(
                    SharedCurve(k, mesh, baseline.time_scale, Positions(positions), flat, entries)
                )
                self.n_entries = entries.stop

    def position_of(self, stratum: Array, pattern: Array | int) -> Array:
        """Return the position of each row's curve in ``members``."""
        return self._strata.searchsorted(stratum) * self._per_stratum + pattern

    def tabulate(self, at_nodes: Iterable[Array], width: int) -> Array:
        """Return the (entries, width) table of some functions of time and their integrals.

        ``at_nodes`` has a (nodes, functions) array for each curve. One with fewer than ``width``
        functions fills the columns on the right.
        """
        table = np.zeros((self.n_entries, width))
        for curve, values in zip(self.members, at_nodes, strict=True):
            entries = table[curve.entries, -values.shape[1] :]
            mesh = curve.mesh
            n_segments = len(mesh.widths)
            entries[n_segments:] = values
            segment_means = mesh.relative_weights @ values.reshape(mesh.order, -1)
            segment_integrals = segment_means.reshape(n_segments, -1)
            segment_integrals *= mesh.widths[:, None]
            np.add.accumulate(segment_integrals[:-1], out=entries[1:n_segments])
        return table


class HazardTable:
    """The table of the hazard curves at one value of the parameters."""

    def __init__(self, curves: SharedCurves, parameters: Array) -> None:
        self.curves = curves
        self.structure = curves.structure
        self.parameters = parameters
        self.at_nodes = [
            np.exp(curve.columns @ parameters[curve.positions.index])[:, None] / curve.time_scale
            for curve in curves.members
        ]
        self.values = curves.tabulate(self.at_nodes, 1)[:, 0]

    @cached_property
    def gradient(self) -> Array:
        """The gradient of each entry in the parameters of its curve."""
        return self.gradient_of(self.at_nodes)

    def gradient_of(self, at_nodes: list[Array]) -> Array:
        """Tabulate a function of time for each curve, multiplied by each of the curve's columns."""
        members = self.curves.members
        products = (values * c.columns for values, c in zip(at_nodes, members, strict=True))
        return self.curves.tabulate(products, max(curve.columns.shape[1] for curve in members))
