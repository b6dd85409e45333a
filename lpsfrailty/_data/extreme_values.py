"""Values that lie far beyond all the others of a covariate, as a code for "missing" does.

One such value would set the covariate's scale, on which the searches judge what is large. It may
also decide the coefficient. A long tail is not extreme, since it has no wide gap.
"""

from typing import NamedTuple

import numpy as np

from lpsfrailty._numerics import Array

_GAP = 10.0
"""An extreme value is this many times as far from the median as any ordinary one."""
_LARGEST_SHARE = 0.2
"""The largest share that can be extreme, of the values that differ from the median."""
_SAMPLE_SIZE = 500


class ExtremeValues(NamedTuple):
    """The ``rows`` with extreme values in one ``column``, and the others' mean and variance."""

    column: int
    rows: Array
    mean: float
    variance: float


def find_extreme_values(columns: Array, weight: Array) -> list[ExtremeValues]:
    """Return an entry for each of the (rows, columns) that has extreme values."""
    if not columns.size:
        return []
    # A sample rules most columns out: too many of their values are near the farthest one.
    sample = np.sort(columns[:: len(columns) // _SAMPLE_SIZE | 1], axis=0)
    medians = sample[len(sample) // 2]
    # Column by column, since a reduction across the rows of a narrow array is slow.
    lowest, highest = np.transpose([(column.min(), column.max()) for column in columns.T])
    farthest = np.maximum(highest - medians, medians - lowest)
    distances = np.abs(sample - medians)
    n_far = (distances > farthest / _GAP).sum(axis=0)
    suspects = np.flatnonzero(n_far <= 2 * _LARGEST_SHARE * (distances > 0).sum(axis=0))
    found = (_in_column(int(k), columns[:, k], weight) for k in suspects)
    return [each for each in found if each is not None]


def _in_column(column: int, values: Array, weight: Array) -> ExtremeValues | None:
    distances = np.abs(values - np.median(values))
    descending = np.sort(distances[distances > 0])[::-1]
    candidates = descending[: int(_LARGEST_SHARE * len(descending)) + 1]
    gaps = np.flatnonzero(candidates[:-1] > _GAP * candidates[1:])
    if not len(gaps):
        return None
    ordinary = distances < candidates[gaps[-1]]
    mean = np.average(values[ordinary], weights=weight[ordinary])
    variance = np.average((values[ordinary] - mean) ** 2, weights=weight[ordinary])
    return ExtremeValues(column, np.flatnonzero(~ordinary), float(mean), float(variance))


def ordinary_covariance(covariance: Array, extremes: list[ExtremeValues]) -> Array:
    """Return the covariance by which to whiten columns that may have extreme values.

    Such a column takes the variance of its ordinary values. It counts as uncorrelated with the
    others, so that whitening does not spread its extreme values among them.
    """
    covariance = covariance.copy()
    for each in extremes:
        covariance[each.column] = covariance[:, each.column] = 0
        covariance[each.column, each.column] = each.variance
    return covariance
