"""What prediction asks of a frailty model: the distribution of the factor on a row's hazard.

A *conditional* hazard is one at a frailty of 1. Its gradient is in some ``columns`` of the fit's
parameters, which always include those of the frailty model. To save memory, the methods that are
given a conditional hazard may overwrite its gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.cluster_statistics import ClusterStatistics
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.fit import FitT, PartOfFit
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import IDENTITY, LOG, Estimate, stretched_to_contain
from lpsfrailty._numerics.gradient import ValueAndGradient
from lpsfrailty._numerics.tails import t_quantile

if TYPE_CHECKING:
    from lpsfrailty._fit.draws import ParameterDraws
    from lpsfrailty._fit.frailty import FrailtyParameter

_LARGEST_FRAILTY = 1e12
"""Stands in for the infinite mean of a positive stable frailty."""


class FrailtyDistribution(ABC):
    """For each of some rows, the distribution of the factor U on its hazard."""

    @abstractmethod
    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        """Return -log E[exp(-U H)], for conditional cumulative hazards H."""

    @abstractmethod
    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        """Return the log of the mean of U among those who survive these cumulative hazards."""

    @abstractmethod
    def given_survival(self, conditional: ValueAndGradient) -> "FrailtyDistribution":
        """Return the distribution among those who survive a hazard of shape (rows, 1)."""

    def expected_events(self, conditional: ValueAndGradient) -> ValueAndGradient:
        """Return E[U] H, the mean number of events of someone who stays at risk."""
        log_mean = self.log_mean(conditional.zero_for_each_row())
        if np.isinf(log_mean.value).any():
            raise FormulaError(
                "Under the positive stable frailty the population's mean number of events is "
                "infinite. Use another distribution, or pass frailty='cluster' for a fitted "
                "cluster's own curve."
            )
        mean = np.exp(log_mean.value)
        gradient = conditional.gradient + conditional.value[:, :, None] * log_mean.gradient
        return ValueAndGradient(mean * conditional.value, mean[:, :, None] * gradient)


class UnitFrailty(FrailtyDistribution):
    """U = 1."""

    def cumulative_hazard(self, conditional: ValueAndGradient) -> ValueAndGradient:
        return conditional

    def log_mean(self, conditional: ValueAndGradient) -> ValueAndGradient:
        value, gradient = conditional
        return ValueAndGradient(np.zeros_like(value), np.zeros_like(gradient))

    def given_survival(self, conditional: ValueAndGradient) -> FrailtyDistribution:
        return self


@dataclass(frozen=True)
class RowFrailty:
    """The frailty of some rows, and the way to limits for their curves.

    Attributes
    ----------
    distribution : FrailtyDistribution
        What the curves are averaged over.
    moments : callable
        The delta method: from a gradient to a variance and its degrees of freedom.
    cluster_limits : callable, optional
        Present if the limits are for a cluster's own curve, and not for the average over
        ``distribution``. It takes the gradient of the log of a conditional hazard, of shape
        (rows, times, columns). It returns the lower and upper factors, of shape (2, rows, times),
        that turn the estimate of that hazard into limits for U times the hazard.
    """

    distribution: FrailtyDistribution
    moments: Callable[[Array], tuple[Array, Array]]
    cluster_limits: Callable[[Array], Array] | None = None

    def given_survival(self, conditional: ValueAndGradient) -> "RowFrailty":
        """Return the frailty of those who survive a hazard of shape (rows, 1)."""
        return replace(self, distribution=self.distribution.given_survival(conditional))

    def margin(self, gradient: Array, alpha: float) -> Array:
        """Return half the width of an interval, by the delta method."""
        variance, df = self.moments(gradient)
        return t_quantile(alpha, df) * np.sqrt(variance)


class PosteriorFrailties(NamedTuple):
    """The frailties of some rows, given data on their clusters.

    Attributes
    ----------
    category : Array
        0 for a row about whose clusters there are no data, so that it has the population's
        frailty. Other rows may be passed to ``of_rows`` together if their category is the same.
    of_rows : callable
        From the positions of some rows, and a delta method in all the fit's parameters, to the
        frailty of those rows.
    n_terms : int
        The most terms that one value of a curve sums, by which callers bound their memory.
    """

    category: Array
    of_rows: Callable[[Array, DeltaMethod], RowFrailty]
    n_terms: int = 0


class NewClusters(Protocol):
    """The past of some subjects, whose clusters and groups are numbered apart from the fit's."""

    @property
    def rows(self) -> Rows:
        """The rows at risk of the last hazard."""

    @property
    def cluster(self) -> Array:
        """Each subject's cluster."""

    def statistics(self, groups: Array | None = None) -> list[ClusterStatistics]:
        """Return each submodel's sums over the clusters, or over other ``groups`` of the rows."""


