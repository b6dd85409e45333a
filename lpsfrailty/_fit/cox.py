"""The record of a Cox fit."""

from dataclasses import dataclass

import numpy as np

from lpsfrailty._core.profile_limits import ProfileSearch
from lpsfrailty._cox.fit import CoxEstimate
from lpsfrailty._cox.penalised import Penalised
from lpsfrailty._data.design import Design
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
        self.family, self.frailty_parameter = Gamma(), estimate.frailty_parameter
        self.coefficients, self.covariance = estimate.coefficients, estimate.covariance
        self.log_likelihood, self.converged = estimate.log_likelihood, estimate.converged
        self.infinite = estimate.infinite

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        rows = self.design.rows
        model = Penalised(rows, self.ties)
        model.solve(0.0)
        shift = rows.null_standard_error
        error = shift + self.frailty_parameter * np.sqrt(2 / rows.n_clusters)
        profile = ProfileSearch(
            model.profile, self.frailty_parameter, error, shift, self.family.ceiling
        )
        return profile.lower(quantile), profile.upper(quantile)

    @property
    def likelihood_ratio(self) -> float:
        return max(2 * (self.log_likelihood - self.estimate.null_log_likelihood), 0.0)
