"""The likelihood of a log frailty that is a stationary Ornstein-Uhlenbeck process.

Its variance is the frailty parameter. Its correlation decays at a *rate* of sinh(s)^2 for each
span of the study's time, where s is the model's one scalar. So a constant frailty, at s = 0, is
not on the edge of the search, and short half-lives are sought on a log scale.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from lpsfrailty._core.frailty_model import (
    BatchTerms,
    ClusterTerms,
    Expansion,
    FrailtyModel,
    Grid,
    Restart,
    RowTerms,
    ScalarParameter,
)
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Family
from lpsfrailty._frailty.process.bursts import burst_score, excess_ties
from lpsfrailty._frailty.process.cells import CellBatch, CellHazards, count_pieces
from lpsfrailty._frailty.process.covariance import FrailtyCovariance
from lpsfrailty._frailty.process.filter import PathIntegral
from lpsfrailty._frailty.process.hermite import hermite_rule
from lpsfrailty._frailty.process.periods import Periods, time_span
from lpsfrailty._hazard.batches import BatchHazards
from lpsfrailty._hazard.exposure.spans import DenseJacobian, Exposure
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array

RATE = ScalarParameter("rate", precision=1e-3, start=1.2)
FIRST_GRID = Grid(periods=16, nodes=24)
LEAST_VARIANCE = 1e-12
"""Stands in for a variance of 0, at which a standardised path would have no meaning."""
FASTEST_DECAY = 3.0
"""Periods are all but independent at this product of the rate and their length."""
_MANY_PERIODS, _MOST_PERIODS = 64, 512
_MOST_PIECES, _PIECES_PER_ROW = 10_000_000, 20
"""A grid is too slow to try if it cuts the rows into more pieces than both of these."""
_MOST_SLOW_PERIODS, _SLOW_DECAY, _FEW_PIECES = 2048, 0.25, 200_000
"""Large centres give such precise estimates that they need periods far shorter than the half-life.
They can have this many, at less than this decay in a period and with this few pieces."""
_BURST_SCORE = 1.5
"""A normal score for bursts above which a fast frailty is worth a search."""
_NOISE_PER_CLUSTER, _MOST_NOISE = 2e-4, 0.1
_DIFFERENCE = 1e-5
"""The relative step of the differences in the rate and the variance."""
_LEAST_START, _ZERO = 0.2, 1e-3
"""The scalar from which a search can leave a constant frailty, and one that counts as 0."""
_FAST = 2.5
"""The scalar of a half-life that is about a fiftieth of the study's time."""


def rate_of(scalar: float) -> float:
    """Return the rate of decay for each span of the study's time."""
    return math.sinh(min(abs(scalar), 20)) ** 2


def rate_slope(scalar: float) -> float:
    """Return the derivative of the rate in the scalar."""
    return math.sinh(2 * max(min(scalar, 20), -20))


def _grid(count: int, variance: float) -> Grid:
    """Return so many periods, with nodes enough for the skewness at this variance."""
    return Grid(count, nodes=(12, 16, 24, 32)[np.searchsorted([2, 4, 7], variance)])


class NearbySettings(NamedTuple):
    """A rate and a variance, then the same with a slightly higher rate, and then variance."""

    rates: Array
    variances: Array

    @classmethod
    def about(cls, parameters: Array) -> "NearbySettings":
        """Return the settings about those at the end of a parameter vector."""
        rate, variance = rate_of(parameters[-2]), max(float(parameters[-1]), LEAST_VARIANCE)
        return cls(
            rate + np.array([0, _DIFFERENCE * (rate + 1), 0]),
            variance + np.array([0, 0, _DIFFERENCE * (variance + 0.1)]),
        )

    @property
    def steps(self) -> Array:
        """The rise in the rate, and that in the variance."""
        return np.array([self.rates[1] - self.rates[0], self.variances[2] - self.variances[0]])

    def slopes(self, values: Array) -> Array:
        """Return the derivatives in the rate and the variance, of values for each setting."""
        return np.array([(values[k] - values[0]) / step for k, step in enumerate(self.steps, 1)])

    def derivatives(self, integral: PathIntegral) -> tuple[Array, Array]:
        """Return the clusters' (2, clusters) scores, and (2, 2, clusters) second derivatives.

        The filter's own scores involve higher moments than its value, and so are less precise.
        Their slopes serve for the curvature, and take the bias out of the value's differences.
        """
        curvature = self.slopes(integral.scores.swapaxes(0, 1))
        bias = self.steps[:, None] * curvature.diagonal().T / 2
        scores = self.slopes(integral.log_likelihood) - bias
        return scores, (curvature + curvature.swapaxes(0, 1)) / 2


class _Part(NamedTuple):
    """An integral, its sign in the log-likelihood, and the exposures that its hazards sum."""

    sign: float
    integral: PathIntegral
    exposures: list[Exposure]

    def jacobian(self) -> Array:
        """Return the (cells, parameters) gradients of its hazards."""
        first, *others = (each.jacobian.dense() for each in self.exposures)
        return sum(others, first)


