"""The Cox model with a gamma frailty, which has its own solver but answers as any fit does."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.separation import Constraint, Separation
from lpsfrailty._cox.fit import CoxEstimate, fit_cox, maximum_of
from lpsfrailty._cox.penalised import PenalisedCox
from lpsfrailty._cox.uncertainty import HazardVariance
from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import DataWarning, check_choice
from lpsfrailty._families import Gamma
from lpsfrailty._fit.fit import Fit, Problem, Submodel
from lpsfrailty._fit.frailty import FittedFrailty, FrailtyParameter
from lpsfrailty._fit.frailty_distribution import FrailtyDistribution, FrailtyPredictor
from lpsfrailty._fit.row_hazards import FittedHazards
from lpsfrailty._fit.uncertainty import Uncertainty
from lpsfrailty._frailty.shared.fitted import SharedVariance
from lpsfrailty._frailty.shared.predictor import closed_form_summaries, population_distribution
from lpsfrailty._models.checks import check_cox
from lpsfrailty._models.fitting import accept, refusing_unidentified
from lpsfrailty._models.misfit_warnings import misfit_warnings
from lpsfrailty._models.problems import convergence_problems
from lpsfrailty._numerics import Array, concat
from lpsfrailty._progress import progress_bar


class CoxSubmodel(Submodel["CoxFit"]):
    """The hazard of a Cox fit, whose baseline is a step function."""

    @cached_property
    def hazard_variance(self) -> HazardVariance:
        """The uncertainty of the baselines, which takes a refit on first use."""
        fit = self.fit
        rows, prior = self.design.rows, self.design.prior
        return HazardVariance(rows, fit.ties, fit.frailty_parameter, fit.sandwich, prior)

    def fitted_hazards(self, chosen: Array | slice, times: Array) -> FittedHazards:
        """Under Efron's rule, d tied events are at risk for about (d + 1) / 2d of their jump."""
        rows, estimate = self.design.rows, self.fit.estimate
        predictors = rows.predictors.take(chosen)
        stop, failed = rows.stop[chosen], rows.event[chosen]
        start = np.full(len(stop), -1.0) if rows.start is None else rows.start[chosen]
        at = np.column_stack([start, stop, stop, np.tile(times, (len(stop), 1))])
        # Complex numbers sort by their real part and then their imaginary part.
        jumps = estimate.stratum + 1j * estimate.times
        n_jumps = jumps.searchsorted(predictors.stratum[:, None] + 1j * at * (1 + 1e-9), "right")
        # Each stratum's jumps are scaled by its largest, so that none is lost in the running sum.
        largest = np.full(rows.n_strata, -np.inf)
        np.maximum.at(largest, estimate.stratum, estimate.log_increments)
        sums = concat(0, np.exp(estimate.log_increments - largest[estimate.stratum]).cumsum())
        values = sums[n_jumps] - sums[estimate.stratum.searchsorted(predictors.stratum), None]
        if self.fit.ties == "efron":
            own = n_jumps[failed, 1]
            n_tied = np.bincount(own, rows.weight[chosen][failed])[own]
            values[failed, 1:3] -= ((sums[own] - sums[own - 1]) * (1 - 1 / n_tied) / 2)[:, None]
        log_risk = self.linear_predictor(predictors) + largest[predictors.stratum]
        return FittedHazards(values * np.exp(log_risk)[:, None])

    def log_cumulative_hazard(
        self, stratum: int, predictors: Predictors, n_jumps: Array
    ) -> tuple[Array, Array]:
        """Return the log cumulative hazard after so many jumps, and its variance: (rows, jumps)."""
        estimate = self.fit.estimate
        first, last = np.searchsorted(estimate.stratum, [stratum, stratum + 1])
        log_baseline = np.logaddexp.accumulate(np.r_[-np.inf, estimate.log_increments[first:last]])
        variance = np.zeros((len(predictors), len(n_jumps)))
        for count in np.unique(n_jumps[n_jumps > 0]):
            of_rows = self.hazard_variance.of_log_cumulative_hazard(
                stratum, slice(first, first + count), predictors.linear
            )
            variance[:, n_jumps == count] = np.maximum(of_rows, 0)[:, None]
        return self.linear_predictor(predictors)[:, None] + log_baseline[n_jumps], variance


class _CoxProfile:
    """The profile likelihood of the variance."""

    def __init__(self, fit: "CoxFit") -> None:
        self.estimate = fit.frailty_parameter
        self._design, self._ties = fit.design, fit.ties
        self._gain = fit.log_likelihood + fit.log_prior - fit.estimate.null_log_likelihood

    @cached_property
    def _model(self) -> PenalisedCox:
        model = PenalisedCox(self._design.rows, self._ties, prior=self._design.prior)
        model.solve(0.0)
        return model

    def at(self, value: float) -> ProfilePoint:
        return self._model.profile(value)

    def likelihood_ratio(self) -> float:
        return max(2 * self._gain, 0.0)


