"""The Jacobian of the exposures in a stratified model.

Each stratum has baseline parameters of its own, and a cluster usually meets few strata, so most
of the Jacobian is 0. Only the blocks that are not are stored and multiplied.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._hazard.exposure.spans import DenseJacobian
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, concat, groups_of, run_starts


class _Pairs(NamedTuple):
    """Pairs of combinations of cluster and stratum, sorted by their two strata.

    The first's stratum is never after the second's. ``order`` is each pair's position before
    sorting. ``runs`` has, for each first stratum, the second strata and the bounds of their pairs.
    """

    first: Array
    second: Array
    order: Array
    runs: dict[int, tuple[list[int], list[int]]]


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
        self.stratum = stratum[starts].astype(np.int64)
        self.by_stratum = dict(groups_of(self.stratum))
        self.mostly_filled = 2 * len(starts) > (int(cluster[-1]) + 1) * n_strata

    @cached_property
    def summing(self) -> sparse.csr_array:
        """The matrix that sums the combinations by cluster."""
        count = len(self.cluster)
        starts = concat(run_starts(self.cluster), count).astype(np.int32)
        return sparse.csr_array((np.ones(count), np.arange(count, dtype=np.int32), starts))

    @cached_property
    def pairs_within_clusters(self) -> _Pairs:
        """Each combination paired with itself, and with the later ones of its cluster."""
        firsts = [np.arange(len(self.cluster), dtype=np.int32)]
        seconds = firsts.copy()
        for lag in range(1, self._n_strata):
            first = np.flatnonzero(self.cluster[lag:] == self.cluster[:-lag]).astype(np.int32)
            if not len(first):
                break
            firsts.append(first)
            seconds.append(first + lag)
        return self.sorted_pairs(np.concatenate(firsts), np.concatenate(seconds))

    def sorted_pairs(self, first: Array, second: Array) -> _Pairs:
        """Sort pairs of combinations by their strata, less those whose strata are descending."""
        left, right = self.stratum[first], self.stratum[second]
        kept = np.flatnonzero(left <= right)
        # NumPy sorts short integers in linear time.
        keys = (left * self._n_strata + right)[kept].astype(np.min_scalar_type(self._n_strata**2))
        order = kept[keys.argsort(kind="stable")]
        left, right = left[order], right[order]
        bounds = concat(run_starts(left * self._n_strata + right), len(order))
        lefts, rights = left[bounds[:-1]], right[bounds[:-1]]
        runs = {
            int(lefts[begin]): (rights[begin:end].tolist(), bounds[begin : end + 1].tolist())
            for begin, end in pairwise(concat(run_starts(lefts), len(lefts)))
        }
        return _Pairs(first[order], second[order], order, runs)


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
        if cluster_strata.mostly_filled:
            DenseJacobian(self.dense()).add_gram(weights, out)
            return
        DenseJacobian(self.by_shared).add_gram(weights, out[self._shared, self._shared])
        self._add_strata_by_shared(self.by_shared * weights[:, None], out)
        pairs = cluster_strata.pairs_within_clusters
        self._add_strata_by_strata(pairs, weights[cluster_strata.cluster[pairs.first]], out)

    def add_quadratic_form(self, matrix: sparse.csr_array, out: Array) -> None:
        cluster_strata = self.cluster_strata
        if cluster_strata.mostly_filled:
            DenseJacobian(self.dense()).add_quadratic_form(matrix, out)
            return
        product = matrix @ self.by_shared
        out[self._shared, self._shared] += self.by_shared.T @ product
        self._add_strata_by_shared(product, out)
        links = matrix[cluster_strata.cluster][:, cluster_strata.cluster].tocoo()
        pairs = cluster_strata.sorted_pairs(links.row, links.col)
        self._add_strata_by_strata(pairs, links.data[pairs.order], out)

    def stacked(self, other: "StratifiedJacobian") -> "StratifiedJacobian":
        above, below = self.cluster_strata, other.cluster_strata
        cluster_strata = ClusterStrata(
            len(self.structure.baselines),
            concat(above.cluster, below.cluster + len(self.by_shared)),
            concat(above.stratum, below.stratum),
        )
        by_stratum = np.concatenate([self.by_stratum, other.by_stratum])
        by_shared = np.concatenate([self.by_shared, other.by_shared])
        return StratifiedJacobian(self.structure, cluster_strata, by_stratum, by_shared)

    def _add_strata_by_shared(self, product: Array, out: Array) -> None:
        """Add the blocks of J' M J between each stratum's own parameters and the shared ones.

        ``product`` is M times ``by_shared``.
        """
        shared = self._shared
        for k, chosen in self.cluster_strata.by_stratum.items():
            own = self.structure.baseline(k)
            of_clusters = product.take(self.cluster_strata.cluster[chosen], axis=0)
            cross = self._stratum_gradients(k, chosen).T @ of_clusters
            out[own, shared] += cross
            out[shared, own] += cross.T

    def _add_strata_by_strata(self, pairs: _Pairs, weights: Array, out: Array) -> None:
        """Add the blocks of J' M J among the strata's own parameters; M has these ``weights``."""
        positions = [self.structure.baseline(k) for k in range(len(self.structure.baselines))]
        for k, (others, bounds) in pairs.runs.items():
            own, run = positions[k], slice(bounds[0], bounds[-1])
            left = (self._stratum_gradients(k, pairs.first[run]) * weights[run, None]).T
            right = self.by_stratum.take(pairs.second[run], axis=0)
            # The stratum's rows of the matrix, from its own block to the last that it meets.
            strip = np.zeros((len(left), positions[others[-1]].stop))
            for other, (begin, end) in zip(others, pairwise(bounds), strict=True):
                where, chosen = positions[other], slice(begin - run.start, end - run.start)
                strip[:, where] = left[:, chosen] @ right[chosen, where.start - where.stop :]
            out[own, own.start : strip.shape[1]] += strip[:, own.start :]
            out[own.stop : strip.shape[1], own] += strip[:, own.stop :].T

    def _stratum_gradients(self, stratum: int, chosen: Array | slice) -> Array:
        """Return the chosen rows of ``by_stratum``, cut to the width of this stratum's curve."""
        rows = (
            self.by_stratum[chosen]
            if isinstance(chosen, slice)
            else self.by_stratum.take(chosen, axis=0)
        )
        return rows[:, -self.structure.curve(stratum).width :]
