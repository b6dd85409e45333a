"""What every quantity of a multi-state model asks of the fit: its rows, times and courses."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError, check_choice, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._frailty.transitions.nodes import FrailtyNodes
from lpsfrailty._frailty.transitions.predictor import TransitionPredictor
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.sparse_rows import has_unknown_hazard
from lpsfrailty._prediction.spline import SplinePredictor
from lpsfrailty._prediction.states import grid
from lpsfrailty._prediction.states.course import (
    Arrival,
    Beginning,
    CodedSample,
    Course,
    average_over_frailties,
)
from lpsfrailty._prediction.states.graph import StateGraph, states_after
from lpsfrailty._prediction.states.representatives import fewer_nodes
from lpsfrailty._prediction.states.scales import StateScale
from lpsfrailty._prediction.times import TimeRange

_KINDS = ("probability", "time_in_state")
_FEW_ROWS = 4
_CHECKED_QUANTILES = np.array([0.125, 0.375, 0.625, 0.875])
_NEGLIGIBLE_SHARE = 0.005


class _RowCoder(SplinePredictor):
    """Codes rows for every transition, and reads samples, as for the other models."""

    @property
    def relevant(self) -> list[int]:
        return list(range(len(self.submodels)))


class _FollowUp(NamedTuple):
    """The follow-up in one combination of the transitions' ``strata``."""

    entry: float
    end: float
    strata: tuple[int, ...]

    def grid(self, start: float, count: int) -> Array:
        """Return ``count`` times from ``start`` to the end, which are closer at first."""
        share = np.linspace(0, 1, count)
        return np.r_[start + (self.end - start) * (share * (1 + 3 * share) / 4)[:-1], self.end]


