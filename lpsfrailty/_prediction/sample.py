"""Who is averaged over, with what weights, and whether the average can be estimated.

Every standardised curve and every plotted group gets its sample here. Each subject counts once, by
any weight that the fit gives them, with the covariates that they entered with. Scores compare rows
and not subjects, so ``scored_sample`` reads theirs, by the same rules.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._data.design import Design
from lpsfrailty._data.new_weights import weights_of
from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subject_checks import inferred_subjects_warning
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.categories import categorise
from lpsfrailty._formula.messages import format_list, format_value, not_in_model
from lpsfrailty._formula.table import as_frame
from lpsfrailty._formula.text import is_text
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.event_dependence import warn_of_changing, warn_unless_at_entry
from lpsfrailty._prediction.predictor import CurvePredictor
from lpsfrailty._prediction.subject_weights import new_subjects
from lpsfrailty._prediction.times import TimeRange

MOST_LEVELS = 20
_RISK_BINS, _ENTRY_BINS = 4000, 30


class Cohort(NamedTuple):
    """The people to average over, as rows of a table.

    ``weight`` is each row's share of the number of subjects, and ``entry`` the time at which its
    subject was known to be alive. ``changing`` names the columns that changed during follow-up.
    """

    covariates: pd.DataFrame
    weight: Array
    entry: Array
    changing: list[str]


class Sample(NamedTuple):
    """A cohort's rows of positive weight, coded for each submodel.

    Its average is not ``estimable`` if any row needs a column that was left out of the model.
    """

    by_submodel: tuple[Predictors, ...]
    weight: Array
    entry: Array
    estimable: bool = True

    @property
    def predictors(self) -> Predictors:
        """The coding for the submodel whose event ends survival."""
        return self.by_submodel[-1]


def cohort_of(
    predictor: CurvePredictor, newdata: Any, time_range: TimeRange, held: Collection[str]
) -> Cohort:
    """Return the subjects of ``newdata``, or if that is None those of the fit.

    The user has asked for curves at given values of the columns ``held``, so those may change.
    """
    fit, submodel = predictor.fit, predictor.submodel
    rows = submodel.design.rows
    if newdata is None:
        if note := inferred_subjects_warning(rows):
            warn(note)
        frame, start = predictor.fitted_covariates(), rows.start
        weight = rows.subjects.weight * (submodel.population.weight / rows.weight)
        changing = predictor.changing_columns()
    else:
        frame = as_frame(newdata, "newdata")
        subjects = new_subjects(fit, frame)
        weight, start = subjects.share * weights_of(submodel.design, frame), subjects.start
        designs = [predictor.submodels[k].design for k in predictor.relevant]
        changing = subjects.changing(frame, designs, predictor.runs_past_events)
    changing = [name for name in changing if name not in held]
    if start is None:
        return Cohort(frame, weight, np.zeros(len(frame)), changing)
    # All entries after the start of the curves come to the same, so they can share a bin.
    latest = max(time_range.start or 0, *(part.entry for part in time_range.follow_up))
    return Cohort(frame, weight, np.minimum(start, latest), changing)


def sample_at(predictor: CurvePredictor, cohort: Cohort, values: Mapping[str, Any]) -> Sample:
    """Return a cohort's sample, with some of its columns set to these values for everyone."""
    counted = cohort.weight > 0
    frame = cohort.covariates[counted].copy()
    for name, value in values.items():
        design_with_column(predictor.submodels, name)
        frame[name] = [value] * len(frame)
    with silenced():
        rows = predictor.code(frame)
    if not rows.complete.all():
        names = [name for name in predictor.used_columns if name in frame.columns]
        missing = [name for name in names if frame[name].isna().any()]
        where = f", in {format_list(missing)}" if missing else ""
        raise DataError(
            f"{np.sum(~rows.complete):,} rows of the sample have missing covariates{where}. "
            "Fill them in or remove them."
        )
    predictor.check_event_columns(frame)
    warn_unless_at_entry(predictor.fit, frame)
    warn_of_changing(cohort.changing)
    weight = cohort.weight[counted]
    designs = [predictor.submodels[k].design for k in predictor.relevant]
    setting = " and ".join(f"{name} = {format_value(value)}" for name, value in values.items())
    what = f"The average at {setting}" if values else "The average"
    estimable = is_estimable(designs, frame, weight, what)
    return Sample(rows.by_submodel, weight, cohort.entry[counted], estimable)


