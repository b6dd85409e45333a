"""Sampling weights and the sandwich covariance of an LPS fit.

The baseline's layout, its ties and its check come from the rows as they were observed, since
those are matters of counting. The weights then enter the likelihood alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lpsfrailty._core.likelihood import Evaluated, Expansion, Likelihood, _add_clusters
from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._core.prior import Prior
from lpsfrailty._core.refit import anchored, point_at
from lpsfrailty._core.search import (
    Posterior,
    Settings,
    _search,
    _summarise,
    build_likelihood,
    build_objective,
    off_the_floor,
)
from lpsfrailty._core.smoothing import Spectrum
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.sandwich import Sandwich, sum_by
from lpsfrailty._families import Derivatives
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array, groups_of
from lpsfrailty._numerics.cholesky import inverse_or_nan
from lpsfrailty._numerics.threads import blas_threads

_ROUNDS, _SETTLED = 8, 0.02


class WeightedRows(Likelihood):
    """Without a frailty, a weight is a count. ``evaluate`` still gives each row's own hazard."""

    def __init__(
        self, rows: Rows, structure: HazardStructure, settings: Settings, weight: Array
    ) -> None:
        super().__init__(rows, structure, settings.family, False)
        self._counted = build_likelihood(replace(rows, weight=weight), structure, settings)

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        return self._counted.expand(parameters, frailty_parameter, tick)


class WeightedClusters(Likelihood):
    """The sum of the clusters' log-likelihoods, each times its weight; for exact times."""

    def __init__(
        self, rows: Rows, structure: HazardStructure, settings: Settings, weight: Array
    ) -> None:
        super().__init__(rows, structure, settings.family, settings.left_truncated)
        self._by_row, self._by_cluster = weight, rows.by_cluster(weight) / rows.by_cluster(1.0)

    @cached_property
    def _weighted_events(self) -> tuple[Array, float]:
        other = self.restructured(self.structure)
        other.rows = replace(self.rows, weight=self._by_row)
        return other._event_terms

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        size, (score, constant) = len(parameters) + 1, self._weighted_events
        value = constant + float(score @ parameters)
        total = Expansion(value, np.append(score, 0), np.zeros((size, size)))
        with np.errstate(all="ignore"):
            for state in self.evaluate(parameters):
                weight = self._by_cluster[state.batch.clusters]
                parts = [(state.at_risk, _cluster_terms(self, state, frailty_parameter))]
                if state.before_entry is not None:
                    parts.append((state.before_entry, self.entry_terms(state, frailty_parameter)))
                for exposure, terms in parts:
                    _add_clusters(total, exposure, Derivatives(*(weight * t for t in terms)))
                tick()
        return total


def _cluster_terms(
    likelihood: Likelihood, state: Evaluated, frailty_parameter: float
) -> Derivatives:
    return likelihood.family.at(frailty_parameter).log_derivative(
        state.batch.events, state.at_risk.by_unit, frailty_parameter
    )


def weighted_likelihood(
    rows: Rows, structure: HazardStructure, settings: Settings, sandwich: Sandwich | None
) -> Likelihood:
    """Return the likelihood whose ``expand`` allows for any sampling weights."""
    if sandwich is None or sandwich.sampling is None:
        return build_likelihood(rows, structure, settings)
    kind = WeightedRows if rows.cluster is None else WeightedClusters
    return kind(rows, structure, settings, sandwich.sampling)


def weighted_objective(
    rows: Rows, structure: HazardStructure, settings: Settings, sandwich: Sandwich
) -> Objective:
    """Pair that likelihood with the prior of the rows as they were observed."""
    objective = build_objective(rows, structure, settings)
    if sandwich.sampling is not None:
        objective.likelihood = weighted_likelihood(rows, structure, settings, sandwich)
    return objective


