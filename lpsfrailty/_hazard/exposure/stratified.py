"""The Jacobian of the exposures in a stratified model.

Each stratum has baseline parameters of its own, and a cluster usually meets few strata, so most
of the Jacobian is 0. Only the blocks that are not are stored and multiplied.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat, groups_of, run_starts


class ClusterStrata:
    """The combinations of cluster and stratum that occur, in the order of the spans.

    ``bounds`` delimits the spans of each combination. ``mostly_filled`` says that over half of
    all possible combinations occur, so that a dense Jacobian is quicker.
    """

    def __init__(self, n_strata: int, cluster: Array, stratum: Array) -> None:
        self._n_strata = n_strata
        starts = run_starts(cluster.astype(np.int64) * n_strata + stratum)
        self.bounds = np.append(starts, len(cluster)).astype(np.int32)
        self.cluster = cluster[starts]
        self._stratum = stratum[starts].astype(np.int64)
        self.by_stratum = dict(groups_of(self._stratum))
        self.mostly_filled = 2 * len(starts) > (int(cluster[-1]) + 1) * n_strata

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums the combinations by cluster."""
        count = len(self.cluster)
        starts = concat(run_starts(self.cluster), count).astype(np.int32)
        return sparse.csr_array((np.ones(count), np.arange(count, dtype=np.int32), starts))

    @cached_property
    def pairs(self) -> list[tuple[int, int, Array, Array]]:
        """Each two strata that share clusters, with the positions of their combinations there."""
        firsts, seconds = [], []
        for lag in range(1, self._n_strata):
            first = np.flatnonzero(self.cluster[lag:] == self.cluster[:-lag]).astype(np.int32)
            if not len(first):
                break
            firsts.append(first)
            seconds.append(first + lag)
        if not firsts:
            return []
        first, second = np.concatenate(firsts), np.concatenate(seconds)
        keys = self._stratum[first] * self._n_strata + self._stratum[second]
        return [
            (*divmod(key, self._n_strata), first[chosen], second[chosen])
            for key, chosen in groups_of(keys)
        ]


class StratifiedJacobian(NamedTuple):
    """A Jacobian in two blocks.

    ``by_stratum`` has a row for each combination of cluster and stratum: the gradient in that
    stratum's own curve, aligned on the right. ``by_shared`` has a row for each cluster: the
    gradient in the parameters that all strata share.
    """

    structure: HazardStructure
    cluster_strata: ClusterStrata
    by_stratum: Array
    by_shared: Array

    @classmethod
    def of(
        cls,
        structure: HazardStructure,
        cluster_strata: ClusterStrata,
        by_stratum: Array,
        common: Array,
        covariates: list[Array],
        tvc: Array,
    ) -> "StratifiedJacobian":
        """Assemble the Jacobian from the gradients in each kind of parameter.

        ``by_stratum``, ``common`` (the curve that all strata share) and ``tvc`` have a row for each
        combination. The arrays in ``covariates`` have a row for each cluster.
        """
        if len(common) > len(covariates[0]):
            common = cluster_strata.summing @ common
            tvc = cluster_strata.summing @ tvc
        by_shared = np.hstack([common, *covariates, tvc])
        return cls(structure, cluster_strata, by_stratum, by_shared)

    @property
    def _shared(self) -> slice:
        """The positions of the parameters that all strata share."""
        return slice(self.structure.baseline(COMMON).start, self.structure.size)

    def dense(self) -> Array:
        matrix = np.zeros((len(self.by_shared), self.structure.size))
        matrix[:, self._shared] = self.by_shared
        for k, chosen in self.cluster_strata.by_stratum.items():
            clusters = self.cluster_strata.cluster[chosen]
            matrix[clusters, self.structure.baseline(k)] = self._stratum_gradients(k, chosen)
        return matrix

    def dot(self, weights: Array) -> Array:
        total = np.zeros(self.structure.size)
        total[self._shared] = weights @ self.by_shared
        for k, chosen in self.cluster_strata.by_stratum.items():
            stratum_weights = weights[self.cluster_strata.cluster[chosen]]
            total[self.structure.baseline(k)] = stratum_weights @ self._stratum_gradients(k, chosen)
        return total

    def add_gram(self, weights: Array, out: Array) -> None:
        cluster_strata = self.cluster_strata
        shared = self._shared
        positions = self.structure.baseline
        if cluster_strata.mostly_filled:
            DenseJacobian(self.dense()).add_gram(weights, out)
            return
        by_combination = weights[cluster_strata.cluster, None]
        DenseJacobian(self.by_shared).add_gram(weights, out[shared, shared])
        for k, chosen in cluster_strata.by_stratum.items():
            gradients = self._stratum_gradients(k, chosen)
            left = (gradients * by_combination[chosen]).T
            out[positions(k), positions(k)] += left @ gradients
            cross = left @ self.by_shared.take(cluster_strata.cluster[chosen], axis=0)
            out[positions(k), shared] += cross
            out[shared, positions(k)] += cross.T
        for k, other, first, second in cluster_strata.pairs:
            left = (self._stratum_gradients(k, first) * by_combination[first]).T
            cross = left @ self._stratum_gradients(other, second)
            out[positions(k), positions(other)] += cross
            out[positions(other), positions(k)] += cross.T

    def _stratum_gradients(self, stratum: int, chosen: Array | slice) -> Array:
        """Return the chosen rows of ``by_stratum``, cut to the width of this stratum's curve."""
        rows = (
            self.by_stratum[chosen]
            if isinstance(chosen, slice)
            else self.by_stratum.take(chosen, axis=0)
        )
        return rows[:, -self.structure.curve(stratum).width :]
