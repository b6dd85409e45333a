"""The joint model's integral over a frailty U, which multiplies one hazard, and as U^a another.

With d recurrences, e deaths, cumulative hazards R (recurrent) and M (terminal) and the power a,
a subject contributes E[U^(d + a e) exp(-U R - U^a M)]. The integrand is log-concave and smooth
in y = log U, so the trapezoid rule between the points where it vanishes converges geometrically.
Newton's method finds the mode, and then those two points. A long left tail is smooth on an ever
wider scale, so the likelihood's nodes spread out along it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._families import Family
from lpsfrailty._numerics import Array, chunks, groups_of

RECURRENT, TERMINAL, POWER, FRAILTY_PARAMETER = range(4)
"""The order of the derivatives: in R, M, a and the frailty parameter."""
_LOG_CUTOFF = 27.0
"""The fall from its peak at which the log integrand is cut."""
_MAX_STEP = 0.45
"""The widest spacing of the nodes, in log U and in log U^a."""
_MAX_STEP_IN_SD = 0.65
"""The widest spacing of the nodes, in posterior standard deviations."""
_STRETCH_IN_STEPS = 5.0
"""Along a stretched tail, the spacing grows by a factor of e over this many nodes."""
_LEAST_STRETCHED_PARAMETER = 0.1
"""A smaller frailty parameter has no long tail, and its derivatives need every digit."""
_GRID_SIZES = np.array([24, 32, 44, 64, 90, 128, 180, 256, 512, 1024, 2048])
"""The numbers of nodes on offer. Subjects with the same number are computed together."""
_CHUNK_SIZE = 1 << 14
"""The number of array entries worked on at once, so that they stay in the processor's cache."""


class EventCounts(NamedTuple):
    """The sufficient statistics d, e, R and M of some subjects, each with shape (subjects,)."""

    recurrences: Array
    deaths: Array
    recurrent: Array
    terminal: Array

    def take(self, chosen: Array | slice) -> "EventCounts":
        """Select subjects."""
        return EventCounts(*(values[chosen] for values in self))

    @classmethod
    def of_survivors(cls, terminal: Array) -> "EventCounts":
        """Return the counts of subjects only known to have survived this terminal hazard."""
        zeros = np.zeros(len(terminal))
        return cls(zeros, zeros, zeros, terminal)


class GridPosterior(NamedTuple):
    """The posterior of some subjects' frailties on a grid; arrays end in (subjects, nodes).

    ``scores`` holds the log integrand's four derivatives. ``log_integral`` has shape
    (subjects,).
    """

    log_frailty: Array
    weights: Array
    scores: Array
    log_integral: Array


class LogIntegrals(NamedTuple):
    """The log integrals, with (subjects, 4) first and (subjects, 4, 4) second derivatives."""

    value: Array
    gradient: Array
    hessian: Array


class _TailTransform(NamedTuple):
    """The change of variable y = t - scale exp((knee - t) / scale), for each subject."""

    knee: Array
    scale: Array

    def inverse(self, y: Array) -> Array:
        """Return t, for a y whose last axis is the subjects."""
        omega = special.wrightomega((self.knee - y) / self.scale)
        return np.asarray(y + self.scale * omega)

    def at(self, t: Array, subjects: Array) -> tuple[Array, Array]:
        """Return y and its derivative, for some subjects' t of shape (subjects, nodes)."""
        scale = self.scale[subjects, None]
        growth = np.exp((self.knee[subjects, None] - t) / scale)
        return t - scale * growth, 1 + growth


def _capped_exp(values: Array) -> Array:
    return np.exp(np.minimum(values, 300))


