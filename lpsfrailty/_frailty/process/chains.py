"""The cells of some clusters, arranged so that a recursion over time takes all clusters at once.

A *cell* is one cluster in one period, and a cluster's cells in the order of time are its *chain*.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lpsfrailty._numerics import Array, concat


@dataclass(frozen=True, eq=False)
class Chains:
    """The numbering of the cells: every chain's first cell, then every second cell, and so on.

    The longest chains come first in each of these ``steps``. So the cells of a step follow on
    from the leading cells of the step before, and no work is spent outside a cluster's follow-up.

    Attributes
    ----------
    cluster, previous, gap : Array
        Each cell's cluster, the cell before it, and the time since that one. A first cell has
        itself, and 0.
    by_cluster : Array
        The numbers of the cells in the order of cluster and then time.
    """

    steps: list[slice]
    cluster: Array
    previous: Array
    gap: Array
    by_cluster: Array

    @classmethod
    def of(cls, cluster: Array, time: Array) -> "Chains":
        """Arrange cells that are given by cluster and then time. Every cluster must have one."""
        lengths = np.bincount(cluster)
        position = np.arange(len(cluster)) - (lengths.cumsum() - lengths)[cluster]
        rank = np.argsort(np.argsort(-lengths, kind="stable"))
        bounds = concat(0, np.bincount(position).cumsum())
        number = bounds[position] + rank[cluster]
        given = np.argsort(number)
        before = given - (position[given] > 0)
        steps = [slice(first, last) for first, last in pairwise(bounds.tolist())]
        return cls(steps, cluster[given], number[before], time[given] - time[before], number)

    @property
    def n_clusters(self) -> int:
        """The number of chains."""
        return self.steps[0].stop

    def total(self, values: Array) -> Array:
        """Sum values within each cluster; their last axis is that of the cells."""
        ranked = np.zeros((*values.shape[:-1], self.n_clusters))
        for step in self.steps:
            ranked[..., : step.stop - step.start] += values[..., step]
        total = np.empty_like(ranked)
        total[..., self.cluster[: self.n_clusters]] = ranked
        return total
