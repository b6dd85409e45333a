"""Tables of the few hazard curves that many rows share.

For each curve, a table holds the cumulative hazard at the start of every segment of the mesh,
then the hazard at every segment's first node, then at its second, and so on. The cumulative
hazard at any time is a weighted sum of the entries of the segment that holds it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._hazard.exposure.spans import Positions, gram, with_values
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

_ROWS_PER_CURVE = 200
"""A table pays for itself if each curve serves about this many rows."""
_FEW_PATTERNS, _FEW_CURVES = 4, 32
"""So many patterns of the tvc columns are always tabulated, if they make so few curves."""
_MOST_PATTERNS = 64
"""More patterns than this are never tabulated."""
_ONE = np.ones((1, 1))
_MANY_STEPS = 60
"""With more steps than this, a curve's columns are so sparse that sparse products are quicker."""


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
    sparse_transpose: sparse.csr_array | None  # of the columns, where most of them are steps

    def gram(self, weights: Array) -> Array:
        """Return the columns' cross-products, with a weight for each node."""
        if self.sparse_transpose is None:
            return gram(self.columns, weights)
        matrix = self.sparse_transpose
        return np.asarray(with_values(matrix, matrix.data * weights[matrix.indices]) @ self.columns)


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
            n_steps = len(baseline.stratum_curve.steps) + len(baseline.common_curve.steps)
            columns_by_pattern = [baseline.at_nodes]
            if patterns is not None:
                positions = structure.time_dependent(k)
                columns = structure.time_dependent_columns(k)
                factors = structure.multipliers(patterns)[:, structure.multiplier_index(k)]
                columns_by_pattern = [columns * factor for factor in factors]
            for columns in columns_by_pattern:
                entries = slice(self.n_entries, self.n_entries + len(mesh) * (mesh.order + 1))
                flat = columns.swapaxes(0, 1).reshape(-1, len(positions))
                transpose = sparse.csr_array(flat.T) if n_steps > _MANY_STEPS else None
                scale = baseline.time_scale
                self.members.append(
                    SharedCurve(k, mesh, scale, Positions(positions), flat, entries, transpose)
                )
                self.n_entries = entries.stop

    def position_of(self, stratum: Array, pattern: Array | int) -> Array:
        """Return the position of each row's curve in ``members``."""
        return self._strata.searchsorted(stratum) * self._per_stratum + pattern

    def tabulate(self, hazards: list[Array], functions: Sequence[Array] | None = None) -> Array:
        """Return the (entries, functions) table of the hazards times some functions of time.

        Each curve has a column of ``hazards`` at its nodes, and (nodes, functions) ``functions``,
        by default the constant 1. A curve with fewer functions fills the columns on the right.
        """
        functions = functions or [_ONE] * len(hazards)
        table = np.zeros((self.n_entries, max(each.shape[1] for each in functions)))
        for curve, hazard, factors in zip(self.members, hazards, functions, strict=True):
            entries, mesh = table[curve.entries, -factors.shape[1] :], curve.mesh
            n_segments = len(mesh.widths)
            at_nodes = np.multiply(hazard, factors, out=entries[n_segments:])
            by_node = at_nodes.reshape(mesh.order, n_segments, -1)[:, :-1]
            integrals = entries[1:n_segments]
            np.einsum("sn,nsk->sk", mesh.weights[:-1], by_node, out=integrals)
            np.add.accumulate(integrals, out=integrals)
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
        self.values = curves.tabulate(self.at_nodes)[:, 0]

    @cached_property
    def gradient(self) -> Array:
        """The gradient of each entry in the parameters of its curve."""
        return self.gradient_of(self.at_nodes)

    def gradient_of(self, at_nodes: list[Array]) -> Array:
        """Tabulate a function of time for each curve, multiplied by each of the curve's columns."""
        return self.curves.tabulate(at_nodes, [curve.columns for curve in self.curves.members])