class FrailtyProcess(FrailtyModel):
    """The frailty model of ``tvc(frailty(id))``, on one grid."""

    scalars = (RATE,)
    n_covariance_parameters = 1
    profile_tolerance = 3e-2
    grid: Grid

    def __init__(self, family: Family, rows: Rows, grid: Grid = FIRST_GRID) -> None:
        super().__init__(family, rows)
        self.grid, self._rows = grid, rows
        first, last = time_span(rows)
        self.time_unit = last - first
        self.quadrature_noise = min(_NOISE_PER_CLUSTER * rows.n_counted_clusters, _MOST_NOISE)
        self._arranged: WeakKeyDictionary[Hazard, CellHazards] = WeakKeyDictionary()

    def periods(self, hazard: Hazard, count: int | None = None) -> Periods:
        """Return the grid's periods, or ``count``; they are the same for any part of the data."""
        return Periods.of(self._rows, hazard.structure.clock, count or self.grid.periods)

    def on_grid(self, grid: Grid | None) -> "FrailtyProcess":
        if grid is None:
            return self
        other = FrailtyProcess(self.family, self._rows, grid)
        if grid.periods == self.grid.periods:
            other._arranged = self._arranged
        return other

    def finer_grid(self, hazards: HazardSet, parameters: Array) -> Grid | None:
        """Return twice the periods.

        A frailty that is still all but independent between many periods is beyond any grid's reach.
        """
        hazard = hazards[0]
        count, decay = 2 * self.grid.periods, self._decay(hazard, parameters)
        if count > _MANY_PERIODS and decay > FASTEST_DECAY:
            return None
        if count > _MOST_PERIODS and decay > _SLOW_DECAY:
            return None
        if self.tied_events(hazard) or not self._affordable(hazard, count):
            return None
        return _grid(count, parameters[-1])

    def far_finer_start(
        self, hazards: HazardSet, parameters: Array, standard_errors: Array
    ) -> tuple[Grid, Array] | None:
        """Return a fast frailty, if the events come in shorter bursts than the fit accounts for.

        It would replace the fitted frailty, so the evidence for it must be the stronger.
        """
        least_score = max(_BURST_SCORE, parameters[-1] / standard_errors[-1])
        hazard, rows = hazards[0], self._rows
        coarse = self.periods(hazard)
        # Two times in one period are a third of its length apart, on average.
        allowance = math.exp(-parameters[-1] * math.expm1(-self._decay(hazard, parameters) / 3))
        scores = {
            parts * self.grid.periods: burst_score(rows, coarse, parts, allowance)
            for parts in (4, 8, 16, 32)
            if parts * self.grid.periods <= _MOST_PERIODS
        }
        for count in sorted(scores, key=scores.__getitem__, reverse=True):
            if scores[count] > least_score and self._affordable(hazard, count):
                rate = self.time_unit / self.periods(hazard, count).typical_length
                return _grid(count, 1.0), np.array([math.asinh(math.sqrt(rate)), 0.5])
        return None

    def tied_events(self, hazard: Hazard) -> int:
        """Return how many events tie within clusters, where finer periods would chase the ties."""
        tied = excess_ties(self._rows)
        return tied if tied and len(self.periods(hazard, _MOST_PERIODS)) > _MANY_PERIODS else 0

    def _decay(self, hazard: Hazard, parameters: Array) -> float:
        """Return the product of the rate and the length of a period."""
        return rate_of(parameters[-2]) * self.periods(hazard).typical_length / self.time_unit

    def _affordable(self, hazard: Hazard, count: int) -> bool:
        most = max(_MOST_PIECES, _PIECES_PER_ROW * len(self._rows))
        if count > _MOST_PERIODS:
            most = _FEW_PIECES if count <= _MOST_SLOW_PERIODS else 0
        return count_pieces(hazard, self.periods(hazard, count)) <= most

    def _parts(
        self, hazard: Hazard, parameters: Array, settings: NearbySettings
    ) -> Iterator[tuple[CellBatch, list[_Part]]]:
        """Take a pass. Under left truncation the chance of surviving to entry is divided out."""
        if hazard not in self._arranged:
            self._arranged[hazard] = CellHazards(hazard, self.periods(hazard), self.time_unit)
        rule = hermite_rule(self.grid.nodes)
        for batch, at_risk, before in self._arranged[hazard].evaluate(parameters[:-2]):
            sets = [(1.0, batch.events, [at_risk, before] if before else [at_risk])]
            if before:
                sets.append((-1.0, np.zeros_like(batch.events), [before]))
            parts = []
            for sign, events, exposures in sets:
                total = np.maximum(sum(each.by_cluster for each in exposures), 0)
                integral = PathIntegral(batch.chains, events, total, *settings, rule)
                parts.append(_Part(sign, integral, exposures))
            yield batch, parts

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        """Yield terms that are linear in the hazards as the posterior mean paths multiply them."""
        settings = NearbySettings.about(parameters)
        for batch, parts in self._parts(hazards[0], parameters, settings):
            value = np.sum([part.sign * part.integral.log_likelihood[0] for part in parts], axis=0)
            scores = [part.sign * settings.derivatives(part.integral)[0] for part in parts]
            by_rate, by_variance = np.sum(scores, axis=0)
            gradient = -np.ones_like(value), by_rate * rate_slope(parameters[-2]), by_variance
            exposure = cast(Exposure, _AlongPaths(batch, parts))
            yield BatchTerms(
                (BatchHazards(batch.whole, exposure, None, None),),
                ClusterTerms(value, gradient, ()),
                by_row=_row_terms(batch, parts),
            )

    def add_derivatives(
        self, total: Expansion, hazards: HazardSet, parameters: Array, tick: Callable[[], object]
    ) -> None:
        size, settings = len(parameters), NearbySettings.about(parameters)
        by_rate = Expansion(0.0, np.zeros(size), np.zeros((size, size)))
        for batch, parts in self._parts(hazards[0], parameters, settings):
            copies = np.ones(batch.chains.n_clusters)
            if hazards.cluster_weights is not None:
                copies = hazards.cluster_weights[batch.whole.clusters]
            for part in parts:
                _add_part(by_rate, part, part.sign * copies, settings)
            tick()
        factors = np.ones(size)
        factors[-2] = rate_slope(parameters[-2])
        total.value += by_rate.value
        total.gradient += factors * by_rate.gradient
        total.hessian += np.outer(factors, factors) * by_rate.hessian
        total.hessian[-2, -2] += by_rate.gradient[-2] * (2 + 4 * settings.rates[0])

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        """Yield a short half-life at a variance of 0, and a constant frailty beside a weak rate."""
        scalar, variance = abs(parameters[-2]), parameters[-1]
        if variance <= MIN_FRAILTY_PARAMETER:
            yield Restart(np.array([_FAST, self.null_standard_error]), RATE.name)
        elif scalar > _ZERO and not 1e-3 < standard_errors()[0] < scalar / 3:
            yield Restart(np.array([0.0, variance]))

    def off_stationary_points(self, scalars: Array) -> Array:
        return np.where(np.abs(scalars) < _ZERO, _LEAST_START, scalars)

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        return np.where((np.abs(scalars) < _ZERO) | (frailty_parameter == 0), 0.0, scalars)


