"""The frailties of a multi-state model: as nodes for its curves, and for each fitted cluster."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.cluster_statistics import fitted_statistics
from lpsfrailty._fit.frailty_distribution import FrailtyDistribution, FrailtyPredictor
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.transitions.average import linked_model, scalars_of
from lpsfrailty._frailty.transitions.integral import Counts, FactorIntegral, FactorNodes
from lpsfrailty._frailty.transitions.nodes import (
    FrailtyNodes,
    independent_nodes,
    linked_nodes,
    node_scores,
)
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._numerics.estimate import LOG, Estimate, stretched_to_contain

_CLUSTERS_AT_ONCE = 64
_LARGEST_FRAILTY = 1e12
"""Stands in for the infinite mean of a positive stable frailty."""


class TransitionPredictor(FrailtyPredictor[LPSFit]):
    """The frailties of all the transitions. What it says of one hazard is of the first."""

    @abstractmethod
    def _nodes(self, scalars: Array, counts: Counts, jacobian: Array) -> FrailtyNodes:
        """Return the nodes given one cluster's counts."""

    @abstractmethod
    def _means_and_quantiles(self, hazard: int, levels: Array) -> tuple[Array, Array]:
        """Return ``means_and_quantiles`` of the factor on one transition's hazard."""

    def population(self, predictors: Predictors, columns: Array) -> FrailtyDistribution:
        raise FormulaError(
            "Who remains at risk of one transition depends on all the others. Use the whole "
            "fit's predict() for curves in the population."
        )

    def nodes_at_one(self) -> FrailtyNodes:
        """Return frailties that are known to be 1."""
        return FrailtyNodes.at_one(len(self.fit.submodels), len(self.fit.parameters))

    def population_nodes(self, scalars: Array | None = None) -> FrailtyNodes:
        """Return the frailties of a new cluster, by default at the estimates of the ``scalars``."""
        if self.fit.design.clusters is None:
            return self.nodes_at_one()
        none = np.zeros((1, len(self.fit.submodels)))
        jacobian = self._jacobians(np.zeros((*none.shape, len(self.fit.parameters))))[0]
        scalars = scalars_of(self.fit) if scalars is None else scalars
        return self._nodes(scalars, Counts(none, none), jacobian).local(slice(none.size, None))

    def cluster_nodes(self, clusters: Array) -> list[FrailtyNodes]:
        """Return the posterior of each cluster's frailties; for -1, the population's."""
        wanted, scalars = np.unique(clusters[clusters >= 0]), scalars_of(self.fit)
        nodes = [
            self._nodes(scalars, counts.take(slice(k, k + 1)), jacobian)
            for counts, jacobians in self._fitted_counts(wanted)
            for k, jacobian in enumerate(jacobians)
        ]
        found = dict(zip(wanted.tolist(), nodes, strict=True))
        if (clusters < 0).any():
            found[-1] = self.population_nodes()
        return [found[cluster] for cluster in clusters.tolist()]

    def _jacobians(self, of_hazards: Array) -> Array:
        """Add the scalars' rows to gradients of shape (clusters, transitions, parameters)."""
        size, n_scalars = len(self.fit.parameters), len(scalars_of(self.fit))
        units = np.eye(n_scalars, size, size - 1 - n_scalars)
        return np.concatenate([of_hazards, np.tile(units, (len(of_hazards), 1, 1))], axis=1)

    def _fitted_counts(self, wanted: Array) -> Iterator[tuple[Counts, Array]]:
        """Yield the counts and the Jacobians of the sorted ``wanted`` clusters, a few at a time."""
        pieces = (fitted_statistics(submodel, wanted) for submodel in self.fit.submodels)
        for statistics in zip(*pieces, strict=True):
            events = np.column_stack([each.events for each in statistics]).astype(float)
            hazards = np.maximum(np.column_stack([each.hazard for each in statistics]), 0)
            for part in chunks(len(events), _CLUSTERS_AT_ONCE):
                gradients = np.stack([each.gradient[part] for each in statistics], axis=1)
                yield Counts(events[part], hazards[part]), self._jacobians(gradients)

    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        return self._means_and_quantiles(0, levels)

    def log_frailties(self, hazard: int, predictors: Predictors, cluster: Array | None) -> Array:
        if cluster is None:
            return np.zeros(len(predictors))
        means = np.minimum(self._means_and_quantiles(hazard, np.zeros(0))[0], _LARGEST_FRAILTY)
        return np.asarray(np.append(np.log(means), 0)[cluster])

    def relative_quantiles(self, rows: slice, levels: Array, hazard: int = 0) -> Array:
        fitted = self.fit.submodels[hazard].design.rows
        if fitted.cluster is None:
            return np.ones((len(fitted.stop[rows]), 1))
        means, quantiles = self._means_and_quantiles(hazard, levels)
        return np.asarray((quantiles / means[:, None])[fitted.cluster[rows]])


