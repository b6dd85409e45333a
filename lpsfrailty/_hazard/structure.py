"""What each entry of the parameter vector means."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._hazard.baseline import Baseline, BaselineCurve
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis
from lpsfrailty._numerics import Array, joined

COMMON = -1
"""In place of a stratum's number, the curve that is common to them all."""
_UNDERFLOW = -750.0


@dataclass(frozen=True, eq=False)
class TimeEffects:
    """Coefficients that change with time: one curve for each column, in ``groups`` by term.

    Each curve is a combination of ``basis(t) @ reduction``. A ``dormant`` effect has one
    parameter for each column, which is only ever 0: it serves a score test.
    """

    basis: TimeBasis
    centre: Array
    groups: tuple[int, ...]
    reduction: Array
    dormant: bool = False

    @property
    def width(self) -> int:
        """The number of parameters of one curve."""
        return int(self.reduction.shape[1])

    def __call__(self, times: Array) -> Array:
        """Evaluate the functions of time, adding a last axis of length ``width``."""
        return self.basis(times) @ self.reduction


@dataclass(frozen=True, eq=False)
class HazardStructure:
    """The log hazard of a row is

        its stratum's own curve + the common curve + centred covariates and smooths + offset
        + centred varying covariates times their curves,

    and the parameters are laid out in that order. The heterogeneity v follows them.
    ``stratum_means`` holds the covariates' means, as (strata, columns), if there are strata.
    """

    baselines: tuple[Baseline, ...]
    centre: Array
    offset_centre: float
    smooths: tuple[CovariateBasis, ...]
    effects: tuple[TimeEffects, ...]
    clock: Clock = field(default_factory=Clock)
    stratum_means: Array | None = None

    @cached_property
    def _slices(self) -> list[slice]:
        sizes = [baseline.own.width for baseline in self.baselines]
        sizes += [self.curve(COMMON).width, len(self.centre)]
        sizes += [len(basis.means) for basis in self.smooths]
        sizes += [effect.width * size for effect in self.effects for size in effect.groups]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @property
    def size(self) -> int:
        """The number of parameters, not counting v."""
        return self._slices[-1].stop

    @property
    def separate(self) -> bool:
        """Whether each stratum has a whole baseline of its own: the paper's, and format 1's."""
        return not self.curve(COMMON).width

    def curve(self, stratum: int) -> BaselineCurve:
        """A stratum's own curve, or the common one."""
        return self.baselines[0].common if stratum == COMMON else self.baselines[stratum].own

    def baseline(self, stratum: int) -> slice:
        """The coefficients of that curve."""
        return self._slices[len(self.baselines) if stratum == COMMON else stratum]

    def steps(self, stratum: int) -> slice:
        """Those of its steps."""
        where = self.baseline(stratum)
        return slice(where.start + self.curve(stratum).n_smooth, where.stop)

    def with_steps(self, steps: dict[int, Array]) -> "HazardStructure":
        """Return the structure with other steps in some curves."""
        curves = {k: replace(self.curve(k), steps=table) for k, table in steps.items()}
        common = curves.get(COMMON, self.curve(COMMON))
        baselines = [
            replace(baseline, own=curves.get(k, baseline.own), common=common)
            if k in curves or COMMON in curves
            else baseline
            for k, baseline in enumerate(self.baselines)
        ]
        return replace(self, baselines=tuple(baselines))

    @property
    def linear(self) -> slice:
        """The regression coefficients."""
        return self._slices[len(self.baselines) + 1]

    @property
    def terms(self) -> list[slice]:
        """The coefficients of each pspline term, and then of each tvc term."""
        return self._slices[len(self.baselines) + 2 :]

    @property
    def static(self) -> slice:
        """The regression and pspline coefficients."""
        last = self._slices[len(self.baselines) + 1 + len(self.smooths)]
        return slice(self.linear.start, last.stop)

    def static_columns(self, predictors: Predictors) -> Array:
        """Return the columns that the ``static`` coefficients multiply."""
        smooths = [basis(predictors.smooth[:, k]) for k, basis in enumerate(self.smooths)]
        linear = predictors.linear - self.centre
        return np.hstack([linear, *smooths]) if smooths else linear

    @cached_property
    def _timed(self) -> list[Array]:
        positions = np.arange(self.size)
        shared = joined(positions[self.baseline(COMMON)], positions[self.static.stop :])
        return [joined(positions[where], shared) for where in self._slices[: len(self.baselines)]]

    def timed(self, stratum: int) -> Array:
        """The positions of the parameters that multiply a function of time in one stratum."""
        return self._timed[stratum]

    def timed_columns(self, stratum: int, times: Array | None = None) -> Array:
        """Evaluate those functions, adding a last axis; by default at the mesh's nodes."""
        baseline = self.baselines[stratum]
        at = baseline.mesh.nodes if times is None else baseline.mesh.sampled(times)
        columns = [baseline.at_nodes if times is None else baseline(at)]
        for effect in self.effects:
            columns += [effect(at)] * len(effect.centre)
        return np.concatenate(columns, axis=-1) if self.effects else columns[0]

    def multipliers(self, varying: Array) -> Array:
        """Return what multiplies each curve: 1 for the baseline, then the centred columns."""
        centre = np.concatenate([np.zeros(0), *(effect.centre for effect in self.effects)])
        return np.hstack([np.ones((len(varying), 1)), varying - centre])

    def effect_sums(self, varying: Array, times: Array, weight: Array) -> Array:
        """Return the weighted sums of the columns that the curves' parameters multiply."""
        sums, factors = [np.zeros(0)], self.multipliers(varying)[:, 1:].T * weight
        for effect in self.effects:
            own, factors = np.split(factors, [len(effect.centre)])
            sums += [effect.basis.sums(times, column) @ effect.reduction for column in own]
        return np.concatenate(sums)

    def curve_of(self, stratum: int) -> Array:
        """For each of the ``timed`` parameters, its column of ``multipliers``."""
        widths = [self.baselines[stratum].width]
        widths += [effect.width for effect in self.effects for _ in effect.centre]
        return np.repeat(np.arange(len(widths)), widths)

    def curves_at_nodes(self, stratum: int, parameters: Array) -> Array:
        """Return the curves that ``multipliers`` multiply, as (segments, nodes, curves)."""
        curve = self.curve_of(stratum)
        chosen = curve[:, None] == np.arange(curve[-1] + 1)
        coefficients = parameters[self.timed(stratum), None] * chosen
        return (self.timed_columns(stratum).swapaxes(0, 1) @ coefficients).swapaxes(0, 1)

    def _steepness(self, stratum: int, parameters: Array, reach: Array) -> Array:
        """Return the most that any row's log hazard changes across each segment's nodes."""
        curves = np.maximum(self.curves_at_nodes(stratum, parameters), _UNDERFLOW).swapaxes(0, 1)
        return (reduce(np.maximum, curves) - reduce(np.minimum, curves)) @ reach

    def refined(self, parameters: Array, varying: Array) -> "HazardStructure":
        """Return the structure with meshes that are fine enough for these parameters."""
        baselines = list(self.baselines)
        reach = np.abs(self.multipliers(varying)).max(axis=0) if self.effects else np.ones(1)
        for k, baseline in enumerate(baselines):
            mesh = baseline.mesh.refined(self._steepness(k, parameters, reach))
            baselines[k] = baseline if mesh is baseline.mesh else replace(baseline, mesh=mesh)
        if all(new is old for new, old in zip(baselines, self.baselines, strict=True)):
            return self
        return replace(self, baselines=tuple(baselines)).refined(parameters, varying)