def _add_part(total: Expansion, part: _Part, copies: Array, settings: NearbySettings) -> None:
    """Add one integral, with its derivatives in the hazard's parameters, rate and variance."""
    integral, own = part.integral, slice(-2)
    weight = copies[integral.chains.cluster]
    total.value += float(copies @ integral.log_likelihood[0])
    scores, curvature = settings.derivatives(integral)
    total.gradient[-2:] += scores @ copies
    total.hessian[-2:, -2:] += curvature @ copies
    for exposure in part.exposures:
        slope = -weight * integral.mean_frailty[0]
        total.gradient[own] += exposure.add_hessian(slope, total.hessian[own, own])
    jacobian = part.jacobian()
    cross = -(weight * settings.slopes(integral.mean_frailty)) @ jacobian
    total.hessian[-2:, own] += cross
    total.hessian[own, -2:] += cross.T
    half = FrailtyCovariance(integral).lower_half_times(jacobian)
    half *= weight[:, None]
    product = jacobian.T @ half
    total.hessian[own, own] += product + product.T


@dataclass
class _AlongPaths:
    """The hazards of a batch times the posterior mean paths, for counts of events and scores."""

    batch: CellBatch
    parts: list[_Part]

    @property
    def jacobian(self) -> DenseJacobian:
        """Minus each cluster's gradient of its term, in the hazard's parameters."""
        cluster = self.batch.chains.cluster
        places = cluster, np.arange(len(cluster))
        gradients = (
            sparse.csr_array((part.sign * part.integral.mean_frailty[0], places)) @ part.jacobian()
            for part in self.parts
        )
        return DenseJacobian(np.asarray(sum(gradients)))

    def add_by_segment(self, weights: Array, out: list[Array]) -> None:
        """Add the expected events in each segment of time, given a weight for each cluster."""
        part = self.parts[0]
        weights = weights[self.batch.chains.cluster] * part.integral.mean_frailty[0]
        part.exposures[0].add_by_segment(weights, out)


def _row_terms(batch: CellBatch, parts: list[_Part]) -> RowTerms:
    frailty, exposure = parts[0].integral.mean_frailty[0], parts[0].exposures[0]
    expected = batch.at_risk.by_row(exposure, frailty)
    hazard = batch.at_risk.by_row(exposure, np.ones_like(frailty))
    # A row without time at risk has its period's frailty.
    mean = np.divide(expected, hazard, out=frailty[batch.last_cell], where=hazard > 0)
    of_entry = np.zeros_like(expected)
    if batch.before_entry is not None:
        change = parts[1].integral.mean_frailty[0] - frailty
        of_entry = batch.before_entry.by_row(parts[1].exposures[0], change)
    return RowTerms(mean, expected, of_entry)
