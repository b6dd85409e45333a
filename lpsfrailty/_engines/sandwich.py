"""What a sandwich estimate of the covariance needs to know of the sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._engines.rows import Rows
from lpsfrailty._numerics import Array


class Sandwich(NamedTuple):
    """The independent units of a sample, and its sampling weights.

    ``group`` numbers each row's unit, and ``copies`` counts the identical units that each
    stands for. ``label`` names the units, in the plural. ``sampling`` has an entry for each row,
    and is kept apart from ``Rows.weight``, which stays a count of rows.
    """

    group: Array
    copies: Array
    label: str
    sampling: Array | None

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return round(self.copies.sum())

    @property
    def n_clusters(self) -> int:
        """The same if they are clusters, and 0 if they are subjects or rows."""
        return self.n_units * self.label.startswith("clusters")

    def weighted(self, rows: Rows) -> Rows:
        """Return the rows with the weights that they have in a sum over the population."""
        return rows if self.sampling is None else replace(rows, weight=self.sampling)

    def filling(self, scores: Array) -> Array:
        """Return the summed outer products of the units' scores, given as (units, parameters)."""
        return (scores.T / self.copies) @ scores


def sum_by(codes: Array, values: Array, size: int) -> Array:
    """Sum the rows of a matrix that share a code."""
    count = len(codes)
    return sparse.csr_array((np.ones(count), (codes, np.arange(count))), (size, count)) @ values
