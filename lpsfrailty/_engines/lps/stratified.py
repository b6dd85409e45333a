"""The Jacobian under strata, where a cluster touches few of the baselines."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpsfrailty._engines.lps.spans import DenseJacobian
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._numerics import Array, run_starts


class Pieces:
    """The pairs of unit and stratum that occur, in the order of the spans."""

    def __init__(self, structure: Structure, unit: Array, stratum: Array) -> None:
        self.structure, self._n_strata = structure, len(structure.baselines)
        starts = run_starts(unit.astype(np.int64) * self._n_strata + stratum)
        self.bounds = np.append(starts, len(unit)).astype(np.int32)
        self.unit, self._stratum = unit[starts], stratum[starts].astype(np.int64)
        self.by_stratum = [
            (structure.baseline(k), np.flatnonzero(self._stratum == k))
            for k in np.unique(self._stratum)
        ]
        self.crowded = 2 * len(starts) > (int(unit[-1]) + 1) * self._n_strata

    @cached_property
    def pairs(self) -> list[tuple[slice, slice, Array, Array]]:
        """For every two strata, their parameters and their pieces that share a unit."""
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
        key = self._stratum[first] * self._n_strata + self._stratum[second]
        order = np.argsort(key, kind="stable")
        block = self.structure.baseline
        return [
            (*map(block, divmod(key[part[0]], self._n_strata)), first[part], second[part])  # type: ignore[misc]
            for part in np.split(order, run_starts(key[order])[1:])
        ]


class StratifiedJacobian(NamedTuple):
    """One row of baseline derivatives for each piece, and of the others for each unit."""

    pieces: Pieces
    baseline: Array
    static: Array

    def dense(self) -> Array:
        structure = self.pieces.structure
        matrix = np.zeros((len(self.static), structure.size))
        matrix[:, structure.static] = self.static
        for block, chosen in self.pieces.by_stratum:
            matrix[self.pieces.unit[chosen], block] = self._rows(block, chosen)
        return matrix

    def dot(self, weights: Array) -> Array:
        structure = self.pieces.structure
        total = np.zeros(structure.size)
        total[structure.static] = weights @ self.static
        for block, chosen in self.pieces.by_stratum:
            total[block] = weights[self.pieces.unit[chosen]] @ self._rows(block, chosen)
        return total

    def add_gram(self, weights: Array, out: Array) -> None:
        pieces, static = self.pieces, self.pieces.structure.static
        if pieces.crowded:
            DenseJacobian(self.dense()).add_gram(weights, out)
            return
        weighted = self._replace(baseline=self.baseline * weights[pieces.unit, None])
        DenseJacobian(self.static).add_gram(weights, out[static, static])
        for block, chosen in pieces.by_stratum:
            left = weighted._rows(block, chosen).T
            out[block, block] += left @ self._rows(block, chosen)
            cross = left @ self.static[pieces.unit[chosen]]
            out[block, static] += cross
            out[static, block] += cross.T
        for block, other, first, second in pieces.pairs:
            cross = weighted._rows(block, first).T @ self._rows(other, second)
            out[block, other] += cross
            out[other, block] += cross.T

    def _rows(self, block: slice, chosen: Array) -> Array:
        return self.baseline.take(chosen, axis=0)[:, : block.stop - block.start]