class _CoxVariance(SharedVariance["CoxFit"]):
    """The variance has no standard error, so the search for its limits takes a rough one."""

    @property
    def _search_scale(self) -> float:
        n_clusters = self.fit.design.rows.n_clusters
        return self.standard_error_at_zero + self.value * float(np.sqrt(2 / n_clusters))


class CoxFrailtyPredictor(FrailtyPredictor["CoxFit"]):
    """The gamma frailties of a Cox fit, whose parameters are taken as known."""

    def population(self, predictors: Predictors, columns: Array) -> FrailtyDistribution:
        return population_distribution(self.fit, columns)

    def means_and_quantiles(self, levels: Array) -> tuple[Array, Array]:
        fit = self.fit
        events, hazard = fit.design.rows.cluster_events, fit.estimate.cluster_hazard
        return closed_form_summaries(fit, events, hazard, levels)


class FittedCoxFrailty(FittedFrailty["CoxFit"]):
    """A gamma frailty for each cluster, or none."""

    @cached_property
    def predictor(self) -> CoxFrailtyPredictor:
        return CoxFrailtyPredictor(self.fit)

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter["CoxFit"]]:
        design = self.fit.design
        return {} if design.clusters is None else {design.cluster_name: _CoxVariance(self.fit)}


class CoxFit(Fit):
    """A semiparametric fit. Its parameters are the coefficients, and then the variance."""

    intervals = ("profile",)
    has_smooth_baseline = False

    def __init__(self, design: Design, ties: str, estimate: CoxEstimate) -> None:
        self._design = design
        self.ties = self.estimator = ties
        self.estimate = estimate
        self.family = Gamma()
        self.parameters = np.append(estimate.coefficients, estimate.frailty_parameter)
        self.covariance = np.zeros((len(self.parameters),) * 2)
        self.covariance[:-1, :-1] = estimate.covariance
        self.log_likelihood = estimate.log_likelihood
        self.converged = estimate.converged

    @cached_property
    def submodels(self) -> tuple[CoxSubmodel]:
        coefficients = slice(0, len(self.parameters) - 1)
        submodel = CoxSubmodel(self, "", self._design, coefficients, self.estimate.infinite)
        submodel.shrinkage = self.estimate.shrinkage
        return (submodel,)

    @cached_property
    def frailty(self) -> FittedCoxFrailty:
        return FittedCoxFrailty(self)

    @cached_property
    def uncertainty(self) -> Uncertainty["CoxFit"]:
        return Uncertainty(self)

    @property
    def options(self) -> dict[str, object]:
        return {"method": f"coxfrail, ties={self.ties!r}"}

    def profile(self, name: str) -> _CoxProfile:
        return _CoxProfile(self)

    @cached_property
    def _model(self) -> PenalisedCox:
        return PenalisedCox(self._design.rows, self.ties, prior=self._design.prior)

    def refit_under(
        self, constraint: Constraint, start: Array, frees_infinite: bool
    ) -> tuple[float, Array]:
        on_coefficients = Constraint(constraint.columns[:-1], constraint.values)
        value, parameters = maximum_of(self._model.holding(on_coefficients, start[:-1]))
        return self.log_likelihood + self.log_prior - value, parameters

    def separation_without_prior(self, index: int) -> Separation:
        """A frailty has no bearing on whether the likelihood is monotone, so it is left out."""
        rows = replace(self._design.rows, cluster=None, weights_count_clusters=False)
        found = fit_cox(rows, self.ties)
        if not found.converged:
            raise FloatingPointError("There is no maximum without the prior.")
        return Separation(found.infinite, found.covariance)

    def fitting_problems(self) -> Iterator[Problem]:
        yield from convergence_problems(self.submodels[0])
        yield from ((note, DataWarning) for note in misfit_warnings(self.submodels[0]))


def run_cox(design: Design, ties: str, progress: bool | str, caller: str) -> CoxFit:
    """Check and fit the Cox model, on behalf of ``caller``."""
    check_choice("ties", ties, ("efron", "breslow"))
    check_cox(design, ties, caller)
    with progress_bar(progress, "Fitting"), refusing_unidentified():
        fit = CoxFit(design, ties, fit_cox(design.rows, ties, design.sandwich, design.prior))
    accept(fit, progress)
    return fit
