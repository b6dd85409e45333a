"""The terms of one log hazard, and the positions of their coefficients among its parameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._hazard.baseline import Baseline, BaselineCurve
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis
from lpsfrailty._numerics import Array, concat

COMMON = -1
"""Stands in place of a stratum's number for the baseline curve that all strata share."""
_LOG_UNDERFLOW = -750.0
"""A log hazard below this gives a hazard of exactly 0."""


@dataclass(frozen=True, eq=False)
class TimeVaryingCoefficients:
    """The time-varying coefficients of the tvc columns: one curve in time for each column.

    Each curve is a linear combination of the functions ``basis(t) @ reduction``, and multiplies
    its column less ``centre``. ``groups`` holds the number of columns of each tvc term. If
    ``held_at_zero``, each column has one parameter, which stays at 0 and serves only a score test.
    ``units`` holds the change in each column whose effect the prior describes. It is None in a
    fit that was saved in format 1 or 2, whose penalty is on differences.
    """

    basis: TimeBasis
    centre: Array
    groups: tuple[int, ...]
    reduction: Array
    held_at_zero: bool = False
    units: Array | None = None

    @property
    def width(self) -> int:
        """The number of parameters of one curve."""
        return int(self.reduction.shape[1])

    def __call__(self, times: Array) -> Array:
        """Evaluate the functions of time, adding a last axis of length ``width``."""
        return self.basis(times) @ self.reduction


