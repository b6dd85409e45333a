"""The integral over a frailty U that multiplies one hazard, and as U^a another.

With d recurrences, e deaths and cumulative hazards R and M, a subject contributes
E[U^(d + a e) exp(-U R - U^a M)]. The integrand is log-concave and smooth in y = log U, so the
trapezoid rule between the points where it vanishes converges geometrically.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array, chunks, groups_of

RECURRENT, TERMINAL, POWER, V = range(4)
"""The order of the derivatives: in R, M, a and the heterogeneity v."""
_DEPTH = 27.0  # the fall of the log integrand at which it is cut
_WIDEST_STEP, _STEP_IN_ERRORS = 0.45, 0.65
_SIZES = np.array([24, 32, 44, 64, 90, 128, 180, 256, 512, 1024, 2048])
_CACHE = 1 << 14


class EventCounts(NamedTuple):
    """What is known of some subjects: d, e, R and M, each with shape (subjects,)."""

    recurrences: Array
    deaths: Array
    recurrent: Array
    terminal: Array

    def take(self, chosen: Array | slice) -> "EventCounts":
        """Select subjects."""
        return EventCounts(*(values[chosen] for values in self))

    @classmethod
    def of_survivors(cls, terminal: Array) -> "EventCounts":
        """Return the record of subjects who are only known to have survived this hazard."""
        none = np.zeros(len(terminal))
        return cls(none, none, none, terminal)


class Nodes(NamedTuple):
    """Frailties on a grid, given a record. Arrays end in the axes (subjects, nodes).

    ``scores`` holds the log integrand's four derivatives, and ``log_integral`` is by subject.
    """

    log_frailty: Array
    weights: Array
    scores: Array
    log_integral: Array


class Terms(NamedTuple):
    """The log integrals, with (subjects, 4) first and (subjects, 4, 4) second derivatives."""

    value: Array
    gradient: Array
    hessian: Array


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, 300))


class PowerIntegral:
    """The integral at one power and heterogeneity."""

    def __init__(self, family: Family, frailty_parameter: float, power: float) -> None:
        self._v, self._power = frailty_parameter, power
        self._density = family.log_density(frailty_parameter) if frailty_parameter > 0 else None

    def terms(self, record: EventCounts) -> Terms:
        """Return the log integrals and their derivatives.

        The Hessian of the log of an integral is the posterior mean of the integrand's log
        Hessian plus the posterior covariance of its scores.
        """
        count = len(record.deaths)
        found = Terms(np.empty(count), np.empty((count, 4)), np.empty((count, 4, 4)))
        for chosen, (y, weights, scores, value) in self.groups(record):
            mean = np.einsum("kcq,cq->ck", scores, weights)
            tilted = weights * scores[TERMINAL] * y
            scores -= mean.T[:, :, None]
            hessian = (scores * weights).transpose(1, 0, 2) @ scores.transpose(1, 2, 0)
            hessian[:, TERMINAL, POWER] += tilted.sum(axis=1)
            hessian[:, POWER, TERMINAL] = hessian[:, TERMINAL, POWER]
            hessian[:, POWER, POWER] += record.terminal[chosen] * np.einsum("cq,cq->c", tilted, y)
            if self._density is not None:
                _, first, second = self._density.constant
                hessian[:, V, V] += second - 2 * (mean[:, V] - first) / self._v
            found.value[chosen], found.gradient[chosen] = value, mean
            found.hessian[chosen] = hessian
        return found

    def groups(self, record: EventCounts, least: int = 0) -> Iterator[tuple[Array, Nodes]]:
        """Yield subjects who need equally many nodes, at least ``least``, with those nodes."""
        everyone = np.arange(len(record.deaths))
        for block in chunks(len(everyone), _CACHE):
            own = record.take(block)
            if self._density is None:
                yield everyone[block], self._nodes(own, np.zeros((len(own.deaths), 1)), 0.0)
                continue
            (low, high), step = self._range(own)
            needed = np.maximum(np.nan_to_num((high - low) / step + 1), least)
            for k, members in groups_of(np.searchsorted(_SIZES[:-1], needed)):
                size, places = int(_SIZES[k]), np.arange(len(low))[members]
                for part in chunks(len(places), _CACHE // size):
                    at = places[part]
                    spacing = (high[at] - low[at]) / (size - 1)
                    y = low[at, None] + spacing[:, None] * np.arange(size)
                    yield everyone[block][at], self._nodes(own.take(at), y, np.log(spacing))

    def _nodes(self, record: EventCounts, y: Array, log_step: Array | float) -> Nodes:
        recurrences, deaths, recurrent, terminal = (values[:, None] for values in record)
        scores = np.zeros((4, *y.shape))
        scores[RECURRENT], scores[TERMINAL] = -_exp(y), -_exp(self._power * y)
        dying, slope = terminal * scores[TERMINAL], recurrences + self._power * deaths
        scores[POWER] = y * (deaths + dying)
        log_terms = recurrent * scores[RECURRENT] + dying
        if self._density is not None:
            constant, tilt, kernel = self._density
            scaled = kernel(y)[0] / self._v
            log_terms += (slope + tilt) * y - scaled
            scores[V], log_step = constant[1] + scaled / self._v, log_step + constant[0]
        peak = log_terms.max(axis=1)
        weights = np.exp(log_terms - peak[:, None])
        total = weights.sum(axis=1)
        return Nodes(y, weights / total[:, None], scores, peak + np.log(total) + log_step)

    def _shape(self, record: EventCounts, y: Array) -> tuple[Array, Array, Array]:
        """Return the log integrand but for a constant, its slope, and minus its curvature."""
        assert self._density is not None
        power, kernel = self._power, self._density.kernel(np.minimum(y, 300))
        slope = record.recurrences + power * record.deaths + self._density.tilt
        recurring, dying = record.recurrent * _exp(y), record.terminal * _exp(power * y)
        return (
            slope * y - recurring - dying - kernel[0] / self._v,
            slope - recurring - power * dying - kernel[1] / self._v,
            recurring + power**2 * dying + kernel[2] / self._v,
        )

    def _range(self, record: EventCounts) -> tuple[Array, Array]:
        """Return where the integrand vanishes, as (2, subjects), and the widest safe step."""
        frailty_parameter, steepness = self._v, max(abs(self._power), 1)
        mode = np.log(
            (1 + frailty_parameter * record.recurrences)
            / (1 + frailty_parameter * record.recurrent)
        )
        for iteration in range(80):
            peak, slope, curvature = self._shape(record, mode)
            if not np.any(slope**2 > 1e-3 * curvature):
                break
            longest = 2 * 0.96**iteration
            mode += np.clip(slope / curvature, -longest, longest)
        # The derivatives in a small v are differences of large terms, and need more digits.
        depth, error = _DEPTH - 1.2 * min(np.log(frailty_parameter), 0), curvature**-0.5
        side = np.array([[-1.0], [1.0]])
        reach = np.tile(np.minimum(np.sqrt(2 * depth) * error, 6), (2, 1))
        for _ in range(20):  # Newton's method on the log of the fall, which a wall makes linear
            value, slope, _ = self._shape(record, mode + side * reach)
            fall = np.maximum(peak - value, 1e-9)
            gap = np.log(depth / fall)
            change = gap * fall / np.maximum(-side * slope, 1e-9)
            reach = np.clip(reach + change, reach / 4, 3 * reach)
            if not np.any(np.abs(gap) > 0.1):
                break
        return mode + side * reach, np.minimum(_WIDEST_STEP / steepness, _STEP_IN_ERRORS * error)