def robust_posterior(
    rows: Rows, plain: Posterior, settings: Settings, sandwich: Sandwich, tick: Callable[[], object]
) -> Posterior:
    """Refit with any sampling weights, and replace the covariance by the sandwich.

    With A the penalised information, B the units' outer scores and P the prior precision, that
    is A^-1 (B + P) A^-1: the posterior's own covariance wherever the model is right. B cannot
    see the noise of a stratum that lies in a few units, so there the model's is added.
    """
    with blas_threads(plain.structure.size):
        objective, posterior = weighted_objective(rows, plain.structure, settings, sandwich), plain
        objective.tick = tick
        if sandwich.sampling is not None:
            posterior = _posterior(objective, _search(objective, settings), plain)
        posterior, effects = _resmoothed(objective, posterior, settings, sandwich)
        objective = anchored(objective, posterior)
        precision = np.append(objective.prior.precision(posterior.log_lambda), 0) * effects
        information, inverse = _curvature(objective, posterior)
        root = np.asarray(objective.prior.rotation @ inverse)
        scores = UnitScores(
            objective.likelihood, settings, sandwich, posterior.mean, posterior.frailty_parameter
        )
        bread = objective.prior.rotation @ root.T
        covariance = scores.variance(bread) + (root * precision) @ root.T
        if objective.anchor:
            covariance += objective.anchor.looseness(root)
        if (thin := np.flatnonzero(sandwich.thin_strata(rows))).size:
            own = np.r_[tuple(map(posterior.structure.baseline, thin.tolist()))]
            covariance[np.ix_(own, own)] += _noise(objective.prior, information, precision, own)
    return replace(posterior, covariance=(covariance + covariance.T) / 2)


def _noise(prior: Prior, information: Array, precision: Array, own: Array) -> Array:
    """Return the model's sampling variance of some baseline parameters, given all the others."""
    squares = (prior.rotation * prior.rotation).sum(axis=0)
    moves = (prior.rotation.T @ np.eye(len(squares))[:, own]) / squares[:, None]
    data = moves.T @ information @ moves
    whole = data + (moves.T * precision) @ moves
    scale = np.outer(*[np.sqrt(np.abs(np.diag(whole)))] * 2)
    inverse = np.linalg.inv(whole / scale) / scale
    return np.asarray(inverse @ data @ inverse)


def _resmoothed(
    objective: Objective, posterior: Posterior, settings: Settings, sandwich: Sandwich
) -> tuple[Posterior, Array]:
    """Choose the lambdas of pspline and tvc terms again, for the information the data truly hold.

    A term's design effect is its robust variance over the model's. It divides the likelihood, or
    the term would follow the clusters' noise. The effect in each working coordinate comes second.
    """
    prior, effects = objective.prior, np.ones(objective.prior.rotation.shape[1])
    terms = range(len(prior.blocks) - len(prior.terms), len(prior.blocks))
    for _ in range(_ROUNDS if terms and posterior.converged else 0):
        information, inverse = _curvature(objective, posterior)
        scores = UnitScores(
            objective.likelihood, settings, sandwich, posterior.mean, posterior.frailty_parameter
        )
        x, log_lambda = prior.working(posterior.mean), posterior.log_lambda.copy()
        for k in terms:
            block = prior.blocks[k]
            bread, own = inverse[:, block.penalised], inverse[block.penalised, block.penalised]
            robust, model = (
                np.trace(np.linalg.solve(own, variance))
                for variance in (
                    scores.variance(prior.rotation @ bread),
                    bread.T @ information @ bread,
                )
            )
            effect = robust / model if robust > model > 0 else 1.0
            if max(effect, effects[block.penalised.start]) > 1:
                log_lambda[k] = Spectrum.of(block, own, x, log_lambda[k]).discounted(effect)
            effects[block.penalised] = effect
        if np.abs(log_lambda - posterior.log_lambda).max() < _SETTLED:
            break
        mode = objective.climb(point_at(objective, posterior), log_lambda)
        posterior = _posterior(objective, mode, posterior)
    return posterior, effects


def _posterior(objective: Objective, mode: Mode, plain: Posterior) -> Posterior:
    return _summarise(objective, off_the_floor(objective, mode), plain.misfit)


def sensitivity(objective: Objective, posterior: Posterior) -> Array:
    """Return how the parameters and v move with the score in the working coordinates."""
    return np.asarray(objective.prior.rotation @ _curvature(objective, posterior)[1])


def _curvature(objective: Objective, posterior: Posterior) -> tuple[Array, Array]:
    """Return the information in the working coordinates, and its penalised inverse."""
    prior, frailty_parameter = objective.prior, posterior.frailty_parameter
    information = objective.at(prior.working(posterior.mean), frailty_parameter).information
    precision = np.append(prior.precision(posterior.log_lambda), 0)
    kept = slice(None if 0 < frailty_parameter < objective.likelihood.family.ceiling else -1)
    inverse = np.zeros_like(information)
    inverse[kept, kept] = inverse_or_nan(information[kept, kept], precision[kept])
    return information, inverse