class LogFrailtyDraws(NamedTuple):
    """For each of some rows, draws of the summed log frailties of its fitted clusters.

    ``centre`` has a value for each row, and ``deviations`` from it are (rows, draws).
    """

    centre: Array
    deviations: Array


class FrailtyPredictor(PartOfFit[FitT], ABC):
    """The distributions of a fitted model's frailties, as ``fit.frailty.predictor``.

    Those for rows are of the factor on the fit's last hazard, whose event ends survival.
    """

    @abstractmethod
    def population(self, predictors: Predictors, columns: Array) -> FrailtyDistribution:
        """Return the distribution for rows of new clusters."""

    def given_fitted_clusters(
        self, predictors: Predictors, cluster: Array, alpha: float
    ) -> PosteriorFrailties | None:
        """Return the frailties of rows given the fit's data on their clusters.

        A ``cluster`` of -1 is one that the fit has not seen. None means that it has seen none.
        """
        raise FormulaError(
            "This model has no curves for frailty='cluster'. Use frailty='marginal' or "
            "'conditional'."
        )

    def given_history(
        self, statistics: Sequence[ClusterStatistics], cluster: Array, alpha: float
    ) -> PosteriorFrailties:
        """Return the frailties of subjects given new data on their clusters, and no other.

        There are ``statistics`` for each submodel, and ``cluster`` is each subject's place in them.
        """
        raise FormulaError(
            "This model cannot estimate a subject's frailty from their history of events. Use "
            "predict()."
        )

    def given_new_clusters(
        self, history: NewClusters, predictors: Predictors, alpha: float
    ) -> PosteriorFrailties:
        """Return the frailties of a history's subjects, whose covariates will be ``predictors``."""
        return self.given_history(history.statistics(), history.cluster, alpha)

    def draw_log_frailties(
        self, predictors: Predictors, cluster: Array, draws: "ParameterDraws"
    ) -> LogFrailtyDraws:
        """Draw the frailties of rows given the fit's data and each draw of the parameters."""
        raise FormulaError(
            "This model has no draws for frailty='cluster'. predict() gives those curves, with "
            "their limits."
        )

    @abstractmethod
    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        """Return the fitted clusters' posterior mean frailties, and (clusters, levels) quantiles.

        Both take the parameters as known.
        """

    def posterior_means(self) -> Array:
        """Return the mean frailty of each fitted cluster, taking the parameters as known."""
        return self.means_and_quantiles(np.zeros(0))[0]

    def plug_in_frailties(self, alpha: float) -> Estimate:
        """Return each fitted cluster's frailty, with limits that take the parameters as known."""
        z = normal_quantile(alpha)
        means, quantiles = self.means_and_quantiles(special.ndtr(np.array([-z, z])))
        with np.errstate(divide="ignore"):
            log_means, log_limits = np.log(means), np.log(quantiles.T)
        return Estimate.from_limits(log_means, log_limits, alpha, LOG, self.fit.design.clusters)

    def frailties(self, alpha: float) -> Estimate:
        """Return each fitted cluster's frailty, allowing for the parameters where possible."""
        limits = self._frailty_limits(alpha)
        if limits is None:
            return self.plug_in_frailties(alpha)
        with np.errstate(divide="ignore"):
            log_means = np.log(self.posterior_means())
            log_limits = stretched_to_contain(log_means, np.log(limits))
        return Estimate.from_limits(log_means, log_limits, alpha, LOG, self.fit.design.clusters)

    def frailties_in(self, hazard: int, alpha: float) -> Estimate:
        """Return the ``frailties`` of one hazard, if each has its own."""
        return self.frailties(alpha)

    def _frailty_limits(self, alpha: float) -> Array | None:
        """Return (2, clusters) limits that allow for the parameters, if the model has any."""
        return None

    def random_effects(self, variance: "FrailtyParameter[FitT]", alpha: float) -> Estimate:
        """Return each group's effect on the log hazard, for the term with this variance."""
        frailties = self.frailties_in(variance.transitions[0], alpha)
        with np.errstate(divide="ignore"):
            return replace(frailties, scale=IDENTITY, limits=np.log(frailties.band(alpha)[1:]))

    def log_hazard_ratios_in_groups(
        self, reference: Predictors, compared: Predictors, clusters: Array, gradient: Array
    ) -> Estimate:
        """Return the log hazard ratios of pairs of rows, with their groups' random effects.

        ``clusters`` has those of the shared frailty as (2, pairs), or -1. The fixed part of each
        ratio is linear in the parameters, with this ``gradient``. Any offset is left out.
        """
        raise FormulaError("This model has no random slopes.")

    def group_of_rows(self, variance: "FrailtyParameter[FitT]") -> Array:
        """Return the group of each fitted row, in the term with this variance."""
        cluster = self.fit.design.rows.cluster
        assert cluster is not None
        return cluster

    def log_frailties(self, hazard: int, predictors: Predictors, cluster: Array | None) -> Array:
        """Return what the estimated effects of its groups add to each row's log ``hazard``.

        A group that the fit has not seen, numbered -1, adds nothing.
        """
        if cluster is None:
            return np.zeros(len(predictors))
        means = np.minimum(self.posterior_means(), _LARGEST_FRAILTY)
        return np.asarray(np.append(np.log(means), 0)[cluster])

    def group_labels(self, variance: "FrailtyParameter[FitT]") -> pd.Index:
        """Return the labels of the groups of the term with this variance."""
        assert self.fit.design.clusters is not None
        return self.fit.design.clusters

    def held_to_remove(self, variance: "FrailtyParameter[FitT]") -> dict[str, float]:
        """Return the parameters that a refit must hold to be without this variance's term."""
        return {FRAILTY_PARAMETER: 0.0}

    def factors_of_term(self, variance: "FrailtyParameter[FitT]") -> Array:
        """Return the estimated factor on each fitted row's hazard from this variance's term."""
        return np.asarray(self.posterior_means()[self.group_of_rows(variance)])

    def factor_quantiles(self, variance: "FrailtyParameter[FitT]", levels: Array) -> Array:
        """Return quantiles of the factor on the hazard of a new group, in this variance's term."""
        parameter, no_data = self.fit.frailty_parameter, (np.zeros(1, np.int64), np.zeros(1))
        family = self.fit.family.at(parameter)
        return np.asarray(family.posterior_quantiles(*no_data, parameter, levels)[0])

    def relative_quantiles(self, rows: slice, levels: Array, hazard: int = 0) -> Array:
        """Return quantiles of the factor on some rows' ``hazard`` over its mean: (rows, levels).

        Without a frailty there is one column, of ones.
        """
        fitted = self.fit.design.rows
        if fitted.cluster is None:
            return np.ones((len(fitted.stop[rows]), 1))
        means, quantiles = self.means_and_quantiles(levels)
        cluster = fitted.cluster[rows]
        return np.asarray(quantiles[cluster] / means[cluster, None])
