"""Frailties over time, and the event times of a Weibull hazard that they multiply."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._errors import check_number
from lpsfrailty._families import Family
from lpsfrailty._numerics import Array

_STEPS_PER_HALF_LIFE = 32
"""The frailty is held for one step, so a correlation is wrong by at most 2%, and by 0.004% on
average over where in their steps the two times lie."""
_MAX_STEPS = 200_000


class Weibull(NamedTuple):
    """A baseline whose cumulative hazard is ``(t / scale) ** shape``."""

    shape: float
    scale: float

    def cumulative(self, time: Array | float) -> Array:
        """Return the cumulative hazard."""
        return np.asarray((time / self.scale) ** self.shape)

    def time_after(self, start: Array | float, further_hazard: Array) -> Array:
        """Return the time by which this much more baseline hazard has accrued than at ``start``."""
        with np.errstate(over="ignore"):
            total = self.cumulative(start) + further_hazard
            return np.asarray(self.scale * total ** (1 / self.shape))


class Frailties:
    """Each cluster's current frailty, in ``values``.

    With a half-life, the log frailty is a stationary Ornstein-Uhlenbeck process whose variance is
    the lognormal family's parameter. It is drawn exactly at short steps.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        family: Family,
        frailty_parameter: float,
        n_clusters: int,
        half_life: float | None,
    ) -> None:
        self.values = family.at(frailty_parameter).sample(rng, n_clusters, frailty_parameter)
        self._rng = rng
        self._log_variance = frailty_parameter
        self._step = math.inf
        if half_life is not None and half_life != math.inf:
            self._step = check_number("half_life", half_life, 0) / _STEPS_PER_HALF_LIFE

    def steps(self) -> Iterator[tuple[float, float]]:
        """Yield the start and end of each step, for as long as the caller asks."""
        yield 0.0, self._step
        for count in range(1, _MAX_STEPS):
            yield count * self._step, (count + 1) * self._step
        raise ValueError(
            f"Follow-up lasts over {_MAX_STEPS // _STEPS_PER_HALF_LIFE:,} half-lives, which is too "
            "long to simulate. half_life is in the unit of the times: raise it, or lower scale."
        )

    def advance(self, clusters: Array) -> None:
        """Move these clusters' frailties on by one step."""
        persistence = 0.5 ** (1 / _STEPS_PER_HALF_LIFE)
        mean = -self._log_variance / 2
        spread = math.sqrt(self._log_variance * (1 - persistence**2))
        deviation = persistence * (np.log(self.values[clusters]) - mean)
        innovation = spread * self._rng.standard_normal(len(clusters))
        self.values[clusters] = np.exp(mean + deviation + innovation)


class FirstEvents:
    """The times of events that happen once: when a cumulative hazard reaches a unit exponential.

    ``times`` is infinite for those whose event has not come yet.
    """

    def __init__(self, rng: np.random.Generator, baseline: Weibull, n_subjects: int) -> None:
        self.times = np.full(n_subjects, np.inf)
        self._baseline = baseline
        self._hazard_left = rng.exponential(size=n_subjects)

    def run(self, subjects: Array, relative_hazard: Array, start: float, end: float) -> Array:
        """Follow some subjects from ``start`` to ``end``, and return those still event-free."""
        with np.errstate(divide="ignore", over="ignore"):
            times = self._baseline.time_after(start, self._hazard_left[subjects] / relative_hazard)
        over = times <= end
        self.times[subjects[over]] = times[over]
        accrued = self._baseline.cumulative(end) - self._baseline.cumulative(start)
        self._hazard_left[subjects[~over]] -= relative_hazard[~over] * accrued
        return np.asarray(subjects[~over])