def is_estimable(designs: Sequence[Design], frame: pd.DataFrame, weight: Array, what: str) -> bool:
    """Whether the data determine the hazard of every row; if not, warn that ``what`` is NaN.

    Taking a lost coefficient as 0 would give a figure that depends on the order of the levels.
    """
    lost = np.any([design.needs_lost_columns(frame) for design in designs], axis=0)
    if lost.any():
        percent = 100 * np.average(lost, weights=weight)
        warn(
            f"{what} cannot be estimated, and is NaN: {percent:.3g}% of the sample would need a "
            "column that was left out of the model, as when a combination of levels has no data "
            "or a variable is constant within strata. Simplify the model, or leave those rows out "
            "of the sample."
        )
    return not lost.any()


def binned(submodel: Submodel[Fit], sample: Sample) -> Sample:
    """Pool the rows of a large sample into narrow bins of their linear predictor and entry.

    A curve depends on a row through those two alone, and its gradient is linear in the row's
    covariates, so a bin's mean row stands for it to second order.
    """
    predictors, weight, entry = sample.predictors, sample.weight, sample.entry
    has_random_slopes = predictors.slopes is not None and predictors.slopes.size
    if len(weight) <= _RISK_BINS or submodel.design.smooth_terms or has_random_slopes:
        return sample
    keys = predictors.stratum.astype(np.int64)
    for values, count in (
        (submodel.linear_predictor(predictors), _RISK_BINS),
        (entry, _ENTRY_BINS),
    ):
        bins = (values - values.min()) / (np.ptp(values) + 1e-300) * (count - 1)
        keys = keys * count + bins.astype(np.int64)
    if submodel.monotone.any():  # each level without events has a profile limit of its own
        level = np.unique(predictors.linear[:, submodel.monotone], axis=0, return_inverse=True)[1]
        keys = keys * len(weight) + level.ravel()
    _, first_rows, bin_of_row = np.unique(keys, return_index=True, return_inverse=True)
    total = np.bincount(bin_of_row, weight)
    averaging = sparse.csr_array((weight / total[bin_of_row], (bin_of_row, np.arange(len(weight)))))
    pooled = replace(
        predictors.take(first_rows),
        linear=averaging @ predictors.linear,
        offset=averaging @ predictors.offset,
    )
    return Sample((pooled,), total, averaging @ entry, sample.estimable)


def design_with_column(submodels: Sequence[Submodel[Fit]], name: str) -> Design:
    """Return the design of a submodel whose formula uses a column, or refuse the name."""
    for submodel in submodels:
        if name in list(submodel.design.source.values):
            return submodel.design
    used = dict.fromkeys(column for s in submodels for column in s.design.source.values)
    raise DataError(not_in_model(str(name), used, submodels[0].design.source.column_names))


def levels_of(submodels: Sequence[Submodel[Fit]], variable: str) -> list[Any]:
    """Return the values that a column takes, if they are few."""
    column = design_with_column(submodels, variable).column(variable)
    if not is_text(column) and column.nunique() > MOST_LEVELS:
        raise DataError(
            f"{variable!r} takes more than {MOST_LEVELS} values. Group it first, or name the "
            "values to compare with values=, if the method has that option."
        )
    return list(categorise(column).categories)


def read_levels(submodels: Sequence[Submodel[Fit]], variable: str, levels: Any) -> list[Any]:
    """Return the values at which to set a covariate: those given, or else those that it takes."""
    design_with_column(submodels, variable)
    covariates = [part for s in submodels for part in s.design.encoder.formula.predictors]
    if not any(variable in part.columns for part in covariates):
        raise DataError(
            f"{variable!r} is the cluster, not a covariate. For each cluster's own curve, use "
            "predict() with frailty='cluster'."
        )
    if levels is None:
        return levels_of(submodels, variable)
    return list(np.ravel(np.array(levels, object)))


def distinct_rows(by_submodel: Sequence[Predictors], *others: Array) -> tuple[Array, Array]:
    """Return the first of each set of rows with equal curves, and the set of each row."""
    codes = np.zeros(len(by_submodel[0]), dtype=np.intp)
    if len(codes):
        for predictors in by_submodel:
            codes = pair_codes(codes, predictors.codes())
        for values in (*(predictors.offset for predictors in by_submodel), *others):
            codes = pair_codes(codes, np.unique(values, return_inverse=True)[1])
    _, leaders, which = np.unique(codes, return_index=True, return_inverse=True)
    return leaders, which