class UnitScores:
    """The weighted scores of the independent units, at some parameters and v.

    Each ``matrix`` has shape (parameters and v, combinations).
    """

    def __init__(
        self,
        model: Likelihood,
        settings: Settings,
        sandwich: Sandwich,
        parameters: Array,
        frailty_parameter: float,
    ) -> None:
        rows, self._sandwich, self._at = model.rows, sandwich, (parameters, frailty_parameter)
        frail = rows.cluster is not None
        if not frail:  # at v = 0, any grouping of the rows gives the same likelihood
            rows = replace(sandwich.weighted(rows), cluster=sandwich.group)
            model = Likelihood(rows, model.structure, settings.family, False)
        self._model, self._weight = model, np.ones(rows.n_clusters)
        self._group = np.zeros(rows.n_clusters, dtype=np.intp)
        self._group[rows.cluster] = sandwich.group
        if frail and sandwich.sampling is not None:
            self._weight[rows.cluster] = sandwich.sampling

    def _batches(self, matrix: Array) -> Iterator[tuple[Array, Array]]:
        for clusters, scores in cluster_scores(self._model, *self._at):
            scores[:, -1] = scores[:, -1] if self._at[1] > 0 else 0
            yield self._group[clusters], self._weight[clusters, None] * (scores @ matrix)

    def times(self, matrix: Array) -> Array:
        """Return the combinations of the scores, as (units, combinations)."""
        total = np.zeros((len(self._sandwich.copies), matrix.shape[1]))
        for units, scores in self._batches(matrix):
            present, codes = np.unique(units, return_inverse=True)
            total[present] += sum_by(codes, scores, len(present))
        return total

    def variance(self, matrix: Array) -> Array:
        """Return the covariance of their sums; a batch at a time, where each unit lies in one."""
        sandwich = self._sandwich
        if len(sandwich.copies) < len(self._group):
            total = sandwich.meat(self.times(matrix))
        else:
            total = np.zeros((matrix.shape[1],) * 2)
            for units, scores in self._batches(matrix):
                total += (scores.T / sandwich.copies[units]) @ scores
        return total * sandwich.n_units / (sandwich.n_units - 1)


def cluster_scores(
    likelihood: Likelihood, parameters: Array, frailty_parameter: float
) -> Iterator[tuple[slice, Array]]:
    """Yield each batch's clusters and their gradients, as (clusters, parameters and v)."""
    for state in likelihood.evaluate(parameters):
        terms, jacobian = (
            _cluster_terms(likelihood, state, frailty_parameter),
            state.at_risk.jacobian.dense(),
        )
        scores = np.column_stack([terms.by_hazard[:, None] * jacobian, terms.by_parameter])
        if state.gaps is not None and state.batch.gaps is not None:
            clusters, found = likelihood.interval_posterior(state, frailty_parameter)
            scores[clusters, -1] = np.sum(found.weights * found.frailty_score, axis=1)
            scores[clusters, :-1] = -found.mean[:, None] * jacobian[clusters]
            slopes = found.gap_slope[:, None] * state.gaps.jacobian.dense()
            scores[:, :-1] += sum_by(state.batch.gaps.owner, slopes, len(scores))
        if state.before_entry is not None:
            entry = likelihood.entry_terms(state, frailty_parameter)
            scores[:, :-1] += entry.by_hazard[:, None] * state.before_entry.jacobian.dense()
            scores[:, -1] += entry.by_parameter
        _add_events(scores, likelihood, state)
        yield state.batch.clusters, scores


def _add_events(scores: Array, likelihood: Likelihood, state: Evaluated) -> None:
    """Add the gradient of the log hazard at each event."""
    rows, structure, part = likelihood.rows, likelihood.structure, state.batch.at_risk
    events, owner = part.rows[rows.event[part.rows]], part.owner[rows.event[part.rows]]
    if not len(events):
        return
    predictors, weight = rows.predictors.take(events), rows.weight[events, None]
    static = weight * structure.static_columns(predictors)
    scores[:, structure.static] += sum_by(owner, static, len(scores))
    times = structure.clock.at_risk_until(rows.stop[events])
    factors = weight * structure.multipliers(predictors.varying)
    for k, own in groups_of(predictors.stratum):
        columns = structure.timed_columns(k, times[own]) * factors[own][:, structure.curve_of(k)]
        scores[:, structure.timed(k)] += sum_by(owner[own], columns, len(scores))
