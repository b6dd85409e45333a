"""Judge a fit's predicted risks against the outcomes of a sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import DataError, check_integer, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._inference import accuracy
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._prediction.predict import predict
from lpsfrailty._prediction.scored_sample import scored_sample
from lpsfrailty._prediction.times import read_times

_EVENTS_PER_GROUP = 20


class ValidationSample(NamedTuple):
    """The rows on which to judge a fit (None for the fitted rows), and how to predict for them."""

    newdata: Any
    weights: Any
    frailty: str
    extrapolate: bool


def validate(submodel: Submodel[Fit], sample: ValidationSample, times: Any) -> pd.DataFrame:
    """Return the Brier score, the AUC and the mean risks at each time."""
    times = read_times(times)
    rows, risks = _outcomes_and_risks(submodel, sample, times, "validate()")
    return accuracy.accuracy_table(rows, risks, times)


def calibrate(
    submodel: Submodel[Fit], sample: ValidationSample, time: float, groups: int | None, alpha: float
) -> pd.DataFrame:
    """Return the predicted and the observed risk by one time, in groups of predicted risk."""
    quantile = normal_quantile(alpha)
    rows, risks = _outcomes_and_risks(submodel, sample, np.array([time]), "plot_calibration()")

    def observed(members: Array) -> Array:
        return accuracy.observed_risk(rows.take(members), time, quantile)

    return calibration_groups(submodel.fit, rows, risks[:, 0], time, groups, observed)


def calibration_groups(
    fit: Fit,
    rows: Rows,
    risks: Array,
    time: float,
    groups: int | None,
    observed: Callable[[Array], Array],
) -> pd.DataFrame:
    """Group rows by their predicted risk, and set each group's ``observed`` risk beside it."""
    if np.isnan(risks).any():
        raise DataError(
            "plot_calibration() needs an estimable risk for every row of newdata. Remove the rows "
            "for which predict() gives NaN."
        )
    if groups is None:
        n_events = np.sum(rows.event & (rows.stop <= time))
        groups = int(np.clip(n_events // _EVENTS_PER_GROUP, 3, 10))
    groups = check_integer("groups", groups, 1, 100)
    table = accuracy.calibration_table(rows, risks, groups, observed)
    if unfollowed := int(table["observed"].isna().sum()):
        warn(
            f"{unfollowed} of the groups are not followed to time {time:g}, and are not drawn. "
            "Choose an earlier time, or fewer groups."
        )
    if fit.sandwich:  # the limits take the rows as independent
        table[["lower", "upper"]] = np.nan
    return table


def _outcomes_and_risks(
    submodel: Submodel[Fit], sample: ValidationSample, times: Array, caller: str
) -> tuple[Rows, Array]:
    """Return the sample's complete rows, and their predicted risks as (rows, times)."""
    with_cluster = sample.frailty == "cluster"
    of_survival = submodel.fit.submodels[-1]
    rows, frame, estimable = scored_sample(
        of_survival, sample.newdata, sample.weights, with_cluster=with_cluster, by_subject=True
    )
    accuracy.check_outcomes(rows, times, caller)
    if not estimable:
        return rows, np.full((len(rows), len(times)), np.nan)
    risks = predict(
        submodel.fit,
        frame,
        times,
        kind="risk",
        frailty=sample.frailty,
        alpha=0.05,
        extrapolate=sample.extrapolate,
        start=None,
    )
    return rows, risks.reported.reshape(-1, len(times))
