"""The functions of time that make up a log baseline hazard."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lpsfrailty._hazard.basis import TimeBasis
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._numerics import Array, joined

FREE_STEP = 10.0
"""The prior standard deviation of a step that the data alone are to decide."""


@dataclass(frozen=True, eq=False)
class BaselineCurve:
    """Splines, or the combinations of them in ``reduction``, and then steps.

    ``steps`` has rows of a start, an end and a prior standard deviation. A step is 1 on
    (start, end], and 0 elsewhere.
    """

    basis: TimeBasis
    reduction: Array | None = None
    steps: Array = field(default_factory=lambda: np.zeros((0, 3)))

    @property
    def n_smooth(self) -> int:
        """The number of columns before the steps."""
        return self.basis.size if self.reduction is None else int(self.reduction.shape[1])

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.n_smooth + len(self.steps)

    def __call__(self, times: Array) -> Array:
        """Evaluate the columns, adding a last axis."""
        if not self.width:
            return np.zeros((*times.shape, 0))
        smooth = self._reduced(self.basis(times))
        return np.concatenate([smooth, self._within(times)], -1) if len(self.steps) else smooth

    def sums(self, times: Array, weight: Array) -> Array:
        """Return the weighted sum of each column at these times."""
        if not self.width:
            return np.zeros(0)
        steps = [weight @ ((times > start) & (times <= end)) for start, end, _ in self.steps]
        return joined(self._reduced(self.basis.sums(times, weight)), steps)

    def _reduced(self, splines: Array) -> Array:
        return splines if self.reduction is None else splines @ self.reduction

    def _within(self, times: Array) -> Array:
        return (times[..., None] > self.steps[:, 0]) & (times[..., None] <= self.steps[:, 1])


@dataclass(frozen=True, eq=False)
class Baseline:
    """One stratum's log hazard per ``unit`` of time: its ``own`` curve plus the ``common`` one.

    Its follow-up runs from ``entry`` to the end of its mesh.
    """

    entry: float
    unit: float
    mesh: Mesh
    own: BaselineCurve
    common: BaselineCurve

    @property
    def origin(self) -> float:
        """The time before which the hazard is 0."""
        return float(self.mesh.edges[0])

    @property
    def end(self) -> float:
        """The end of follow-up."""
        return float(self.mesh.edges[-1])

    @property
    def width(self) -> int:
        """The number of columns, the own ones first."""
        return self.own.width + self.common.width

    def __call__(self, times: Array) -> Array:
        """Evaluate the columns at times that the mesh has ``sampled``, adding a last axis."""
        if not self.own.width:
            return self.common(times)
        return np.concatenate([self.own(times), self.common(times)], axis=-1)

    @cached_property
    def at_nodes(self) -> Array:
        """The columns at the mesh's nodes, as (segments, nodes, columns), but stored by node."""
        return self(self.mesh.nodes.T).swapaxes(0, 1)

    @cached_property
    def _landmarks(self) -> Array:
        ends = [curve.steps[:, :2].ravel() for curve in (self.own, self.common)]
        times = np.concatenate([[self.entry, self.end], self.own.basis.knots(), *ends])
        return np.unique(np.clip(times, self.entry, self.end))

    @cached_property
    def breaks(self) -> Array:
        """Times from entry to the end, between which the hazard is smooth."""
        edges = self.mesh.edges
        kinks = edges if self.mesh.stepped else edges[edges <= self.mesh.flat_until]
        return np.union1d(self._landmarks, kinks[kinks > self.entry])

    def grid(self, start: float, count: int) -> Array:
        """Return times from ``start`` to the end, spaced as the knots and steps are."""
        ranks = np.arange(len(self._landmarks))
        chosen = np.linspace(np.interp(start, self._landmarks, ranks), ranks[-1], count)
        return np.r_[start, np.interp(chosen[1:], ranks, self._landmarks)]
