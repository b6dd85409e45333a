"""The log baseline hazard of a stratum, as a linear combination of functions of time.

The functions, or columns, are B-splines, the log of time, and steps. The log of time lets the
hazard behave as a power of time near 0, which no spline can. A step is the indicator of an interval
of time, and is added where a smooth curve does not fit (see "The baseline" in docs/method.md).
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lpsfrailty._hazard.basis import TimeBasis
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._numerics import Array, concat

FREE_STEP_SD = 10.0
"""The prior standard deviation of a step that is all but unpenalised."""


@dataclass(frozen=True)
class LogTime:
    """The column log(t / centre), whose coefficient is a Weibull hazard's shape less 1.

    Up to ``start`` it keeps its value at the positive time ``first``, so that the hazard and its
    integral are finite whatever the coefficient. Like the splines, it is constant after ``end``.
    In the common curve, the coefficient has a normal prior with mean 0 and ``prior_sd``.
    """

    first: float
    start: float
    centre: float
    end: float
    prior_sd: float

    def __call__(self, times: Array) -> Array:
        """Evaluate the column."""
        held = np.where(times > self.start, np.minimum(times, self.end), self.first)
        return np.log(held / self.centre)


@dataclass(frozen=True, eq=False)
class BaselineCurve:
    """The columns of one curve in time: smooth columns, and then steps.

    The smooth columns are the splines of ``basis``, times the matrix ``reduction`` if there is
    one, and then any ``log_time``. Each row of ``steps`` has a step's start, its end and the prior
    standard deviation of its height. A step is 1 on (start, end], and 0 elsewhere.
    """

    basis: TimeBasis
    reduction: Array | None = None
    steps: Array = field(default_factory=lambda: np.zeros((0, 3)))
    log_time: LogTime | None = None

    @cached_property
    def n_splines(self) -> int:
        """The number of columns that are made of splines."""
        return self.basis.size if self.reduction is None else int(self.reduction.shape[1])

    @cached_property
    def n_smooth(self) -> int:
        """The number of smooth columns."""
        return self.n_splines + (self.log_time is not None)

    @cached_property
    def width(self) -> int:
        """The number of columns."""
        return self.n_smooth + len(self.steps)

    def __call__(self, times: Array) -> Array:
        """Evaluate the columns, adding a last axis."""
        if not self.width:
            return np.zeros((*times.shape, 0))
        smooth = self.smooth_columns(times)
        return (
            np.concatenate([smooth, self._step_columns(times)], -1) if len(self.steps) else smooth
        )

    def smooth_columns(self, times: Array) -> Array:
        """Evaluate the smooth columns, adding a last axis."""
        splines = self._reduced(self.basis(times))
        if self.log_time is None:
            return splines
        return np.concatenate([splines, self.log_time(times)[..., None]], -1)

    def weighted_sums(self, times: Array, weight: Array) -> Array:
        """Return the weighted sum of each column at these times."""
        if not self.width:
            return np.zeros(0)
        steps = [weight @ ((times > start) & (times <= end)) for start, end, _ in self.steps]
        log_time = [] if self.log_time is None else [weight @ self.log_time(times)]
        return concat(self._reduced(self.basis.weighted_sums(times, weight)), log_time, steps)

    def _reduced(self, splines: Array) -> Array:
        return splines if self.reduction is None else splines @ self.reduction

    def _step_columns(self, times: Array) -> Array:
        return (times[..., None] > self.steps[:, 0]) & (times[..., None] <= self.steps[:, 1])


@dataclass(frozen=True, eq=False)
class Baseline:
    """One stratum's log baseline hazard: a curve of its own plus the one common to all.

    The hazard is per ``time_scale`` of the user's time, so that the parameters do not depend on
    whether that is in days or years. Follow-up runs from ``entry`` to the end of the ``mesh``.
    """

    entry: float
    time_scale: float
    mesh: Mesh
    stratum_curve: BaselineCurve
    common_curve: BaselineCurve

    @property
    def origin(self) -> float:
        """The time before which the hazard is 0."""
        return float(self.mesh.edges[0])

    @property
    def end(self) -> float:
        """The end of follow-up."""
        return float(self.mesh.edges[-1])

    @cached_property
    def width(self) -> int:
        """The number of columns: those of the stratum's curve, then those of the common curve."""
        return self.stratum_curve.width + self.common_curve.width

    def __call__(self, times: Array) -> Array:
        """Evaluate the columns, adding a last axis, at times from ``Mesh.evaluation_times``."""
        if not self.stratum_curve.width:
            return self.common_curve(times)
        return np.concatenate([self.stratum_curve(times), self.common_curve(times)], axis=-1)

    @cached_property
    def at_nodes(self) -> Array:
        """The columns at the mesh's nodes, as (segments, nodes, columns), but stored by node."""
        return self(self.mesh.nodes.T).swapaxes(0, 1)

    @cached_property
    def _knots_and_step_ends(self) -> Array:
        ends = [curve.steps[:, :2].ravel() for curve in (self.stratum_curve, self.common_curve)]
        times = np.concatenate([[self.entry, self.end], self.stratum_curve.basis.knots(), *ends])
        return np.unique(np.clip(times, self.entry, self.end))

    @cached_property
    def breaks(self) -> Array:
        """The times, from entry to the end of follow-up, between which the hazard is smooth."""
        edges = self.mesh.edges
        kinks = edges if self.mesh.riemann_sum else edges[edges <= self.mesh.flat_until]
        if (log_time := self.common_curve.log_time) is not None:
            # A power of time is smooth only across times that are within a small ratio.
            first_knot = max(self.common_curve.basis.knots()[1], log_time.start)
            n_cuts = math.ceil(math.log(first_knot / log_time.start))
            kinks = concat(kinks, log_time.start * np.exp(np.arange(n_cuts + 1)))
        return np.union1d(
            self._knots_and_step_ends, kinks[(kinks > self.entry) & (kinks <= self.end)]
        )

    def grid(self, start: float, count: int) -> Array:
        """Return ``count`` times from ``start`` to the end, densest where knots and steps are."""
        ranks = np.arange(len(self._knots_and_step_ends))
        chosen = np.linspace(np.interp(start, self._knots_and_step_ends, ranks), ranks[-1], count)
        return np.r_[start, np.interp(chosen[1:], ranks, self._knots_and_step_ends)]
