"""The step curves of a Cox fit, for given rows."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from lpsfrailty._cox.uncertainty import HazardVariance
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataError, check_choice, warn
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.robust import thin_strata_notes
from lpsfrailty._formula.messages import shown
from lpsfrailty._numerics import Array, groups_of, normal_quantile
from lpsfrailty._numerics.ties import snap_to
from lpsfrailty._prediction.curves import GRID_POINTS, check_size, read_times
from lpsfrailty._prediction.laws import on_scale
from lpsfrailty._prediction.predict import laid_out

_kept: WeakKeyDictionary[CoxFit, HazardVariance] = WeakKeyDictionary()


def predict(
    fit: CoxFit, newdata: Any, times: Any, kind: str, frailty: str, alpha: float, extrapolate: bool
) -> pd.DataFrame:
    """Return each row's curve, with limits that are symmetric in the log cumulative hazard."""
    check_choice("kind", kind, ("survival", "risk", "cumulative_hazard"))
    check_choice("frailty", frailty, ("marginal", "conditional"))
    check_choice("extrapolate", extrapolate, (False, True))
    design, quantile = fit.design, normal_quantile(alpha)
    times, encoded = None if times is None else read_times(times), design.encode(newdata)
    size, predictors = GRID_POINTS if times is None else len(times), encoded.predictors
    check_size(len(encoded.labels), size)
    ends = np.zeros(design.rows.n_strata)
    np.maximum.at(ends, design.rows.predictors.stratum, design.rows.stop)
    at = np.tile(
        np.linspace(0, ends.max(), size) if times is None else times, (len(encoded.labels), 1)
    )
    found, positions = np.empty((3, len(predictors), size)), np.flatnonzero(encoded.complete)
    with fit.threads(), np.errstate(all="ignore"):
        for k, own in groups_of(predictors.stratum) if len(predictors) else ():
            grid = np.linspace(0, ends[k], size) if times is None else times
            if grid[-1] > ends[k] and not extrapolate:
                where = "" if design.strata is None else f" in stratum {shown(design.strata[k])}"
                raise DataError(
                    f"Time {grid[-1]:g} is past the end of follow-up{where}, {ends[k]:g}. Pass "
                    "extrapolate=True to carry the last step forward."
                )
            at[positions[own]] = grid
            found[:, own] = _band(fit, k, predictors.take(own), grid, quantile)
        if frailty == "marginal" and fit.frailty_parameter > 0:
            found = np.log1p(fit.frailty_parameter * found) / fit.frailty_parameter
    if fit.sandwich and fit.sandwich.thin_strata(design.rows)[predictors.stratum].any():
        warn(thin_strata_notes(design)[0])
    return laid_out(encoded, on_scale(found, kind), time=at)


def _band(fit: CoxFit, stratum: int, rows: Predictors, times: Array, quantile: float) -> Array:
    """Return the cumulative hazard at U = 1 with its limits, as (3, rows, times)."""
    if fit not in _kept:
        _kept[fit] = HazardVariance(fit.design.rows, fit.ties, fit.frailty_parameter, fit.sandwich)
    uncertainty, estimate = _kept[fit], fit.estimate
    first, last = np.searchsorted(estimate.stratum, [stratum, stratum + 1])
    event_times = estimate.times[first:last]
    passed = np.searchsorted(event_times, snap_to(times, event_times), "right")
    level = np.logaddexp.accumulate(np.r_[-np.inf, estimate.log_increments[first:last]])[passed]
    variance = np.zeros((len(rows), len(times)))
    for count in np.unique(passed[passed > 0]):
        jumps = slice(first, first + count)
        variance[:, passed == count] = uncertainty.of_log(stratum, jumps, rows.linear)[:, None]
    margin = quantile * np.sqrt(np.maximum(variance, 0))
    return np.exp(fit.score(rows)[:, None] + level + np.multiply.outer([0, -1, 1], margin))
