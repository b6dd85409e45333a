"""A fit of either kind, with the slower results that are worked out on first use and kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._errors import FormulaError
from lpsfrailty._families import Family
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.threads import blas_threads


class Fit(ABC):
    """What the LPS and the Cox model have in common."""

    design: Design
    family: Family
    coefficients: Array
    covariance: Array
    frailty_parameter: float
    log_likelihood: float
    converged: bool
    infinite: Array

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC and BIC count."""
        return len(self.coefficients) + (self.design.clusters is not None)

    @property
    def frailty_parameter_error(self) -> float:
        """The standard error of v; 0 where there is none."""
        return 0.0

    @property
    def sandwich(self) -> Sandwich | None:
        """The units over which the errors are robust; None if they are the model's."""
        return self.design.sandwich

    @property
    def population(self) -> Rows:
        """The rows, with any sampling weights in place of their counts."""
        return self.sandwich.weighted(self.design.rows) if self.sandwich else self.design.rows

    def robust_df(self, matrix: Array) -> tuple[Array, float]:
        """Return the df of each row of ``matrix @ coefficients``, and of all, under a sandwich."""
        return np.full(len(matrix), np.inf), np.inf

    def require_model_errors(self, what: str, remedy: str) -> None:
        """Refuse a test that holds only if the likelihood is right."""
        if self.sandwich:
            raise FormulaError(
                f"{what} has no robust form, so it is not given with cluster(), cov_type='robust' "
                f"or sampling_weights. {remedy}"
            )

    def require_unweighted(self, what: str) -> None:
        """Refuse a figure that would depend on the scale of the sampling weights."""
        if self.sandwich and self.sandwich.sampling is not None:
            raise FormulaError(
                f"{what} cannot be had with sampling_weights, which give no true likelihood. "
                "Compare models by wald_test_terms() or cross_validate()."
            )

    def require_frailty(self, what: str) -> None:
        """Refuse a question about the frailty of a model without one."""
        if self.design.clusters is None:
            raise FormulaError(f"{what} needs a frailty: add frailty(id) to the formula.")

    def threads(self) -> AbstractContextManager[None]:
        """Return the BLAS limit that suits this model's size."""
        return blas_threads(len(self.coefficients))

    @contextmanager
    def refitting(self) -> Iterator[None]:
        """Run further searches, leaving the block early if they meet no finite maximum."""
        failures = FloatingPointError, np.linalg.LinAlgError
        with self.threads(), np.errstate(all="ignore"), suppress(*failures):
            yield

    def score(self, predictors: Predictors) -> Array:
        """Return the log hazard ratio against covariates 0."""
        return predictors.linear @ self.coefficients + predictors.offset

    def limits(self, quantile: float) -> tuple[float, float]:
        """Return the profile limits of v; NaN if there is no maximum to profile from."""
        if quantile not in self._limits:
            limits = np.nan, np.nan
            if self.converged:
                with self.refitting():
                    lower, upper = self._profile_limits(quantile)
                    limits = min(lower, self.frailty_parameter), max(upper, self.frailty_parameter)
            self._limits[quantile] = limits
        return self._limits[quantile]

    @cached_property
    def _limits(self) -> dict[float, tuple[float, float]]:
        return {}

    @abstractmethod
    def _profile_limits(self, quantile: float) -> tuple[float, float]: ...

    @property
    @abstractmethod
    def likelihood_ratio(self) -> float:
        """The statistic against no frailty."""
