"""The record of a Cox fit."""

from dataclasses import dataclass

import numpy as np

from lpsfrailty._design.design import Design
from lpsfrailty._engines.cox.fit import CoxEstimate
from lpsfrailty._engines.cox.penalised import Penalised
from lpsfrailty._engines.profile import Profile
from lpsfrailty._families import Gamma
from lpsfrailty._fit.base import Fit


@dataclass(eq=False)
class CoxFit(Fit):
    """A semiparametric fit."""

    design: Design
    ties: str
    estimate: CoxEstimate

    def __post_init__(self) -> None:
        estimate = self.estimate
        self.family, self.v = Gamma(), estimate.v
        self.coefficients, self.covariance = estimate.coefficients, estimate.covariance
        self.log_likelihood, self.converged = estimate.log_likelihood, estimate.converged
        self.unbounded = estimate.unbounded

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        rows = self.design.rows
        model = Penalised(rows, self.ties)
        model.solve(0.0)
        shift = rows.null_error
        error = shift + self.v * np.sqrt(2 / rows.n_clusters)
        profile = Profile(model.profile, self.v, error, shift, self.family.ceiling)
        return profile.lower(quantile), profile.upper(quantile)

    @property
    def likelihood_ratio(self) -> float:
        return max(2 * (self.log_likelihood - self.estimate.null_log_likelihood), 0.0)
