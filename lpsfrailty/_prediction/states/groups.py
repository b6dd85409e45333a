"""The observed and the fitted state probabilities in each group of the fitted subjects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.states.layout import CENSORED
from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.groups import GroupCurves, GroupedCurves, members_by
from lpsfrailty._prediction.nonparametric import RiskSpells
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sample import Cohort, sample_at
from lpsfrailty._prediction.scales import RISK, SURVIVAL, risk_estimate
from lpsfrailty._prediction.states.aalen_johansen import AalenJohansen, Stays, stays_of
from lpsfrailty._prediction.states.covariates import with_later_covariates
from lpsfrailty._prediction.states.predictor import StatePredictor
from lpsfrailty._prediction.states.scales import StateScale, state_index
from lpsfrailty._prediction.states.sparse_levels import widened
from lpsfrailty._prediction.states.standardize import common_times, mean_curves, missed_in_mean
from lpsfrailty._prediction.states.subjects import fitted_subjects, fitted_weights
from lpsfrailty._prediction.tables import grid_index
from lpsfrailty._prediction.times import GRID_POINTS, check_size, read_optional_times, read_time

_TABLE_COLUMNS = ("state", "time", "estimate", "lower", "upper")


class _Groups:
    """The fitted subjects, grouped by their first values of the columns ``by``.

    Any follow-up until ``start`` is left out.
    """

    def __init__(self, fit: Fit, by: Sequence[str], start: Any) -> None:
        assert fit.transitions is not None
        self.subjects = subjects = fitted_subjects(fit)
        self.members = members_by(fit.submodels, subjects.cohort.covariates, by)
        whole = fit.follow_up_design
        unit, copies = subjects.of_row, whole.rows.weight[subjects.first_rows]
        if whole.sandwich:
            unit, copies = whole.sandwich.unit_of_row, whole.sandwich.unit_copies
        self._stays, kept = stays_of(fit.transitions.rows, fitted_weights(fit), unit, copies)
        self._subject, self._counts = subjects.of_row[kept], whole.rows.weight[kept]
        self.start = None if start is None else read_time(start, "start")

    def __iter__(self) -> Iterator[tuple[tuple[Any, ...], Stays, Array]]:
        """Yield each group's levels, its rows, and the number of people that each row counts."""
        for levels, chosen in self.members.items():
            own = chosen[self._subject]
            if self.start is not None:
                own &= self._stays.stop > self.start
            stays = self._stays.take(own)
            if self.start is not None:
                if not own.any():
                    whom = f" with {format_list(levels)}" if levels else ""
                    raise DataError(f"Nobody{whom} is followed beyond start={self.start:g}.")
                stays = stays._replace(start=np.maximum(stays.start, self.start))
            yield levels, stays, self._counts[own]


def aalen_johansen(fit: Fit, times: Any, by: Sequence[str], alpha: float, start: Any) -> Estimate:
    """Return the nonparametric estimates, indexed by any groups, and by state and time."""
    layout, times = fit.transitions, read_optional_times(times)
    assert layout is not None
    normal_quantile(alpha)
    groups, n_states = _Groups(fit, by, start), len(layout.states)
    if times is None:
        times = np.linspace(
            groups.start or layout.rows.start.min(), layout.rows.stop.max(), GRID_POINTS
        )
    check_size(len(groups.members) * n_states, len(times))
    with fit.threads():
        found = [AalenJohansen(stays, n_states).at(times) for _, stays, _ in groups]
    shares, variance = map(np.array, zip(*found, strict=True))
    is_start = np.tile(np.arange(n_states) == 0, (len(found), 1))
    # The limits of a step curve are left as they are, each a function of its own time alone.
    scale = StateScale(is_start, np.zeros(n_states, dtype=bool))
    estimate = scale.estimate(shares, variance, np.full(shares.shape, np.inf))
    names = [f"{name}_group" if name in _TABLE_COLUMNS else name for name in by]
    labels = pd.MultiIndex.from_tuples(list(groups.members), names=names) if by else pd.Index([0])
    return replace(estimate, index=state_index(labels, layout.states, times))