class PowerIntegral:
    """The integral at one value of the frailty parameter and of the power."""

    def __init__(self, family: Family, frailty_parameter: float, power: float) -> None:
        self._frailty_parameter = frailty_parameter
        self._power = power
        self._density = family.log_density(frailty_parameter) if frailty_parameter > 0 else None

    def log_integrals(self, counts: EventCounts) -> LogIntegrals:
        """Return the log integrals and their derivatives.

        By Louis's identity, the Hessian is the posterior mean of the log integrand's Hessian
        plus the posterior covariance of its scores.
        """
        n_subjects = len(counts.deaths)
        terms = LogIntegrals(
            np.empty(n_subjects), np.empty((n_subjects, 4)), np.empty((n_subjects, 4, 4))
        )
        for chosen, (y, weights, scores, value) in self.posteriors(counts, evenly=False):
            mean_score = np.einsum("kcq,cq->ck", scores, weights)
            mixed_derivative = weights * scores[TERMINAL] * y
            scores -= mean_score.T[:, :, None]
            hessian = (scores * weights).transpose(1, 0, 2) @ scores.transpose(1, 2, 0)
            hessian[:, TERMINAL, POWER] += mixed_derivative.sum(axis=1)
            hessian[:, POWER, TERMINAL] = hessian[:, TERMINAL, POWER]
            by_power_twice = np.einsum("cq,cq->c", mixed_derivative, y)
            hessian[:, POWER, POWER] += counts.terminal[chosen] * by_power_twice
            if self._density is not None:
                _, constant_slope, constant_curvature = self._density.constant
                hessian[:, FRAILTY_PARAMETER, FRAILTY_PARAMETER] += (
                    constant_curvature
                    - 2
                    * (mean_score[:, FRAILTY_PARAMETER] - constant_slope)
                    / self._frailty_parameter
                )
            terms.value[chosen] = value
            terms.gradient[chosen] = mean_score
            terms.hessian[chosen] = hessian
        return terms

    def posteriors(
        self, counts: EventCounts, least: int = 0, *, evenly: bool = True
    ) -> Iterator[tuple[Array, GridPosterior]]:
        """Yield the positions of subjects who need equally many nodes, with their posteriors.

        Each has at least ``least`` nodes, unless there is no frailty. Without ``evenly`` they may
        spread out to the left.
        """
        stretched = not evenly and self._frailty_parameter > _LEAST_STRETCHED_PARAMETER
        subjects = np.arange(len(counts.deaths))
        for block in chunks(len(subjects), _CHUNK_SIZE):
            in_block = counts.take(block)
            if self._density is None:
                no_frailty = np.zeros((len(in_block.deaths), 1))
                yield (subjects[block], self._nodes(in_block, no_frailty, 0.0))
                continue
            mode, ends, step = self._grid_limits(in_block)
            transform = self._tail_transform(mode, ends[0], step) if stretched else None
            low, high = transform.inverse(ends) if transform else ends
            needed = np.maximum(np.nan_to_num((high - low) / step + 1), least)
            for k, members in groups_of(np.searchsorted(_GRID_SIZES[:-1], needed)):
                size = int(_GRID_SIZES[k])
                positions = np.arange(len(low))[members]
                for chunk in chunks(len(positions), _CHUNK_SIZE // size):
                    chosen = positions[chunk]
                    spacing = (high[chosen] - low[chosen]) / (size - 1)
                    y = low[chosen, None] + spacing[:, None] * np.arange(size)
                    y, widths = transform.at(y, chosen) if transform else (y, 1.0)
                    nodes = self._nodes(in_block.take(chosen), y, np.log(spacing), widths)
                    yield (subjects[block][chosen], nodes)

    def _tail_transform(self, mode: Array, low: Array, step: Array) -> _TailTransform:
        """Stretch each tail from a little below its mode, unless a negative power cuts it off."""
        scale = _STRETCH_IN_STEPS * step
        cut_off = self._power * (low - mode) > 1
        return _TailTransform(np.where(cut_off, low - 30 * scale, mode - 3 * scale), scale)

    def _nodes(
        self, counts: EventCounts, y: Array, log_step: Array | float, widths: Array | float = 1.0
    ) -> GridPosterior:
        """Return the posterior on the grid ``y``, whose spacing is ``widths * exp(log_step)``."""
        recurrences, deaths, recurrent, terminal = (values[:, None] for values in counts)
        scores = np.zeros((4, *y.shape))
        scores[RECURRENT] = -_capped_exp(y)
        scores[TERMINAL] = -_capped_exp(self._power * y)
        terminal_term = terminal * scores[TERMINAL]
        exponent = recurrences + self._power * deaths
        scores[POWER] = y * (deaths + terminal_term)
        log_terms = recurrent * scores[RECURRENT] + terminal_term
        if self._density is not None:
            constant, tilt, kernel = self._density
            scaled_kernel = kernel(y)[0] / self._frailty_parameter
            log_terms += (exponent + tilt) * y - scaled_kernel
            scores[FRAILTY_PARAMETER] = constant[1] + scaled_kernel / self._frailty_parameter
            log_step = log_step + constant[0]
        peak = log_terms.max(axis=1)
        weights = np.exp(log_terms - peak[:, None]) * widths
        total = weights.sum(axis=1)
        return GridPosterior(y, weights / total[:, None], scores, peak + np.log(total) + log_step)

    def _log_integrand(self, counts: EventCounts, y: Array) -> tuple[Array, Array, Array]:
        """Return the log integrand up to a constant, its slope, and minus its second derivative."""
        assert self._density is not None
        power = self._power
        kernel = self._density.kernel(np.minimum(y, 300))
        exponent = counts.recurrences + power * counts.deaths + self._density.tilt
        recurrent_term = counts.recurrent * _capped_exp(y)
        terminal_term = counts.terminal * _capped_exp(power * y)
        return (
            exponent * y - recurrent_term - terminal_term - kernel[0] / self._frailty_parameter,
            exponent - recurrent_term - power * terminal_term - kernel[1] / self._frailty_parameter,
            recurrent_term + power**2 * terminal_term + kernel[2] / self._frailty_parameter,
        )

    def _grid_limits(self, counts: EventCounts) -> tuple[Array, Array, Array]:
        """Return the mode, the grid's ends as (2, subjects), and the widest accurate spacing."""
        frailty_parameter = self._frailty_parameter
        steepness = max(abs(self._power), 1)
        mode = np.log(
            (1 + frailty_parameter * counts.recurrences)
            / (1 + frailty_parameter * counts.recurrent)
        )
        for iteration in range(80):
            peak, slope, curvature = self._log_integrand(counts, mode)
            if not np.any(slope**2 > 1e-3 * curvature):
                break
            # A large variance and a small negative power can put the mode very far out.
            max_step = 2 * max(frailty_parameter, 1) ** 0.5 * 0.96**iteration
            mode += np.clip(slope / curvature, -max_step, max_step)
        # Derivatives in a small frailty parameter are differences of large terms: keep more digits.
        depth = _LOG_CUTOFF - 1.2 * min(np.log(frailty_parameter), 0)
        sd = curvature**-0.5
        side = np.array([[-1.0], [1.0]])
        reach = np.tile(np.minimum(np.sqrt(2 * depth) * sd, 6), (2, 1))
        # Newton's method on the log of the fall from the peak, which is linear in a steep tail.
        for _ in range(20):
            value, slope, _ = self._log_integrand(counts, mode + side * reach)
            fall = np.maximum(peak - value, 1e-9)
            log_ratio = np.log(depth / fall)
            change = log_ratio * fall / np.maximum(-side * slope, 1e-9)
            reach = np.clip(reach + change, reach / 4, 3 * reach)
            if not np.any(np.abs(log_ratio) > 0.1):
                break
        return mode, mode + side * reach, np.minimum(_MAX_STEP / steepness, _MAX_STEP_IN_SD * sd)
