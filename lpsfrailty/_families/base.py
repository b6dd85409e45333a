"""The interface of a frailty distribution.

A cluster with d events and summed cumulative hazard s (at frailty U = 1) contributes

    E[U^d exp(-s U)] = (-1)^d L^(d)(s)

to the marginal likelihood, where L is the Laplace transform of U. This is the paper's Eq. 3. A
family computes the log of that factor with its derivatives, which is all that a fit needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lpsfrailty._numerics import Array

MIN_FRAILTY_PARAMETER = 1e-6
"""The smallest frailty parameter that is told apart from 0, that is, from no frailty."""


class LogLaplaceDerivatives(NamedTuple):
    """log E[U^d exp(-s U)] for each cluster, with its first and second derivatives.

    ``by_hazard`` is the derivative in the summed cumulative hazard s, and equals minus the
    posterior mean of U; ``by_hazard_twice`` is the posterior variance. ``by_parameter`` is the
    derivative in the frailty parameter.
    """

    value: Array
    by_hazard: Array
    by_hazard_twice: Array
    by_parameter: Array
    by_parameter_twice: Array
    by_hazard_and_parameter: Array


class LogDensity(NamedTuple):
    """The density of y = log U, as exp(constant + tilt * y - kernel(y) / frailty_parameter).

    ``constant`` holds the log normalising constant and its first two derivatives in the frailty
    parameter. ``kernel`` returns its value and its first two derivatives in y.
    """

    constant: tuple[float, float, float]
    tilt: float
    kernel: Callable[[Array], tuple[Array, Array, Array]]


class Family(ABC):
    """A family of frailty distributions with one parameter, the ``frailty_parameter``.

    That parameter is 0 where U = 1, and grows with the heterogeneity between clusters. It is
    Var(U) unless a family says otherwise. In every method, ``events`` (the integers d) and
    ``hazard`` (the summed cumulative hazards s) have shape (clusters,).
    """

    name: str
    """The value of the ``distribution`` option."""
    max_parameter: float = 1e3
    """The largest frailty parameter that a search will try."""
    finite_mean: bool = True
    """Whether E[U] is finite."""
    max_events: float = np.inf
    """The most events in one cluster that can be handled in reasonable time."""

    @property
    def label(self) -> str:
        """The family's name as it is written in a sentence."""
        return self.name.replace("_", " ").replace("gaussian", "Gaussian")

    @abstractmethod
    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        """Return log((-1)^d L^(d)(s)) for d events and summed cumulative hazard s."""

    @abstractmethod
    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        """Return quantiles of U given each cluster's data, as (clusters, probabilities)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        """Draw ``size`` independent frailties."""

    def log_density(self, frailty_parameter: float) -> LogDensity | None:
        """Return the density of log U if it has a closed form; interval censoring needs it."""
        return None

    def variance(self, frailty_parameter: float) -> float:
        """Return Var(U)."""
        return frailty_parameter

    def from_variance(self, variance: float) -> float:
        """Return the frailty parameter at which Var(U) takes this value."""
        return variance

    def conventional_parameter(self, frailty_parameter: float) -> dict[str, float]:
        """Return the parameter by which the literature knows this family, if it has one."""
        return {}

    def mass_at_zero(self, frailty_parameter: float) -> float:
        """Return P(U = 0)."""
        return 0.0

    def kendall_tau(self, frailty_parameter: float) -> float:
        """Return Kendall's tau for two members of a cluster, among pairs that are not tied.

        It is 1 - 4 * integral of s L'(s)^2 ds / (1 - P(U = 0)^2), here by the trapezoid
        rule in log s.
        """
        if frailty_parameter < MIN_FRAILTY_PARAMETER:
            return frailty_parameter / 2
        if frailty_parameter == np.inf:
            return self.kendall_tau(self.max_parameter)
        step = 0.2
        log_s = np.arange(-45, 90, step)
        one_event = np.ones(len(log_s), dtype=int)
        log_slope = self.log_derivative(one_event, np.exp(log_s), frailty_parameter).value
        integral = step * np.exp(2 * (log_s + log_slope)).sum()
        return float(1 - 4 * integral / (1 - self.mass_at_zero(frailty_parameter) ** 2))

    def from_kendall_tau(self, tau: float) -> float:
        """Return the frailty parameter at which Kendall's tau takes this value."""
        if tau >= (largest := self.kendall_tau(self.max_parameter)):
            raise ValueError(
                f"kendall_tau={tau:g} is out of reach: under the {self.label} frailty, Kendall's "
                f"tau stays below {largest:.3g}. Give a smaller value, or choose another "
                "distribution."
            )
        return float(
            optimize.brentq(lambda trial: self.kendall_tau(trial) - tau, 0, self.max_parameter)
        )

    def at(self, frailty_parameter: float) -> "Family":
        """Return this family, or ``NoFrailty`` if the parameter is 0, where its formulas fail."""
        return self if frailty_parameter > 0 else NoFrailty()


class NoFrailty(Family):
    """The degenerate frailty U = 1, under which rows are independent."""

    name = "none"

    def log_derivative(
        self, events: Array, hazard: Array, frailty_parameter: float
    ) -> LogLaplaceDerivatives:
        zero = np.zeros_like(hazard)
        return LogLaplaceDerivatives(-hazard, zero - 1, zero, zero, zero, zero)

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, probabilities: Array
    ) -> Array:
        return np.ones((len(hazard), len(probabilities)))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return np.ones(size)