def states_by_group(
    fit: Fit,
    by: Sequence[str],
    alpha: float,
    start: Any,
    group_times: Mapping[tuple[Any, ...], Array] | None = None,
) -> GroupedCurves:
    """Return the curves of each group and state, under the group's levels and then the state."""
    predictor = StatePredictor(fit, PredictionOptions("probability", alpha=alpha))
    groups, names, curves = _Groups(fit, by, start), predictor.layout.states, {}
    cohort = groups.subjects.cohort
    cohort = cohort._replace(changing=[name for name in cohort.changing if name not in by])
    first_state = predictor.layout.rows.from_state[groups.subjects.first_rows]
    for levels, stays, counts in groups:
        observed = AalenJohansen(stays, len(names))
        members = cohort._replace(weight=cohort.weight * groups.members[levels])
        times = group_times[(*levels, names[0])] if group_times else None
        among = groups.members[levels][groups.subjects.of_row]
        fitted, missed, times = _fitted(
            predictor, members, among, first_state, observed, start, times
        )
        margin = fit.uncertainty.delta_method().margin(fitted.gradient, alpha)
        variance, df = fit.uncertainty.delta_method().moments(fitted.gradient)
        index = grid_index(None, pd.RangeIndex(1), "time", times)
        step_times = np.r_[max(stays.start.min(), 0), observed.times, observed.end]
        for k, name in enumerate(names):
            share = fitted.value[k] if k else 1 - fitted.value[k]
            estimate = risk_estimate(share.clip(0), variance[k], df[k], RISK if k else SURVIVAL)
            estimate = widened(estimate, margin[k], missed[:, k], 1.0, alpha)
            steps = np.r_[observed.probabilities[:, k], observed.probabilities[-1, k]]
            own = stays.from_state == k
            moved = stays.to_state[own] != CENSORED
            curves[(*levels, name)] = GroupCurves(
                replace(
                    estimate,
                    index=index,
                    n_times=len(times) if predictor.layout.absorbing[k] else 1,
                ),
                pd.DataFrame({"time": step_times, "estimate": steps}),
                RiskSpells(stays.start[own], stays.stop[own], moved, counts[own]),
                float(times[0]) or -np.inf,
            )
    return GroupedCurves(list(by), curves)


def _fitted(
    predictor: StatePredictor,
    cohort: Cohort,
    among: Array,
    first_state: Array,
    observed: AalenJohansen,
    start: Any,
    times: Array | None,
) -> tuple[ValueAndGradient, Array, Array]:
    """Return a group's mean curves, their ``missed_squares`` and their times.

    They begin as the observed ones do. ``among`` flags the group's fitted rows.
    """
    initial = observed.probabilities[0]
    states = np.flatnonzero(initial).tolist()
    weights = (cohort.weight * ((first_state == state) | bool(start)) for state in states)
    cohorts = (cohort._replace(weight=weight) if weight.any() else cohort for weight in weights)
    samples = [
        sample_at(predictor.coder, with_later_covariates(predictor.fit, each, among=among), {})
        for each in cohorts
    ]
    ranges, start, grid = common_times(predictor, samples, start, None)
    if times is None:
        times = start + (grid - start) * np.clip((observed.end - start) / np.ptp(grid), 0, 1)
    questions = list(zip(samples, ranges, states, strict=True))
    means = [mean_curves(predictor, sample, *own, k, times) for sample, own, k in questions]
    missed = [missed_in_mean(predictor, sample, *own, k, times) for sample, own, k in questions]
    mixed = (np.tensordot(initial[states], parts, 1) for parts in zip(*means, strict=True))
    return ValueAndGradient(*mixed), np.tensordot(initial[states], np.sqrt(missed), 1) ** 2, times