class StatePredictor:
    """The state probabilities of a fit, or its times in each state, under some options."""

    def __init__(self, fit: Fit, options: PredictionOptions) -> None:
        check_choice("kind", options.kind, _KINDS)
        assert fit.transitions is not None
        self.fit, self.layout, self.options = fit, fit.transitions, options
        self.submodels = cast(Sequence[SplineSubmodel], fit.submodels)
        self.coder = _RowCoder(self.submodels, options)
        self._found_past_follow_up: set[int] = set()

    @cached_property
    def population(self) -> FrailtyNodes:
        """The frailties of a new cluster, or 1 for conditional curves."""
        frailties = cast(TransitionPredictor, self.fit.frailty.predictor)
        if self.options.frailty == "conditional":
            return frailties.nodes_at_one()
        return frailties.population_nodes()

    @cached_property
    def _thinned_population(self) -> FrailtyNodes:
        """The same on fewer nodes, which repays the search for them if there are many rows."""
        return fewer_nodes(self.population)

    def nodes_of(self, cluster: int, n_rows: int) -> FrailtyNodes:
        """Return the frailties of a fitted cluster given its data; -1 stands for a new one."""
        if cluster < 0:
            return self.population if n_rows <= _FEW_ROWS else self._thinned_population
        frailties = cast(TransitionPredictor, self.fit.frailty.predictor)
        return frailties.cluster_nodes(np.array([cluster]))[0]

    def starting_state(self, name: object) -> int:
        """Return the position of the state in which curves begin; None is the initial one."""
        state = 0 if name is None else self.layout.state_position(name)
        if self.layout.absorbing[state]:
            others = np.array(self.layout.states)[~self.layout.absorbing].tolist()
            raise DataError(
                "state= is the state in which the curves begin, but nobody leaves "
                f"{format_value(name)}. Choose among {format_list(others)}. The table has rows for "
                "every state."
            )
        return state

    def needed_from(self, state: int) -> list[int]:
        """Return the transitions that a row's curves from a state depend on.

        Those on the way to it matter only by what they say of the frailties.
        """
        is_averaged = self.fit.design.clusters is not None and self.options.frailty != "conditional"
        origins = [state, *states_after(self.layout, state)]
        if is_averaged and state in states_after(self.layout, 0):
            origins += [0, *states_after(self.layout, 0)]
        return np.flatnonzero(np.isin(self.layout.from_state, origins)).tolist()

    def time_range(self, rows: Sequence[Predictors]) -> tuple[TimeRange, Array]:
        """Return the follow-up in each combination of strata, and the combination of each row."""
        codes = np.zeros(len(rows[0]), dtype=np.intp)
        for predictors in rows if len(codes) else ():
            codes = pair_codes(codes, predictors.stratum)
        _, leaders, combination = np.unique(codes, return_index=True, return_inverse=True)
        strata = [tuple(int(each.stratum[k]) for each in rows) for k in leaders]
        follow_up = [self._follow_up(each) for each in strata or [(0,) * len(rows)]]
        labels = pd.Index([self._label(each.strata) for each in follow_up])
        of_first_state = [
            SplinePredictor([self.submodels[k]], self.options).time_range()
            for k in np.flatnonzero(self.layout.from_state == 0).tolist()
        ]
        coarsest = max(of_first_state, key=lambda each: each.first_unit_risk)
        time_range = replace(coarsest, follow_up=follow_up, strata=labels if labels[0] else None)
        return time_range, combination

    def _follow_up(self, strata: tuple[int, ...]) -> _FollowUp:
        """Follow-up runs from the first entry, for as long as anyone is at risk in some state."""
        layout = self.layout
        baselines = [s.structure.baselines[k] for s, k in zip(self.submodels, strata, strict=True)]
        entries, ends = np.array([[each.entry, each.end] for each in baselines]).T
        end = max(ends[layout.from_state == state].min() for state in set(layout.from_state))
        if layout.timescale == "gap" and not layout.is_competing_risks:
            end = max(end, layout.rows.stop.max())
        return _FollowUp(float(entries[layout.from_state == 0].max()), float(end), strata)

    def _label(self, strata: tuple[int, ...]) -> str:
        labels = (submodel.design.strata for submodel in self.submodels)
        names = (str(each[k]) for each, k in zip(labels, strata, strict=True) if each is not None)
        return ", ".join(dict.fromkeys(names))

    def courses(
        self, time_range: TimeRange, combination: int, state: int, start: float, times: Array
    ) -> tuple[Course, Arrival | None]:
        """Return the course from a state at a time, and any earlier course that leads there."""
        follow_up = cast(_FollowUp, time_range.follow_up[combination])
        layout, n_nodes = self.layout, len(self.population.weights)
        is_later = state != 0 and state in states_after(layout, 0)
        is_new_stay = is_later and layout.timescale == "gap"

        def beginning(graph: StateGraph, time: float, clock: float, is_given: bool) -> Beginning:
            span = follow_up.end - time if time < follow_up.end else follow_up.end
            return Beginning(graph, clock, is_given, span)

        is_given = time_range.start_given and not is_new_stay
        own = beginning(
            StateGraph.ahead_of(layout, state), start, 0.0 if is_new_stay else start, is_given
        )
        reading = grid.interpolation if self.options.kind == "probability" else grid.running_mean
        elapsed = np.maximum(times - start, 0)
        course = Course(self.submodels, follow_up.strata, own, elapsed, reading, n_nodes)

        entry, rows = follow_up.entry, layout.rows
        # Before anyone was seen in the state, those who reach it are like the first who did.
        reached = max(start, rows.start[rows.from_state == state].min()) if is_later else start
        has_events_at_zero = any(s.structure.baselines[0].origin < 0 for s in self.submodels)
        if reached <= entry and not (is_given and has_events_at_zero and not is_later):
            return course, None
        graph = StateGraph.ahead_of(layout, 0 if is_later else state)
        if graph.restarts_clock and not is_later:
            graph = graph.first_stay()
        earlier = Course(
            self.submodels,
            follow_up.strata,
            beginning(graph, entry, entry, False),
            np.array([reached - entry]),
            grid.rate if is_new_stay else grid.interpolation,
            n_nodes,
        )
        return course, Arrival(earlier, graph.states.tolist().index(state))

    def by_state(self, course: Course, outputs: Array) -> Array:
        """Turn a course's (curves, outputs, ...) into (curves, the model's states, times, ...)."""
        states = course.graph.states
        outputs = outputs.reshape(len(outputs), -1, len(states), *outputs.shape[2:])
        found = np.zeros(
            (len(outputs), len(self.layout.states), outputs.shape[1], *outputs.shape[3:])
        )
        for k, state in enumerate(states):
            found[:, state] += outputs[:, :, k]
        return found

    def scale(self, states: Array, starts: Array, times: Array) -> StateScale:
        """Return the scale of curves that begin in these states at these times."""
        is_start = states[:, None] == np.arange(len(self.layout.states))
        if self.options.kind == "probability":
            return StateScale(is_start, self.layout.absorbing)
        return StateScale(is_start, self.layout.absorbing, np.maximum(times - starts[:, None], 0))

    def check_follow_up(
        self,
        course: Course,
        rows: Sequence[Predictors],
        nodes: FrailtyNodes,
        weight: Array | None = None,
    ) -> None:
        """Warn, once, of hazards that are carried past their own follow-up, if that matters.

        It does if leaving that part out would move a share by more than the standard error of a
        proportion of the subjects. Single rows are judged by the extreme ones, and an average,
        which has a ``weight``, by some quantiles.
        """
        if self.options.extrapolate:
            return
        n_subjects = self.fit.follow_up_design.rows.weight @ (self.layout.rows.rank == 0)
        for hazards, end, ended in course.past_follow_up():
            if self._found_past_follow_up.issuperset(hazards.tolist()):
                continue
            risks = [self.submodels[k].linear_predictor(rows[k]) for k in course.graph.hazards]
            if weight is None:
                chosen = np.unique([np.argmin(risks, axis=1), np.argmax(risks, axis=1)])
            else:
                order = np.lexsort(risks[::-1])
                chosen = order[
                    weight[order].cumsum().searchsorted(_CHECKED_QUANTILES * weight.sum())
                ]
            sample = CodedSample(rows).take(chosen)
            change = _shares(course, sample, nodes) - _shares(ended, sample, nodes)
            largest = np.abs(change if weight is None else change.mean(axis=0)).max()
            if largest > max(0.5 / np.sqrt(n_subjects), _NEGLIGIBLE_SHARE):
                self._found_past_follow_up.update(hazards.tolist())
                names = format_list([self.submodels[k].name for k in hazards])
                label = "a stay of" if course.graph.restarts_clock else "time"
                warn(
                    f"Nobody is at risk of {names} after {label} {end:g}, so the last hazard is "
                    f"carried forward. About {100 * largest:.0f} percentage points of the curves "
                    "rest on that, and their limits do not allow for its being wrong. Ask for "
                    "earlier times, or predict with extrapolate=True to accept this."
                )

    def warn_of_unknown_hazards(self, rows: Sequence[Predictors], states: Iterable[int]) -> None:
        """Warn if curves from some states rest on a coefficient without a finite estimate."""
        names = [
            self.submodels[k].name
            for k in sorted({k for state in states for k in self.needed_from(state)})
            if has_unknown_hazard(self.submodels[k], rows[k]).any()
        ]
        if names:
            warn(
                f"For some rows the hazard of {format_list(names)} depends on a coefficient that "
                "runs to infinity, as when a level has no events. The limits may then be too "
                "narrow. Fit the model with prior='weak', merge levels, or drop that term with "
                "terms=."
            )


def _shares(course: Course, rows: CodedSample, nodes: FrailtyNodes) -> Array:
    """Return some rows' outputs, averaged over the frailties, as (rows, outputs)."""
    parts = chunks(len(rows.by_submodel[0]), course.rows_at_once(len(nodes.weights)))
    averages = (
        average_over_frailties(course, None, rows.take(part), nodes, False) for part in parts
    )
    return np.concatenate([average.curves.value for average in averages])
