"""A fit of either kind, with the slower results that are worked out on first use and kept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property

import numpy as np

from lpsfrailty._design.design import Design
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._engines.threads import blas_threads
from lpsfrailty._errors import FormulaError
from lpsfrailty._families import Family
from lpsfrailty._numerics import Array


class Fit(ABC):
    """What the LPS and the Cox model have in common."""

    design: Design
    family: Family
    coefficients: Array
    covariance: Array
    v: float
    log_likelihood: float
    converged: bool
    unbounded: Array

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC and BIC count."""
        return len(self.coefficients) + (self.design.clusters is not None)

    @property
    def v_error(self) -> float:
        """The standard error of v; 0 where there is none."""
        return 0.0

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
                    limits = min(lower, self.v), max(upper, self.v)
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
