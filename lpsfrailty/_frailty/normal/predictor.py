"""The distributions of fitted random effects: for new groups, and given each group's data."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse, special

from lpsfrailty._data.random_terms import parameter_slices
from lpsfrailty._data.rows import Predictors
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.draws import NORMAL_SCORES, ParameterDraws, at_normal_scores
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._fit.frailty_distribution import (
    FrailtyDistribution,
    FrailtyPredictor,
    LogFrailtyDraws,
    NewClusters,
    PosteriorFrailties,
    RowFrailty,
)
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.normal.cells import loadings, term_starts
from lpsfrailty._frailty.normal.distribution import NormalEffectsDistribution
from lpsfrailty._frailty.normal.effect_limits import effect_limits
from lpsfrailty._frailty.normal.group_ratios import EffectSums, log_ratios
from lpsfrailty._frailty.normal.model import level_direction
from lpsfrailty._frailty.normal.modes import ConditionalModes, modes_of_new_groups
from lpsfrailty._frailty.normal.parameters import NormalVariance, scalar_names
from lpsfrailty._frailty.shared.predictor import closed_form_summaries
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._numerics.estimate import Estimate, stretched_to_contain
from lpsfrailty._numerics.tails import t_quantile

if TYPE_CHECKING:
    from lpsfrailty._frailty.normal.fitted import FittedNormalEffects

_ROWS_AT_ONCE = 2048


class SummedEffects(NamedTuple):
    """For each of some rows, the sum of the log effects of its fitted groups, given the data.

    Attributes
    ----------
    mean, variance : Array
        Those of the sum of the normal effects, taking the parameters as known.
    events, hazard : Array
        The events and summed hazard of the shared frailty's cluster; 0 if it is not a fitted one.
    hazard_covariance : Array
        The covariance of the log of that hazard with the sum of the normal effects.
    gradient : Array
        The gradient in the parameters of the whole sum, which includes the log shared frailty.
    variance_through_effects, variance_of_frailty : Array
        The two parts of the whole sum's variance: that which comes from the normal effects, and
        that which the shared frailty has given them.
    loadings : sparse array
        The gradient of the whole sum in the normal effects.
    """

    mean: Array
    variance: Array
    events: Array
    hazard: Array
    hazard_covariance: Array
    gradient: Array
    variance_through_effects: Array
    variance_of_frailty: Array
    loadings: sparse.csr_array

    @property
    def total_variance(self) -> Array:
        """The variance of the whole sum, taking the parameters as known."""
        return np.maximum(self.variance_through_effects + self.variance_of_frailty, 0)


class NormalEffectsPredictor(FrailtyPredictor[LPSFit]):
    """Normal effects, beside any shared frailty."""

    @property
    def _fitted(self) -> "FittedNormalEffects":
        return cast("FittedNormalEffects", self.fit.frailty)

    def population(self, predictors: Predictors, columns: Array) -> FrailtyDistribution:
        return self._distribution(predictors, None, columns)

    def given_fitted_clusters(
        self, predictors: Predictors, cluster: Array, alpha: float
    ) -> PosteriorFrailties:
        return self._given(self._fitted.effects, predictors, cluster, alpha)

    def given_new_clusters(
        self, history: NewClusters, predictors: Predictors, alpha: float
    ) -> PosteriorFrailties:
        has_clusters = self.fit.design.clusters is not None
        cluster = history.cluster if has_clusters else np.full(len(predictors), -1)
        return self._given(modes_of_new_groups(self.fit, history), predictors, cluster, alpha)

    def _given(
        self, effects: ConditionalModes, predictors: Predictors, cluster: Array, alpha: float
    ) -> PosteriorFrailties:
        """A row's category is 1 if some of its groups have ``effects``, and 2 if all of them."""
        assert predictors.groups is not None
        seen = predictors.groups >= 0
        if self.fit.design.clusters is not None:
            seen = np.column_stack([seen, cluster >= 0])
        all_seen = np.asarray(seen.all(axis=1))

        def of_rows(rows: Array, delta_method: DeltaMethod) -> RowFrailty:
            chosen, columns = predictors.take(rows), delta_method.columns
            summed = self._summed_effects(
                self._loading_matrix(chosen, effects), cluster[rows], effects
            )
            distribution = self._distribution(chosen, summed, columns)
            if all_seen[rows].all():
                limits = partial(self._limit_factors, summed, alpha, columns)
                return RowFrailty(distribution, delta_method.moments, limits)
            moments = partial(self._moments_with_effects, summed, alpha, delta_method)
            return RowFrailty(distribution, moments)

        return PosteriorFrailties(seen.any(axis=1).astype(int) + all_seen, of_rows)

    def draw_log_frailties(
        self, predictors: Predictors, cluster: Array, draws: ParameterDraws
    ) -> LogFrailtyDraws:
        fit, rng = self.fit, draws.rng
        summed = self._summed_effects(self._loading_matrix(predictors), cluster)
        used = np.unique(summed.loadings.indices)
        effects = self._fitted.effects.posterior.draws(used, len(draws), rng)
        centre = summed.mean.copy()
        deviations = draws.linear(summed.gradient) + summed.loadings[:, used] @ effects
        if fit.frailty_parameter > 0 and (seen := np.flatnonzero(cluster >= 0)).size:
            _, first, which = np.unique(cluster[seen], return_index=True, return_inverse=True)
            events, hazard = summed.events[seen[first]], summed.hazard[seen[first]]
            quantiles = fit.family.posterior_quantiles(
                events, hazard, fit.frailty_parameter, special.ndtr(NORMAL_SCORES)
            )
            logs = np.log(np.maximum(quantiles, 1e-300))
            medians = logs[:, len(NORMAL_SCORES) // 2]
            drawn = at_normal_scores(logs, rng.standard_normal((len(first), len(draws))))
            centre[seen] += medians[which]
            deviations[seen] += (drawn - medians[:, None])[which]
        return LogFrailtyDraws(centre, deviations)

    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        events = self.fit.design.rows.cluster_events
        return closed_form_summaries(self.fit, events, self._fitted.effects.hazard, levels)

    def random_effects(self, variance: FrailtyParameter[LPSFit], alpha: float) -> Estimate:
        if not isinstance(variance, NormalVariance):
            return super().random_effects(variance, alpha)
        effects = self._fitted.integral.effects[variance.effect_positions]
        limits = np.full((2, 1), np.nan)
        if self.fit.converged:
            with self.fit.refitting():
                limits = effect_limits(self._fitted, variance, normal_quantile(alpha))
        variance.warn_of_failure(limits, "A limit for the effects")
        limits = stretched_to_contain(effects, limits)
        return Estimate.from_limits(effects, limits, alpha, index=variance.labels.labels.copy())

    def log_hazard_ratios_in_groups(
        self, reference: Predictors, compared: Predictors, clusters: Array, gradient: Array
    ) -> Estimate:
        loadings = self._loading_matrix(compared) - self._loading_matrix(reference)
        side, pair = np.nonzero(clusters >= 0)
        shape = len(gradient), max(self.fit.design.rows.n_clusters, 1)
        signs = sparse.csr_array((2.0 * side - 1, (pair, clusters[side, pair])), shape)
        signs.eliminate_zeros()
        return log_ratios(self._fitted, EffectSums(gradient, loadings, signs))

    def group_of_rows(self, variance: FrailtyParameter[LPSFit]) -> Array:
        if not isinstance(variance, NormalVariance):
            return super().group_of_rows(variance)
        groups = self.fit.design.rows.predictors.groups
        assert groups is not None
        return groups[:, variance.term_index]

    def log_frailties(self, hazard: int, predictors: Predictors, cluster: Array | None) -> Array:
        normal = self._loading_matrix(predictors) @ self._fitted.effects.mean
        return np.asarray(super().log_frailties(hazard, predictors, cluster) + normal)

    def group_labels(self, variance: FrailtyParameter[LPSFit]) -> pd.Index:
        if not isinstance(variance, NormalVariance):
            return super().group_labels(variance)
        return variance.labels.labels

    def held_to_remove(self, variance: FrailtyParameter[LPSFit]) -> dict[str, float]:
        if not isinstance(variance, NormalVariance):
            return super().held_to_remove(variance)
        design = self.fit.design
        own = parameter_slices(design.rows.random_terms)[variance.term_index]
        return dict.fromkeys(scalar_names(design)[own], 0.0)

    def factors_of_term(self, variance: FrailtyParameter[LPSFit]) -> Array:
        if not isinstance(variance, NormalVariance):
            return super().factors_of_term(variance)
        rows, effects = self.fit.design.rows, self._fitted.integral.effects
        own = slice(*term_starts(rows.random_terms)[variance.term_index :][:2])
        return np.asarray(np.exp(self._loading_matrix(rows.predictors)[:, own] @ effects[own]))

    def factor_quantiles(self, variance: FrailtyParameter[LPSFit], levels: Array) -> Array:
        """Random slopes count at the means of their covariates."""
        if not isinstance(variance, NormalVariance):
            return super().factor_quantiles(variance, levels)
        rows, term = self.fit.design.rows, variance.term
        assert rows.predictors.slopes is not None
        mean = np.average(term.values(rows.predictors.slopes), 0, rows.weight)
        covariance = self._fitted.covariances[variance.term_index] * term.mean_relation_diagonal
        return np.asarray(np.exp(np.sqrt(max(mean @ covariance @ mean, 0)) * special.ndtri(levels)))

    def relative_quantiles(self, rows: slice, levels: Array, hazard: int = 0) -> Array:
        """Return lognormal quantiles, with the posterior variance of the summed log effects."""
        fitted = self.fit.design.rows
        positions, variances = np.arange(len(fitted))[rows], []
        for part in chunks(len(positions), _ROWS_AT_ONCE):
            chosen = positions[part]
            cluster = np.full(len(chosen), -1) if fitted.cluster is None else fitted.cluster[chosen]
            matrix = self._loading_matrix(fitted.predictors.take(chosen))
            variances.append(self._summed_effects(matrix, cluster).total_variance)
        variance = np.concatenate(variances)[:, None]
        return np.asarray(np.exp(np.sqrt(variance) * special.ndtri(levels) - variance / 2))

    def _frailty_limits(self, alpha: float) -> Array:
        """Allow for the normal effects, as well as the parameters."""
        columns, n_effects = np.arange(len(self.fit.parameters)), len(self._fitted.effects.mean)
        limits = []
        for part in chunks(self.fit.design.rows.n_clusters, _ROWS_AT_ONCE):
            clusters = np.arange(part.start, part.stop)
            summed = self._summed_effects(sparse.csr_array((len(clusters), n_effects)), clusters)
            limits.append(self._limit_factors(summed, alpha, columns, np.zeros((1, 1, 1)))[:, :, 0])
        return np.hstack(limits)

    @cached_property
    def _hermite_rules(self) -> dict[int, tuple[Array, Array]]:
        return {size: special.roots_hermitenorm(size) for size in (20, 60)}

    def _distribution(
        self, predictors: Predictors, summed: SummedEffects | None, columns: Array
    ) -> NormalEffectsDistribution:
        """Average over the rows' new groups, and over any ``summed`` effects of fitted ones."""
        fit = self.fit
        assert predictors.groups is not None
        is_new = (predictors.groups < 0) | (summed is None)
        variance, variance_gradient = self._variance_of_new_groups(predictors, is_new)
        mean = hazard = hazard_covariance = np.zeros(len(predictors))
        events = np.zeros(len(predictors), dtype=np.int64)
        if summed is not None:
            mean, variance = summed.mean, variance + summed.variance
            events, hazard = summed.events, summed.hazard
            hazard_covariance = summed.hazard_covariance
        nodes, weights = self._hermite_rules[20 if variance.max() < 1 else 60]
        deviation = np.sqrt(np.maximum(variance, 1e-12))[:, None, None]
        # The cluster's log hazard follows its regression on the normal effects.
        hazard_factor = np.exp(hazard_covariance[:, None, None] / deviation * nodes)
        return NormalEffectsDistribution(
            family=fit.family.at(fit.frailty_parameter),
            frailty_parameter=fit.frailty_parameter,
            frailty_column=int(np.argmax(columns)),
            effect=mean[:, None, None] + deviation * nodes,
            log_weights=np.log(weights / weights.sum()),
            events=events[:, None, None],
            hazard=hazard[:, None, None] * hazard_factor,
            effect_by_variance=nodes / (2 * deviation),
            variance_gradient=variance_gradient[:, None],
        )

    def _variance_of_new_groups(self, predictors: Predictors, is_new: Array) -> tuple[Array, Array]:
        """Return the variance of each row's new effects, with its covariance-parameter gradient."""
        assert predictors.slopes is not None
        fitted, terms = self._fitted, self.fit.design.rows.random_terms
        variance, gradients = np.zeros(len(predictors)), []
        for k, (term, where) in enumerate(zip(terms, parameter_slices(terms), strict=True)):
            values = (
                term.values(predictors.slopes)
                * is_new[:, k, None]
                * np.sqrt(term.mean_relation_diagonal)
            )
            variance += np.einsum("ij,jk,ik->i", values, fitted.covariances[k], values)
            jacobian = term.jacobian(fitted.covariance_parameters[where])
            gradients.append(np.einsum("ij,pjk,ik->ip", values, jacobian, values))
        return variance, np.hstack(gradients)

    def _loading_matrix(
        self, predictors: Predictors, effects: ConditionalModes | None = None
    ) -> sparse.csr_array:
        """Return the matrix from some effects, by default the fit's, to the rows' log hazards."""
        effects = effects or self._fitted.effects
        index, values = loadings(effects.terms, predictors)
        row_starts = np.arange(len(index) + 1) * index.shape[1]
        shape = len(index), len(effects.mean)
        return sparse.csr_array((values.ravel(), index.ravel(), row_starts), shape)

    def _summed_effects(
        self, matrix: sparse.csr_array, cluster: Array, effects: ConditionalModes | None = None
    ) -> SummedEffects:
        """Describe ``matrix`` times the normal effects, plus the log frailty of any ``cluster``."""
        fit, effects, seen = self.fit, effects or self._fitted.effects, cluster >= 0
        variance = through_effects = effects.posterior.covariances(matrix, matrix)
        gradient, total_loadings = matrix @ effects.sensitivity, matrix
        events = np.zeros(len(cluster), dtype=np.int64)
        hazard, hazard_covariance, of_frailty, slope = np.zeros((4, len(cluster)))
        if seen.any() and fit.frailty_parameter > 0:
            events[seen] = effects.events[cluster[seen]]
            hazard[seen] = effects.hazard[cluster[seen]]
            terms = fit.family.log_derivative(events[seen], hazard[seen], fit.frailty_parameter)
            # The slope of the log of the frailty's mean in the log of its cluster's hazard.
            slope[seen] = hazard[seen] * terms.by_hazard_twice / terms.by_hazard
            of_frailty[seen] = np.log1p(terms.by_hazard_twice / terms.by_hazard**2)
            by_effect = effects.by_effect[np.maximum(cluster, 0)]
            by_parameter = effects.by_parameter[np.maximum(cluster, 0)]
            hazard_covariance = effects.posterior.covariances(matrix, by_effect)
            hazard_variance = effects.posterior.covariances(by_effect, by_effect)
            through_effects = variance + 2 * slope * hazard_covariance + slope**2 * hazard_variance
            total_loadings = sparse.csr_array(matrix + by_effect.multiply(slope[:, None]))
            gradient += slope[:, None] * (by_effect @ effects.sensitivity)
            gradient[:, fit.submodels[0].positions] += slope[:, None] * by_parameter
            gradient[seen, -1] += terms.by_hazard_and_parameter / terms.by_hazard
        mean = matrix @ effects.mean
        return SummedEffects(
            mean,
            variance,
            events,
            hazard,
            hazard_covariance,
            gradient,
            through_effects,
            of_frailty,
            total_loadings,
        )

    def _moments_with_effects(
        self, summed: SummedEffects, alpha: float, delta_method: DeltaMethod, gradient: Array
    ) -> tuple[Array, Array]:
        """Apply the delta method, with the fitted groups' summed effect as one more parameter.

        A curve's derivative in it is the same as that in the level of the baseline.
        """
        (submodel,), columns = self.fit.submodels, delta_method.columns
        level = np.zeros(len(self.fit.parameters))
        level[submodel.positions] = level_direction(submodel.structure)
        slope = gradient @ level[columns]
        total_gradient = gradient + slope[:, :, None] * summed.gradient[:, None, columns]
        variance, df = delta_method.moments(total_gradient)
        # The effect is normal, so its part of the margin is not to be widened by the t quantile.
        normal_over_t = normal_quantile(alpha) / t_quantile(alpha, df)
        return variance + (normal_over_t * slope) ** 2 * summed.total_variance[:, None], df

    def _limit_factors(
        self, summed: SummedEffects, alpha: float, columns: Array, gradient: Array
    ) -> Array:
        """Return the ``cluster_limits`` of ``RowFrailty``, for rows whose groups are all fitted.

        The shared frailty's quantiles are widened by the uncertainty of everything else.
        """
        fit, z = self.fit, normal_quantile(alpha)
        quantiles = fit.family.at(fit.frailty_parameter).posterior_quantiles(
            summed.events, summed.hazard, fit.frailty_parameter, special.ndtr(z * np.r_[-1, 0, 1])
        )
        lower, median, upper = np.log(np.maximum(quantiles, 1e-300)).T[:, :, None]
        total = gradient + summed.gradient[:, None, columns]
        covariance = fit.covariance + fit.smoothness_covariance
        of_parameters = (total @ covariance[np.ix_(columns, columns)] * total).sum(axis=2)
        margin = z * np.sqrt(
            np.maximum(of_parameters + summed.variance_through_effects[:, None], 0)
        )
        sides = np.array([-np.hypot(median - lower, margin), np.hypot(upper - median, margin)])
        return np.asarray(np.exp(np.minimum(summed.mean[:, None] + median + sides, 500)))
