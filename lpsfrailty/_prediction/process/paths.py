"""Each fitted cluster's log frailty over time."""

from typing import Any, cast

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import IDENTITY, Estimate, stretched_to_contain
from lpsfrailty._prediction.process.posterior import PathPosterior, period_counts
from lpsfrailty._prediction.times import check_size, read_times


def frailty_paths(fit: Fit, times: Any, alpha: float, clusters: Array | None = None) -> Estimate:
    """Return the logs of the posterior mean frailties, by cluster and then time.

    They and their limits are interpolated between the middles of the periods. ``clusters`` are
    distinct and sorted, and by default all.
    """
    normal_quantile(alpha)  # refuses a bad alpha
    process, rows, labels = cast(FittedProcess, fit.frailty), fit.design.rows, fit.design.clusters
    assert labels is not None
    times, end = read_times(times), float(rows.stop.max())
    if times[-1] > end * (1 + 1e-9):
        raise DataError(
            f"Time {times[-1]:g} is after the end of follow-up, {end:g}. For later times, use "
            "forecast()."
        )
    clusters = np.arange(len(labels)) if clusters is None else clusters
    check_size(len(clusters), len(times))
    periods, moments = process.path_periods.extended_to(end), fit.uncertainty.delta_method().moments
    units = np.eye(len(periods))
    interpolation = np.array([np.interp(times, periods.middles, unit) for unit in units])
    bands = np.empty((3, len(clusters), len(times)))
    with fit.threads(), np.errstate(all="ignore"):
        for part, counts in period_counts(process, periods, rows, clusters):
            mean, band = PathPosterior(process, counts).in_periods()
            bands[0, part] = np.log(mean.value) @ interpolation
            bands[1:, part] = band.limits(mean, moments, alpha) @ interpolation
    frame = labels[clusters].repeat(len(times)).to_frame(index=False)
    levels = [*(frame.iloc[:, k] for k in range(labels.nlevels)), np.tile(times, len(clusters))]
    index = pd.MultiIndex.from_arrays(levels, names=[*labels.names, "time"])
    value, limits = bands[0].ravel(), bands[1:].reshape(2, -1)
    return Estimate.from_limits(value, stretched_to_contain(value, limits), alpha, IDENTITY, index)


def frailties_by_period(fit: Fit) -> tuple[Array, Array]:
    """Return the posterior mean frailties as (clusters, periods), and each row's last period."""
    process, rows = cast(FittedProcess, fit.frailty), fit.design.rows
    found = period_counts(process, process.periods, rows, np.arange(rows.n_clusters))
    means = np.vstack([PathPosterior(process, counts).mean.value for _, counts in found])
    stop = process.fit.submodels[0].structure.clock.times_at_risk(rows, slice(None))[1]
    return means, process.periods.holding(stop)