@dataclass(frozen=True, eq=False)
class HazardStructure:
    """The terms of a log hazard. For one row, it is

        its stratum's own curve + the common curve + centred covariates and smooths + offset
        + centred tvc columns times their curves,

    and the parameters are laid out in that order. The covariates are centred at ``centre``. With
    strata, ``stratum_means`` holds the covariates' means, as (strata, columns).
    """

    baselines: tuple[Baseline, ...]
    centre: Array
    offset_centre: float
    smooths: tuple[CovariateBasis, ...]
    effects: tuple[TimeVaryingCoefficients, ...]
    clock: TimeRounding = field(default_factory=TimeRounding)
    stratum_means: Array | None = None

    @cached_property
    def _slices(self) -> list[slice]:
        """The positions of each block of parameters, in order."""
        sizes = [baseline.stratum_curve.width for baseline in self.baselines]
        sizes += [self.curve(COMMON).width, len(self.centre)]
        sizes += [len(basis.means) for basis in self.smooths]
        sizes += [effect.width * size for effect in self.effects for size in effect.groups]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @property
    def size(self) -> int:
        """The number of the hazard's parameters, which do not include the frailty's."""
        return self._slices[-1].stop

    @property
    def has_separate_baselines(self) -> bool:
        """Whether there is no common curve, as with the paper's method and in format 1 files."""
        return not self.curve(COMMON).width

    def curve(self, stratum: int) -> BaselineCurve:
        """Return a stratum's own baseline curve or, for ``COMMON``, the common one."""
        return (
            self.baselines[0].common_curve
            if stratum == COMMON
            else self.baselines[stratum].stratum_curve
        )

    def baseline(self, stratum: int) -> slice:
        """Return the positions of the coefficients of ``curve(stratum)``."""
        return self._slices[len(self.baselines) if stratum == COMMON else stratum]

    def steps(self, stratum: int) -> slice:
        """Return the positions of the heights of the steps in ``curve(stratum)``."""
        positions = self.baseline(stratum)
        return slice(positions.start + self.curve(stratum).n_smooth, positions.stop)

    def with_steps(self, steps: dict[int, Array]) -> "HazardStructure":
        """Return the structure with the steps of some curves replaced; the keys are strata."""
        curves = {k: replace(self.curve(k), steps=table) for k, table in steps.items()}
        common = curves.get(COMMON, self.curve(COMMON))
        baselines = [
            replace(
                baseline, stratum_curve=curves.get(k, baseline.stratum_curve), common_curve=common
            )
            if k in curves or COMMON in curves
            else baseline
            for k, baseline in enumerate(self.baselines)
        ]
        return replace(self, baselines=tuple(baselines))

    def cut_at(self, time: float) -> "HazardStructure":
        """Return the structure with an edge at this time in every mesh, for a step to start at."""
        baselines = [replace(each, mesh=each.mesh.cut_at(time)) for each in self.baselines]
        return replace(self, baselines=tuple(baselines))

    @cached_property
    def linear(self) -> slice:
        """The positions of the regression coefficients."""
        return self._slices[len(self.baselines) + 1]

    @property
    def terms(self) -> list[slice]:
        """The positions of the coefficients of each pspline term, and then of each tvc term."""
        return self._slices[len(self.baselines) + 2 :]

    @cached_property
    def time_constant(self) -> slice:
        """The positions of the regression and pspline coefficients, which do not involve time."""
        last = self._slices[len(self.baselines) + 1 + len(self.smooths)]
        return slice(self.linear.start, last.stop)

    def time_constant_columns(self, predictors: Predictors) -> Array:
        """Return the columns that the ``time_constant`` coefficients multiply."""
        smooths = [basis(predictors.smooth[:, k]) for k, basis in enumerate(self.smooths)]
        linear = predictors.linear - self.centre
        return np.hstack([linear, *smooths]) if smooths else linear

    @cached_property
    def _time_dependent_positions(self) -> list[Array]:
        positions = np.arange(self.size)
        shared = concat(positions[self.baseline(COMMON)], positions[self.time_constant.stop :])
        return [concat(positions[block], shared) for block in self._slices[: len(self.baselines)]]

    def time_dependent(self, stratum: int) -> Array:
        """Return the positions of the parameters that multiply functions of time in a stratum.

        They are those of its own curve, of the common curve and of the tvc terms.
        """
        return self._time_dependent_positions[stratum]

    def time_dependent_columns(self, stratum: int, times: Array | None = None) -> Array:
        """Evaluate the functions of time that the ``time_dependent`` parameters multiply.

        They form a new last axis. The times are by default the nodes of the stratum's mesh.
        """
        baseline = self.baselines[stratum]
        evaluated_at = (
            baseline.mesh.nodes if times is None else baseline.mesh.evaluation_times(times)
        )
        columns = [baseline.at_nodes if times is None else baseline(evaluated_at)]
        for effect in self.effects:
            columns += [effect(evaluated_at)] * len(effect.centre)
        return np.concatenate(columns, axis=-1) if self.effects else columns[0]

    def multipliers(self, varying: Array) -> Array:
        """Return each row's factor on each curve: 1, and then its centred tvc columns."""
        centre = np.concatenate([np.zeros(0), *(effect.centre for effect in self.effects)])
        return np.hstack([np.ones((len(varying), 1)), varying - centre])

    def tvc_sums(self, varying: Array, times: Array, weight: Array) -> Array:
        """Return the weighted sum over rows of the log hazard's gradient in the tvc parameters."""
        sums = [np.zeros(0)]
        factors = self.multipliers(varying)[:, 1:].T * weight
        for effect in self.effects:
            effect_factors, factors = np.split(factors, [len(effect.centre)])
            sums += [
                effect.basis.weighted_sums(times, column) @ effect.reduction
                for column in effect_factors
            ]
        return np.concatenate(sums)

    def multiplier_index(self, stratum: int) -> Array:
        """Return the column of ``multipliers`` that goes with each ``time_dependent`` parameter."""
        widths = [self.baselines[stratum].width]
        widths += [effect.width for effect in self.effects for _ in effect.centre]
        return np.repeat(np.arange(len(widths)), widths)

    def curves_at_nodes(self, stratum: int, parameters: Array) -> Array:
        """Return the log baseline hazard and the tvc curves, as (segments, nodes, curves)."""
        curve = self.multiplier_index(stratum)
        in_curve = curve[:, None] == np.arange(curve[-1] + 1)
        coefficients = parameters[self.time_dependent(stratum), None] * in_curve
        return (self.time_dependent_columns(stratum).swapaxes(0, 1) @ coefficients).swapaxes(0, 1)

    def _log_hazard_change(
        self, stratum: int, parameters: Array, largest_multipliers: Array
    ) -> Array:
        """Return a bound on the change in any row's log hazard across each segment's nodes."""
        by_segment = self.curves_at_nodes(stratum, parameters)
        curves = np.maximum(by_segment, _LOG_UNDERFLOW).swapaxes(0, 1)
        return (reduce(np.maximum, curves) - reduce(np.minimum, curves)) @ largest_multipliers

    def refined(self, parameters: Array, varying: Array) -> "HazardStructure":
        """Return the structure with meshes that are fine enough for these parameters."""
        baselines = list(self.baselines)
        largest_multipliers = (
            np.abs(self.multipliers(varying)).max(axis=0) if self.effects else np.ones(1)
        )
        for k, baseline in enumerate(baselines):
            change = self._log_hazard_change(k, parameters, largest_multipliers)
            mesh = baseline.mesh.refined(change)
            baselines[k] = baseline if mesh is baseline.mesh else replace(baseline, mesh=mesh)
        if all(new is old for new, old in zip(baselines, self.baselines, strict=True)):
            return self
        return replace(self, baselines=tuple(baselines)).refined(parameters, varying)
