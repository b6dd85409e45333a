"""The question that every frailty family answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lpsfrailty._numerics import Array

FLOOR = 1e-6
"""The smallest heterogeneity that is told apart from none."""


class Derivatives(NamedTuple):
    """log E[U^d exp(-s U)], and its derivatives in s and in the heterogeneity v."""

    value: Array
    by_hazard: Array
    by_hazard_twice: Array
    by_parameter: Array
    by_parameter_twice: Array
    by_hazard_and_parameter: Array


class LogDensity(NamedTuple):
    """The density of y = log U, written as exp(constant + tilt * y - kernel(y) / v).

    ``constant`` holds a value and its two derivatives in v; ``kernel`` returns a value
    and its two derivatives in y.
    """

    constant: tuple[float, float, float]
    tilt: float
    kernel: Callable[[Array], tuple[Array, Array, Array]]


class Family(ABC):
    """A frailty distribution, indexed by a heterogeneity v >= 0 where 0 means U = 1.

    In every method ``events`` (integers) and ``hazard`` have shape (clusters,).
    """

    name: str
    """The value of the ``distribution`` option."""
    ceiling: float = 1e3
    """The largest v that a search will try."""
    finite_mean: bool = True
    max_events: float = np.inf
    """The most events in one cluster that can be handled in reasonable time."""

    @property
    def label(self) -> str:
        """The name in running text."""
        return self.name.replace("_", " ").replace("gaussian", "Gaussian")

    @abstractmethod
    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        """Return log((-1)^d L^(d)(s)) for d events and summed cumulative hazard s."""

    @abstractmethod
    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        """Return quantiles of U given each cluster's data, with shape (clusters, levels)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        """Draw frailties."""

    def log_density(self, frailty_parameter: float) -> LogDensity | None:
        """Return the density of log U if it has a closed form; interval censoring needs it."""
        return None

    def variance(self, frailty_parameter: float) -> float:
        """Return Var(U)."""
        return frailty_parameter

    def from_variance(self, variance: float) -> float:
        """Return the v at which Var(U) takes this value."""
        return variance

    def own_parameter(self, frailty_parameter: float) -> dict[str, float]:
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
        if frailty_parameter < FLOOR or frailty_parameter == np.inf:
            return (
                frailty_parameter / 2
                if frailty_parameter < FLOOR
                else self.kendall_tau(self.ceiling)
            )
        log_s = np.arange(-45, 90, 0.2)
        slope = self.log_derivative(
            np.ones(len(log_s), dtype=int), np.exp(log_s), frailty_parameter
        ).value
        integral = 0.2 * np.exp(2 * (log_s + slope)).sum()
        return float(1 - 4 * integral / (1 - self.mass_at_zero(frailty_parameter) ** 2))

    def from_kendall_tau(self, tau: float) -> float:
        """Return the v at which Kendall's tau takes this value."""
        if tau >= (largest := self.kendall_tau(self.ceiling)):
            raise ValueError(
                f"kendall_tau={tau:g} is out of reach: the {self.label} frailty "
                f"stays below {largest:.3g}."
            )
        return float(
            optimize.brentq(
                lambda frailty_parameter: self.kendall_tau(frailty_parameter) - tau, 0, self.ceiling
            )
        )

    def at(self, frailty_parameter: float) -> "Family":
        """Return the family that does the work at v: no frailty when v is 0."""
        return self if frailty_parameter > 0 else NoFrailty()


class NoFrailty(Family):
    """U = 1."""

    name = "none"

    def log_derivative(self, events: Array, hazard: Array, frailty_parameter: float) -> Derivatives:
        zero = np.zeros_like(hazard)
        return Derivatives(-hazard, zero - 1, zero, zero, zero, zero)

    def posterior_quantiles(
        self, events: Array, hazard: Array, frailty_parameter: float, levels: Array
    ) -> Array:
        return np.ones((len(hazard), len(levels)))

    def sample(self, rng: np.random.Generator, size: int, frailty_parameter: float) -> Array:
        return np.ones(size)
