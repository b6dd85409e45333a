"""The Jacobian under strata, where a cluster touches few of the strata's own curves."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, groups_of, joined, run_starts


class Pieces:
    """The pairs of unit and stratum that occur, in the order of the spans."""

    def __init__(self, n_strata: int, unit: Array, stratum: Array) -> None:
        self._n_strata = n_strata
        starts = run_starts(unit.astype(np.int64) * n_strata + stratum)
        self.bounds = np.append(starts, len(unit)).astype(np.int32)
        self.unit, self._stratum = unit[starts], stratum[starts].astype(np.int64)
        self.by_stratum = dict(groups_of(self._stratum))
        self.crowded = 2 * len(starts) > (int(unit[-1]) + 1) * n_strata

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums the pieces within units."""
        count = len(self.unit)
        starts = joined(run_starts(self.unit), count).astype(np.int32)
        return sparse.csr_array((np.ones(count), np.arange(count, dtype=np.int32), starts))

    @cached_property
    def pairs(self) -> list[tuple[int, int, Array, Array]]:
        """Every two strata, with their pieces that share a unit."""
        firsts, seconds = [], []
        for lag in range(1, self._n_strata):
            first = np.flatnonzero(self.unit[lag:] == self.unit[:-lag]).astype(np.int32)
            if not len(first):
                break
            firsts.append(first)
            seconds.append(first + lag)
        if not firsts:
            return []
        first, second = np.concatenate(firsts), np.concatenate(seconds)
        keys = self._stratum[first] * self._n_strata + self._stratum[second]
        return [
            (*divmod(key, self._n_strata), first[part], second[part])
            for key, part in groups_of(keys)
        ]


class StratifiedJacobian(NamedTuple):
    """A row for each piece in its ``own`` curve, and for each unit in all that strata share."""

    structure: HazardStructure
    pieces: Pieces
    own: Array
    border: Array

    @classmethod
    def of(
        cls,
        structure: HazardStructure,
        pieces: Pieces,
        baseline: Array,
        by_row: list[Array],
        effects: Array,
    ) -> "StratifiedJacobian":
        """Sum by unit the pieces' ``effects``, and the common curve that ends ``baseline``."""
        own, common = np.hsplit(baseline, [baseline.shape[1] - structure.curve(COMMON).width])
        if len(common) > len(by_row[0]):
            common, effects = pieces.summing @ common, pieces.summing @ effects
        return cls(structure, pieces, own.copy(), np.hstack([common, *by_row, effects]))

    @property
    def _shared(self) -> slice:
        return slice(self.structure.baseline(COMMON).start, self.structure.size)

    def dense(self) -> Array:
        matrix = np.zeros((len(self.border), self.structure.size))
        matrix[:, self._shared] = self.border
        for k, chosen in self.pieces.by_stratum.items():
            matrix[self.pieces.unit[chosen], self.structure.baseline(k)] = self._rows(k, chosen)
        return matrix

    def dot(self, weights: Array) -> Array:
        total = np.zeros(self.structure.size)
        total[self._shared] = weights @ self.border
        for k, chosen in self.pieces.by_stratum.items():
            total[self.structure.baseline(k)] = weights[self.pieces.unit[chosen]] @ self._rows(
                k, chosen
            )
        return total

    def add_gram(self, weights: Array, out: Array) -> None:
        pieces, shared, block = self.pieces, self._shared, self.structure.baseline
        if pieces.crowded:
            DenseJacobian(self.dense()).add_gram(weights, out)
            return
        weighted = self._replace(own=self.own * weights[pieces.unit, None])
        DenseJacobian(self.border).add_gram(weights, out[shared, shared])
        for k, chosen in pieces.by_stratum.items():
            left = weighted._rows(k, chosen).T
            out[block(k), block(k)] += left @ self._rows(k, chosen)
            cross = left @ self.border.take(pieces.unit[chosen], axis=0)
            out[block(k), shared] += cross
            out[shared, block(k)] += cross.T
        for k, other, first, second in pieces.pairs:
            cross = weighted._rows(k, first).T @ self._rows(other, second)
            out[block(k), block(other)] += cross
            out[block(other), block(k)] += cross.T

    def _rows(self, stratum: int, chosen: Array | slice) -> Array:
        rows = self.own[chosen] if isinstance(chosen, slice) else self.own.take(chosen, axis=0)
        return rows[:, -self.structure.curve(stratum).width :]
