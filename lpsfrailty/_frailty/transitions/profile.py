"""The profile likelihood of a variance, a correlation or a power of linked frailties."""

from dataclasses import replace

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective
from lpsfrailty._core.profile_limits import ProfilePoint
from lpsfrailty._core.refit import Profiler
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.transitions.average import linked_model, scalars_of
from lpsfrailty._frailty.transitions.loadings import Loadings
from lpsfrailty._numerics import Array, concat

LARGEST_VARIANCE = 40.0
"""The integrals lose precision beyond this, so an upper limit that is larger counts as infinite."""
_HIGHER = 0.01
"""A gain over the estimates that is more than a refit's own error."""


class LoadingProfile:
    """The profile of the first scalar of some ``loadings``, whose peak is at ``estimate``."""

    def __init__(self, fit: LPSFit, loadings: Loadings) -> None:
        fitted, objective, point = linked_model(fit), fit.objective, fit.point
        log_lambda = fit.posterior.log_lambda
        precision = objective.prior.precision(log_lambda)
        step = objective.step(point, precision, 0.0, free=False)
        if step is None:
            raise FloatingPointError("The estimates are not at a maximum.")
        self._peak = Mode(point, step, log_lambda, point.penalised(precision), True)
        self._loadings, self._names = loadings, [scalar.name for scalar in fitted.scalars]
        likelihood = Likelihood(list(fit.likelihood.hazards), fitted.with_loadings(loadings))
        self._objective = replace(objective, likelihood=likelihood)
        self._scalars = loadings.scalars_of(fitted.loadings.slopes(scalars_of(fit)))
        self._interior = self._profiler(self._objective, self._scalars)
        self._at_ends: dict[float, ProfilePoint] = {}
        self._runaways: list[float] = []
        self.estimate = self._interior.estimate

    def _profiler(self, objective: Objective, scalars: Array) -> Profiler:
        """Return a profiler whose first refit starts from the fitted hazards and these scalars."""
        point, step = self._peak.point, self._peak.step
        x = concat(point.x[: objective.n_hazard_coordinates], scalars)
        start = self._peak._replace(point=point._replace(x=x), step=step._replace(x=x))
        return Profiler(objective, start, self._names[0])

    def at(self, value: float) -> ProfilePoint:
        """Return the profile at a value, or raise FloatingPointError if it has no maximum.

        Where the data say little, a refit may climb past the estimates, toward variances too large
        for the quadrature. That counts as no worse than the estimates, and so rules out nothing.
        If it has gone beyond those variances, nor does any value further out.
        """
        if any((value - each) * (each - self.estimate) > 0 for each in self._runaways):
            return ProfilePoint(self._peak.value, 0.0)
        point = self._refitted(value)
        if point.value > self._peak.value + _HIGHER:
            return point._replace(value=self._peak.value, slope=0.0)
        return point

    def _refitted(self, value: float) -> ProfilePoint:
        found = self._loadings.at_degenerate_end(concat(value, self._scalars[1:]))
        if found is None:
            mode = self._interior.mode(value)
            scalars = mode.point.x[self._objective.n_hazard_coordinates :]
            is_beyond = self._loadings.covariance(scalars).max() > LARGEST_VARIANCE
            if is_beyond and mode.value > self._peak.value + _HIGHER:
                self._runaways.append(value)
            return self._interior.at(value)
        scalars, redundant = found
        end = float(scalars[0])
        if end not in self._at_ends:
            held = self._objective.fixing({self._names[k]: 0.0 for k in redundant})
            self._at_ends[end] = self._profiler(held, scalars).at(end)._replace(slope=0.0)
        return self._at_ends[end]

    def likelihood_ratio(self) -> float:
        """Return twice the fall of the penalised log-likelihood from the estimate to 0."""
        return max(2 * (self._peak.value - self.at(0.0).value), 0.0)
