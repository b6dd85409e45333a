"""The mean curve of each group of the fitted rows, beside its nonparametric estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.subject_checks import gap_time_order_warning
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.models import curve_predictor
from lpsfrailty._prediction.nonparametric import RiskSpells, kaplan_meier, turnbull
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sample import MOST_LEVELS, cohort_of, levels_of, sample_at
from lpsfrailty._prediction.standardize import mean_curve
from lpsfrailty._prediction.tables import grid_index


class GroupCurves(NamedTuple):
    """A group's fitted and nonparametric curves from ``start`` on, and its rows at risk."""

    fitted: Estimate
    observed: pd.DataFrame
    spells: RiskSpells
    start: float

    def at_risk(self, times: Array) -> Array:
        """Count those at risk just before each time; at the curve's start, just after it."""
        entry, stop, _, weight = self.spells
        from_start = entry <= self.start
        return np.array([weight[((entry < t) | from_start) & (stop >= t)].sum() for t in times])


class GroupedCurves(NamedTuple):
    """The curves of each group under its levels, and the ``names`` of what those are levels of."""

    names: list[str]
    groups: dict[tuple[Any, ...], GroupCurves]


def curves_by_group(
    fit: Fit,
    *,
    kind: str = "survival",
    by: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    alpha: float = 0.05,
    start: Any = None,
    group_times: Mapping[tuple[Any, ...], Array] | None = None,
) -> GroupedCurves:
    """Return each group's mean "survival", "risk" or "expected_events", with ``at`` held fixed."""
    predictor = curve_predictor(fit, PredictionOptions(kind, alpha=alpha))
    time_range, rows = predictor.time_range().starting_at(start), predictor.submodel.population
    cohort = cohort_of(predictor, None, time_range, [*_grouping(predictor, by), *(at or {})])
    names, members = _members(predictor, cohort.covariates, list(by))
    predictor.check_kind(("survival", "risk", "expected_events"))
    if kind != "expected_events" and rows.upper is None and (note := gap_time_order_warning(rows)):
        warn(note)
    groups = {}
    for levels, chosen in members.items():
        # A group that nobody enters in, such as that of second events, counts each of its rows.
        weight = cohort.weight if cohort.weight[chosen].any() else rows.weight
        group = cohort._replace(weight=weight * chosen)
        sample = predictor.condensed(sample_at(predictor, group, at or {}))
        own_range, times = predictor.common_times([sample], time_range, None)
        times = predictor.plotted_times(times, sample.predictors.stratum)
        times = group_times[levels] if group_times else times
        fitted = mean_curve(predictor, sample, own_range, times).estimate
        index = grid_index(None, pd.RangeIndex(1), "time", times)
        fitted = replace(fitted, index=index, n_times=len(times))
        groups[levels] = _with_observed(
            predictor, fitted, chosen, float(times[0]), time_range.start_given
        )
    return GroupedCurves(names, groups)


def _grouping(predictor: AveragingPredictor, by: Sequence[str]) -> Sequence[str]:
    """Return the columns whose values name the groups."""
    if by or not predictor.plots_each_stratum:
        return by
    strata = predictor.submodel.design.encoder.formula.strata
    return [name for part in strata for name in part.columns]


def _members(
    predictor: AveragingPredictor, covariates: pd.DataFrame, by: list[str]
) -> tuple[list[str], dict[tuple[Any, ...], Array]]:
    """Return what the groups are of, and flag the rows of each combination of levels."""
    design, everyone = predictor.submodel.design, np.ones(len(covariates), dtype=bool)
    if not by:
        if design.strata is None or not predictor.plots_each_stratum:
            return [""], {("All",): everyone}
        stratum = design.rows.predictors.stratum
        by_stratum = {(label,): stratum == k for k, label in enumerate(design.strata)}
        return [str(design.strata.name)], by_stratum
    return by, members_by(predictor.submodels, covariates, by)


def read_by(by: Any) -> list[str]:
    """Return the option ``by`` as a list of columns."""
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [by]


def members_by(
    submodels: Sequence[Submodel[Fit]], covariates: pd.DataFrame, by: Sequence[str]
) -> dict[tuple[Any, ...], Array]:
    """Flag the rows of each combination of the columns' levels that occurs."""
    members: dict[tuple[Any, ...], Array] = {(): np.ones(len(covariates), dtype=bool)}
    for name in by:
        levels = levels_of(submodels, name)
        codes = level_codes(covariates[name], pd.Index(levels))
        members = {
            (*key, level): chosen
            for key, rows in members.items()
            for k, level in enumerate(levels)
            if (chosen := rows & (codes == k)).any()
        }
        if len(by) > 1 and len(members) > MOST_LEVELS:
            raise DataError(
                f"by={by!r} makes more than {MOST_LEVELS} groups. Group its values first, or name "
                "fewer columns."
            )
    return members


def _with_observed(
    predictor: AveragingPredictor, fitted: Estimate, chosen: Array, start: float, start_given: bool
) -> GroupCurves:
    """Add the nonparametric estimate from the ``chosen`` rows to a group's fitted curve."""
    rows, weight = predictor.submodel.design.rows, predictor.submodel.population.weight
    kind, entry = predictor.options.kind, _entry_times(rows)
    used = chosen if kind == "expected_events" else chosen & ~rows.subjects.after_event
    if start > 0 or start_given:
        entry = np.maximum(entry, start)
        used = used & (rows.stop > start)
    spells = RiskSpells(entry[used], rows.stop[used], rows.event[used], weight[used])
    if rows.upper is not None:
        upper = np.where(rows.event, rows.stop, rows.upper)
        observed = turnbull(rows.stop[chosen], upper[chosen], weight[chosen])
    elif not used.any():
        observed = pd.DataFrame({"time": [start], "estimate": [float(kind != "expected_events")]})
    elif kind == "expected_events":
        observed = predictor.observed_events(spells, used)
    else:
        observed = kaplan_meier(*spells, predictor.options.alpha)
    if kind == "risk":
        complement = (1 - observed).rename(columns={"lower": "upper", "upper": "lower"})
        observed = complement.assign(time=observed["time"])[observed.columns]
    # The numbers at risk count people, whatever their sampling weights.
    return GroupCurves(fitted, observed, spells._replace(weight=rows.weight[used]), start)


def _entry_times(rows: Rows) -> Array:
    """Return when each row enters the risk set.

    A row that carries on from another enters a little later, so that round-off cannot put its
    subject at risk twice at once.
    """
    if rows.start is None:
        return np.full(len(rows), -np.inf)
    return np.where(
        rows.entry_weight < rows.weight, rows.start + rows.start_stop.round_off, rows.start
    )
