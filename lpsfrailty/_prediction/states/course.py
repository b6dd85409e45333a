"""The course of some rows through the states: their hazards, averaged over the frailties."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._frailty.transitions.nodes import FrailtyNodes
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._prediction.hazards import RowHazards, gradient_columns
from lpsfrailty._prediction.states import grid
from lpsfrailty._prediction.states.graph import StateGraph
from lpsfrailty._prediction.states.markov import MarkovPaths
from lpsfrailty._prediction.states.semi_markov import Convolution, SemiMarkovPaths

_STEPS, _EVENTS_FOR_STEPS = 128, 10_000
"""The error falls as the square of the steps, so with more events they grow as the fourth root."""
_MOST_CONVOLVED_STEPS = 224
_VALUES_AT_ONCE, _SLOPES_AT_ONCE = 1 << 20, 1 << 23
_LARGEST_INCREMENT = 1e6


class Beginning(NamedTuple):
    """Where a course begins, and the ``graph`` of what lies ahead.

    ``clock`` is the reading of the first state's clock then. It is ``is_given`` if the user chose
    it, so that it comes after any events at time 0. ``span`` is the follow-up that remains.
    """

    graph: StateGraph
    clock: float
    is_given: bool
    span: float


class CodedSample(NamedTuple):
    """Rows of one combination of strata, coded for each transition.

    A row that stands for others has ``column_shifts``: for each transition, how far their mean
    columns lie from its own, among those whose effects are constant in time.
    """

    by_submodel: Sequence[Predictors]
    column_shifts: Sequence[Array] | None = None

    def take(self, rows: Array | slice) -> "CodedSample":
        """Select rows."""
        shifts = self.column_shifts and [shift[rows] for shift in self.column_shifts]
        return CodedSample([predictors.take(rows) for predictors in self.by_submodel], shifts)


class Course:
    """What happens after a beginning, in one combination of strata, at times counted from then.

    ``reading`` is one of the functions of ``grid`` that give weights. The outputs run through the
    states of ``graph`` for each time in turn.
    """

    def __init__(
        self,
        submodels: Sequence[SplineSubmodel],
        strata: Sequence[int],
        beginning: Beginning,
        elapsed: Array,
        reading: Callable[[Array, Array], Array],
        n_nodes: int,
    ) -> None:
        self._submodels, self._strata = submodels, strata
        self._fit = submodels[0].fit
        self.graph = graph = beginning.graph
        is_first_clock = (graph.origin == 0) | (not graph.restarts_clock)
        clocks = np.where(is_first_clock, beginning.clock, 0.0)
        typical = [self._hazards(k, self._typical_row(k)) for k in graph.hazards]
        self._counts_entries = reading is grid.rate
        last = elapsed.max() + self._counts_entries * beginning.span / 10
        points = grid.integration_grid(typical, clocks, beginning.span, self._steps(n_nodes), last)
        self._readout = reading(points, elapsed)
        self._convolution = Convolution(points, self._readout)
        self._clock_times = clocks[:, None] + np.r_[0, 0, points[2:]]
        from_origin = (clocks == 0) & ~(is_first_clock & beginning.is_given)
        self._clock_times[from_origin, 0] = -np.inf
        self.n_outputs = len(elapsed) * len(graph.states)
        self._last_readings = clocks + elapsed.max()

    def past_follow_up(self) -> Iterator[tuple[Array, float, "Course"]]:
        """Yield, for each state whose own follow-up ends too soon, its transitions and that end.

        With them comes the same course, but in which those hazards are 0 from then on.
        """
        hazards = self.graph.hazards
        ends = np.array(
            [self._submodels[k].structure.baselines[self._strata[k]].end for k in hazards]
        )
        origins = self.graph.states[self.graph.origin]
        is_past = self._last_readings > ends * (1 + 1e-12)
        for state in np.unique(origins[is_past]):
            own, ended = is_past & (origins == state), copy.copy(self)
            ended._clock_times = np.minimum(self._clock_times, np.where(own, ends, np.inf)[:, None])
            yield np.unique(hazards[own]), float(ends[own].min()), ended

    def _steps(self, n_nodes: int) -> int:
        """Return the number of steps; without frailties to average over, more are affordable."""
        events = sum(submodel.design.rows.n_events for submodel in self._submodels)
        steps = _STEPS * np.clip(events / _EVENTS_FOR_STEPS, 1, 100) ** 0.25
        if self.graph.restarts_clock:
            return int(min(steps, _MOST_CONVOLVED_STEPS))
        return int(steps if n_nodes > 1 else max(steps, 3 * _STEPS))

    def _typical_row(self, transition: int) -> Predictors:
        """Return a row at the centre of a transition's covariates."""
        structure = self._submodels[transition].structure
        row = self._submodels[transition].design.rows.predictors.take(slice(1))
        return replace(
            row,
            linear=structure.centre[None],
            smooth=row.smooth * np.nan,
            varying=row.varying - structure.multipliers(row.varying)[:, 1:],
            offset=np.array([structure.offset_centre]),
        )

    def _hazards(self, transition: int, predictors: Predictors) -> RowHazards:
        submodel, stratum = self._submodels[transition], self._strata[transition]
        columns = gradient_columns(submodel, stratum, all_parameters=False)
        return RowHazards(submodel, stratum, predictors, columns)

    @property
    def paths_at_once(self) -> int:
        """The number of rows times nodes whose arrays are of a bounded size."""
        graph, n_steps = self.graph, self._clock_times.shape[1]
        per_step = len(graph.states) * (len(graph.hazards) + 2 * graph.n_transient)
        if graph.restarts_clock:
            onward = np.sum((graph.origin > 0) & (graph.destination < graph.n_transient))
            per_step += (onward * n_steps + graph.n_transient * len(self._readout)) // 4
        return max(
            _VALUES_AT_ONCE // int(n_steps * per_step + self.n_outputs * len(graph.states)), 1
        )

    def rows_at_once(self, n_nodes: int) -> int:
        """Return the number of rows whose paths and gradients are of a bounded size."""
        n_parameters, per_output = len(self._fit.covariance), self._clock_times.size
        per_row = self.n_outputs * (per_output + n_parameters)
        per_row += self._clock_times.shape[1] * n_parameters
        return max(min(self.paths_at_once // n_nodes, _SLOPES_AT_ONCE // per_row), 1)

    def at_nodes(
        self,
        rows: CodedSample,
        nodes: FrailtyNodes,
        weights: Array | None,
        with_gradient: bool = True,
    ) -> ValueAndGradient:
        """Return the outputs as (rows, nodes, outputs), with gradients at fixed weights.

        With (rows, nodes) ``weights`` the gradient is that of the weighted sum, as (rows, 1,
        outputs, parameters). Without, each node has its own. Unless wanted, it is left at 0.
        """
        increments, slopes = zip(*self._increments(rows), strict=True)
        n_rows, n_nodes, are_summed = len(increments[0]), len(nodes.weights), weights is not None
        value = np.empty((n_rows, n_nodes, self.n_outputs))
        shape = n_rows, 1 if are_summed else n_nodes, self.n_outputs
        gradient = np.zeros((*shape, len(self._fit.covariance)))
        for part in chunks(n_nodes, self.paths_at_once // n_rows):
            frailty = np.exp(nodes.log_frailty[part, self.graph.hazards]).T
            of_paths = np.transpose(increments, (0, 2, 1))[..., None] * frailty[:, None, None]
            of_paths = np.minimum(of_paths, _LARGEST_INCREMENT).reshape(*of_paths.shape[:2], -1)
            paths = self._paths(of_paths)
            value[:, part] = paths.values.reshape(n_rows, -1, self.n_outputs)
            if not with_gradient:
                continue
            share = np.ones(value[:, part].shape[:2]) if weights is None else weights[:, part]
            own = gradient if are_summed else gradient[:, part]
            factors = (frailty[:, None] * share).reshape(len(frailty), n_rows * own.shape[1], -1)
            moves = nodes.slopes[part][:, self.graph.hazards]
            sensitivity, by_level = paths.derivatives(factors, bool(moves.any()))
            sensitivity = sensitivity.reshape(n_rows, -1, *sensitivity.shape[1:])
            for k, (columns, slope) in enumerate(slopes):
                own[..., columns] += sensitivity[:, :, k].swapaxes(2, 3) @ slope[:, None]
            if by_level is not None:
                by_level = by_level.reshape(*share.shape, -1, len(frailty)) * share[..., None, None]
                moved = by_level @ moves
                own += (moved.sum(axis=1, keepdims=True) if are_summed else moved) @ nodes.jacobian
        return ValueAndGradient(np.maximum(value, 0), gradient)

    def _increments(self, rows: CodedSample) -> Iterator[tuple[Array, tuple[Array, Array]]]:
        """Yield each transition's (rows, steps) increments, and their gradient with its columns."""
        for k, times in zip(self.graph.hazards, self._clock_times, strict=True):
            hazards = self._hazards(k, rows.by_submodel[k])
            value, gradient = hazards.cumulative(np.maximum(times, hazards.baseline.origin)[None])
            value, gradient = np.maximum(np.diff(value), 0), np.diff(gradient, axis=1)
            if rows.column_shifts:
                shift = rows.column_shifts[k]
                first = len(self._submodels[k].structure.time_dependent(self._strata[k]))
                gradient[:, :, first : first + shift.shape[1]] += value[..., None] * shift[:, None]
            yield value, (hazards.columns, gradient)

    def _paths(self, increments: Array) -> MarkovPaths | SemiMarkovPaths:
        if self.graph.restarts_clock:
            return SemiMarkovPaths(self.graph, increments, self._convolution, self._counts_entries)
        return MarkovPaths(self.graph, increments, self._readout)


class Arrival(NamedTuple):
    """How rows came to a beginning: the ``output`` of an earlier course that is its likelihood."""

    course: Course
    output: int


class FrailtyAverage(NamedTuple):
    """Some rows' outputs, averaged over the frailties of those who come to the beginning.

    Attributes
    ----------
    curves : ValueAndGradient
        Of shape (rows, outputs), with gradients in all the parameters.
    log_arrival : ValueAndGradient
        The log of each row's likelihood of coming to the beginning.
    at_nodes, weights : Array
        What was averaged, as (rows, nodes, outputs), and the (rows, nodes) weights.
    """

    curves: ValueAndGradient
    log_arrival: ValueAndGradient
    at_nodes: Array
    weights: Array


def average_over_frailties(
    course: Course,
    arrival: Arrival | None,
    rows: CodedSample,
    nodes: FrailtyNodes,
    with_gradient: bool = True,
) -> FrailtyAverage:
    """Average a course over nodes, whose weights any ``arrival`` updates by Bayes' rule."""
    weights = np.tile(nodes.weights, (len(rows.by_submodel[0]), 1))
    scores = (nodes.scores @ nodes.jacobian)[None]
    if arrival:
        chance, slope = (
            each[:, :, arrival.output] for each in arrival.course.at_nodes(rows, nodes, None)
        )
        weights *= chance + 1e-250
        scores = scores + ValueAndGradient(chance * (chance > 1e-250), slope).gradient_of_log()
    total = weights.sum(axis=1)
    weights /= total[:, None]
    at_nodes, gradient = course.at_nodes(rows, nodes, weights, with_gradient)
    mean = (weights[:, None] @ at_nodes)[:, 0]
    through_weights = (weights[..., None] * (at_nodes - mean[:, None])).swapaxes(1, 2) @ scores
    log_arrival = ValueAndGradient(np.log(total), (weights[:, None] @ scores)[:, 0])
    curves = ValueAndGradient(mean, gradient[:, 0] + through_weights)
    return FrailtyAverage(curves, log_arrival, at_nodes, weights)