class IndependentPredictor(TransitionPredictor):
    """A frailty for each transition, or none. ``parts`` has each transition's separate fit."""

    def __init__(self, fit: LPSFit, parts: Sequence[LPSFit]) -> None:
        super().__init__(fit)
        self._parts = parts

    def _nodes(self, scalars: Array, counts: Counts, jacobian: Array) -> FrailtyNodes:
        return independent_nodes(self.fit.family, scalars, counts, jacobian, self._largest_hazards)

    @cached_property
    def _largest_hazards(self) -> Array:
        """Each transition's largest cumulative hazard in a cluster, at a frailty of 1."""
        passes = (each.hazard.evaluate(each.parameters) for each in self.fit.submodels)
        return np.array([max(state.at_risk.by_cluster.max() for state in each) for each in passes])

    def _means_and_quantiles(self, hazard: int, levels: Array) -> tuple[Array, Array]:
        return self._parts[hazard].frailty.predictor.means_and_quantiles(levels)

    def frailties_in(self, hazard: int, alpha: float) -> Estimate:
        return self._parts[hazard].frailty.predictor.frailties(alpha)


class _LogFrailties(NamedTuple):
    """Posterior summaries of log frailties, each as (clusters, transitions)."""

    mean_frailty: Array
    mean: Array
    deviation: Array
    skewness: Array

    @classmethod
    def of(cls, integral: FactorIntegral, nodes: FactorNodes) -> "_LogFrailties":
        values, weights = nodes.factors @ integral.loadings.matrix.T, nodes.weights[:, None]
        mean = weights @ values
        centred = values - mean
        deviation = np.sqrt(weights @ centred**2)
        skewness = weights @ (centred**2 * centred) / np.maximum(deviation, 1e-50) ** 3
        mean_frailty = weights @ np.exp(np.minimum(values, 300))
        return cls(mean_frailty[:, 0], mean[:, 0], deviation[:, 0], skewness[:, 0])

    def quantiles(self, hazard: int, levels: Array) -> Array:
        """Return those of Pearson's type III distribution, which has these three moments."""
        _, mean, deviation, skewness = (values[:, hazard, None] for values in self)
        skewness = np.copysign(np.maximum(np.abs(skewness), 1e-3), skewness)
        shape = 4 / skewness**2
        gamma = special.gammaincinv(shape, np.where(skewness > 0, levels, 1 - levels))
        return np.asarray(mean + deviation * (gamma - shape) * skewness / 2)


class LinkedPredictor(TransitionPredictor):
    """Correlated or shared frailties. Their limits are taken at the ``averaged_scalars()``."""

    def __init__(self, fit: LPSFit, averaged_scalars: Callable[[LPSFit], Array]) -> None:
        super().__init__(fit)
        self._averaged_scalars = averaged_scalars

    def _nodes(self, scalars: Array, counts: Counts, jacobian: Array) -> FrailtyNodes:
        return linked_nodes(linked_model(self.fit).integral(scalars), counts, jacobian)

    def _all_counts(self) -> Iterator[tuple[Counts, Array]]:
        return self._fitted_counts(np.arange(self.fit.design.rows.n_clusters))

    def _summaries_at(self, scalars: Array) -> _LogFrailties:
        integral = linked_model(self.fit).integral(scalars)
        with self.fit.threads():
            parts = [
                _LogFrailties.of(integral, integral.nodes(counts))
                for counts, _ in self._all_counts()
            ]
        return _LogFrailties(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _summaries(self) -> _LogFrailties:
        return self._summaries_at(scalars_of(self.fit))

    @cached_property
    def _averaged_summaries(self) -> _LogFrailties:
        return self._summaries_at(self._averaged_scalars(self.fit))

    def _means_and_quantiles(self, hazard: int, levels: Array) -> tuple[Array, Array]:
        found = self._summaries
        return found.mean_frailty[:, hazard], np.exp(found.quantiles(hazard, levels))

    @cached_property
    def _through_parameters(self) -> Array:
        """The variance of each posterior mean log frailty, and its df: (2, clusters, hazards)."""
        integral = linked_model(self.fit).integral(scalars_of(self.fit))
        (matrix, first, _), parts = integral.loadings, []
        delta_method = self.fit.uncertainty.delta_method()
        for counts, jacobians in self._all_counts():
            nodes = integral.nodes(counts)
            weighted = nodes.factors * nodes.weights[:, :, None]
            local = matrix @ weighted.transpose(0, 2, 1) @ node_scores(integral, counts, nodes)
            local[:, :, len(matrix) :] += np.einsum("pki,ci->ckp", first, weighted.sum(axis=1))
            parts.append(delta_method.moments(local @ jacobians))
        return np.concatenate(parts, axis=1)

    def frailties_in(self, hazard: int, alpha: float) -> Estimate:
        levels = special.ndtr(normal_quantile(alpha) * np.array([-1, 0, 1]))
        lower, median, upper = self._averaged_summaries.quantiles(hazard, levels).T
        margin = Estimate(median, *self._through_parameters[:, :, hazard]).margin(alpha)
        reach = np.hypot([median - lower, upper - median], margin)
        log_means = np.log(self._summaries.mean_frailty[:, hazard])
        limits = stretched_to_contain(log_means, median + reach * [[-1], [1]])
        return Estimate.from_limits(log_means, limits, alpha, LOG, self.fit.design.clusters)
