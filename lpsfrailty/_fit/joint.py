"""The record of a joint fit of recurrences and death."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from lpsfrailty._core.newton import Objective, Point
from lpsfrailty._core.refit import Refitter
from lpsfrailty._core.search import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._errors import DataError, DataWarning, FormulaError, warn
from lpsfrailty._families import FLOOR
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.problems import problems
from lpsfrailty._fit.running import _UNIDENTIFIED, _identified, check_lps
from lpsfrailty._frailty.powers.fit import (
    JointObjective,
    JointPosterior,
    Processes,
    build_sides,
    fit_joint,
)
from lpsfrailty._frailty.powers.integral import EventCounts
from lpsfrailty._frailty.powers.power import PowerProfile
from lpsfrailty._progress import progress_bar

NAMES = "Recurrences", "Death"
_VAGUEST = 1.0
"""A power with a larger standard error cannot tell no link with death from an equal one."""
_CROWDED, _ENOUGH_EVENTS = 0.2, 20
"""Beyond this share of recurrences in the unit after another, estimates shrink by about 5%."""
_NO_INTERVALS = " Give each event's interval"


def _processes(designs: list[Design], layout: JointLayout) -> Processes:
    return Processes([design.rows for design in designs], layout.recurring, layout.recurs)


class _NoLikelihood:
    def __getattr__(self, name: str) -> NoReturn:
        raise FormulaError(
            "This needs a likelihood of its own, which one part of a joint model does not have. "
            "Use the methods of the whole fit, or the part's Wald tests."
        )


@dataclass(eq=False)
class PartFit(LPSFit):
    """One process of a joint fit: its coefficients and baseline, with their joint uncertainty."""

    whole: "JointFit" = field(repr=False)

    @property
    def n_parameters(self) -> float:
        return self.whole.n_parameters

    @cached_property
    def objective(self) -> Objective:
        """The part's own prior, with a likelihood that refuses to be used."""
        absent: Any = _NoLikelihood()
        return Objective(absent, self.whole.objective.priors[self.whole.parts.index(self)])

    @cached_property
    def point(self) -> Point:
        """The likelihood's derivatives, with the other part and the power profiled out."""
        whole = self.whole
        own = list(whole.objective.by_side())[whole.parts.index(self)][3]
        point, log_lambda = whole.refitter.peak.point, whole.refitter.peak.log_lambda
        kept, rest = np.r_[own, len(point.x)], np.delete(np.arange(len(point.x)), own)
        ridge = np.diag(whole.objective.prior.precision(log_lambda)[rest])
        cross = point.information[np.ix_(rest, kept)]
        absorbed = cross.T @ np.linalg.solve(point.information[np.ix_(rest, rest)] + ridge, cross)
        information = point.information[np.ix_(kept, kept)] - absorbed
        return point._replace(
            x=point.x[own], gradient=point.gradient[kept], information=information
        )

    @cached_property
    def _refitter(self) -> Refitter:
        return self.whole.refitter

    def limits(self, quantile: float) -> tuple[float, float]:
        first = self.whole.parts[0]
        return super().limits(quantile) if self is first else first.limits(quantile)

    @cached_property
    def likelihood_ratio(self) -> float:
        raise FormulaError(
            "A joint model has no test of variance 0, where its power is undefined. Use the "
            "interval in frailty_summary(), or test_frailty() of an lpsfrail() fit."
        )


class JointFit:
    """The two parts and what joins them. ``held`` is the power, if the user fixed it."""

    def __init__(
        self,
        designs: list[Design],
        layout: JointLayout,
        settings: Settings,
        held: float | None,
        posterior: JointPosterior,
    ) -> None:
        self.layout, self.settings, self.held, self.posterior = layout, settings, held, posterior
        own = replace(settings, left_truncated=False), settings  # so that only death warns of entry
        self.parts = [
            PartFit(*fields, self) for fields in zip(designs, own, posterior.sides, strict=True)
        ]
        self.family, self.frailty_parameter, self.power = (
            settings.family,
            self.parts[0].frailty_parameter,
            posterior.power,
        )
        self.power_error = float(np.sqrt(posterior.covariance[-2, -2]))
        self._power_limits: dict[float, tuple[float, float]] = {}

    @property
    def n_parameters(self) -> float:
        """The degrees of freedom that AIC counts."""
        own = sum(len(part.coefficients) + part.posterior.edf.sum() for part in self.parts)
        return float(own + 1 + (self.held is None))

    @property
    def identified(self) -> bool:
        """Whether the data, and not the prior, settle the power."""
        return self.power_error < _VAGUEST

    @cached_property
    def objective(self) -> JointObjective:
        """The likelihood and prior, for further passes over the data."""
        data = _processes([part.design for part in self.parts], self.layout)
        sides = build_sides(data, [part.structure for part in self.parts], self.settings)
        return JointObjective(sides, self.settings, self.held)

    @cached_property
    def record(self) -> EventCounts:
        """Each subject's events and fitted cumulative hazards."""
        means = [side.mean for side in self.posterior.sides]
        return self.objective.joint.record(np.concatenate(means))

    @cached_property
    def refitter(self) -> Refitter:
        """The search at other variances, over which the power moves too."""
        sides, objective = self.posterior.sides, self.objective
        x = [prior.working(side.mean) for prior, side in zip(objective.priors, sides, strict=True)]
        fitted = np.concatenate([*x, [self.power]]), max(self.frailty_parameter, FLOOR)
        log_lambda = np.concatenate([side.log_lambda for side in sides])
        if any(side.infinite.any() for side in sides) and not objective.anchor:
            objective.anchor = objective.anchor_at(objective.at(*fitted), log_lambda)
        return Refitter(objective, objective.at(*fitted), log_lambda)

    @cached_property
    def _profile(self) -> PowerProfile:
        return PowerProfile(self.objective, self.refitter.peak)

    def power_limits(self, quantile: float) -> tuple[float, float]:
        """Return the power's profile limits; NaN if it is fixed, or there is no maximum."""
        if quantile not in self._power_limits:
            lower = upper = np.nan
            if self.frailty_parameter == 0 and self.held is None:
                lower, upper = -np.inf, np.inf
            elif self.held is None and self.parts[0].converged:
                with self.parts[0].refitting():
                    lower, upper = self._profile.limits(self.power_error, quantile)
            self._power_limits[quantile] = lower, upper
        return self._power_limits[quantile]

    @cached_property
    def power_ratio(self) -> float:
        """The likelihood-ratio statistic against power 0."""
        statistic = np.nan
        if self.parts[0].converged:
            with self.parts[0].refitting():
                statistic = self._profile.likelihood_ratio() if self.frailty_parameter > 0 else 0.0
        return statistic


def _crowding(fit: JointFit) -> Iterator[str]:
    """Warn of a unit of time so long that it must often hide several recurrences."""
    rows, events = fit.parts[1].design.rows, fit.layout.recurrence
    unit = fit.parts[0].structure.clock.lattice.resolution
    if not unit or events.sum() < _ENOUGH_EVENTS:
        return
    assert rows.cluster is not None
    subject, time = rows.cluster[events], rows.stop[events]
    order = np.lexsort((time, subject))
    share = np.mean((np.diff(subject[order]) == 0) & (np.diff(time[order]) < 1.5 * unit))
    if share > _CROWDED:
        yield (
            f"{share:.0%} of the recurrences come one unit of time ({unit:.6g}) after another, so "
            "a unit must often hide several. The recurrences' coefficients and the variance then "
            "shrink toward 0. Use finer times if there are any."
        )


def joint_problems(fit: JointFit) -> Iterator[tuple[str, type[Warning]]]:
    """Yield what is doubtful in the input or went wrong in the fitting, naming the part."""
    found: list[dict[str, type[Warning]]] = [
        {**dict.fromkeys(part.design.notes, DataWarning), **dict(problems(part))}
        for part in fit.parts
    ]
    for text, category in (found[0] | found[1]).items():
        where = [name for name, own in zip(NAMES, found, strict=True) if text in own]
        said = text.partition(_NO_INTERVALS)[0]  # a remedy that this model does not offer
        yield (said if len(where) > 1 else f"{where[0]}: {said}"), category
    yield from ((text, DataWarning) for text in _crowding(fit))
    if fit.frailty_parameter == 0 and fit.held is None:
        yield (
            "The power is not identified: the frailty's variance is estimated at 0, so there is "
            "no frailty for death to depend on. The other estimates stand, as two separate fits.",
            DataWarning,
        )
    elif not fit.identified and fit.parts[0].converged:
        yield (
            f"The power is not identified by these data: its standard error is "
            f"{fit.power_error:.2g}. "
            "The other estimates stand and allow for that, but hazard ratios for death grow with "
            "the size of the power: compare a fit with power=1.",
            DataWarning,
        )


def run_joint(
    designs: list[Design],
    layout: JointLayout,
    settings: Settings,
    power: float | None,
    progress: bool | str,
) -> JointFit:
    """Check and fit the two designs."""
    check_lps(designs[1], settings)
    check_lps(designs[0], Settings(settings.family, n_splines=settings.n_splines))
    groups = [tuple(map(len, design.varying.values())) for design in designs]
    with progress_bar(progress, "Fitting") as tick, _identified():
        posterior = fit_joint(_processes(designs, layout), groups, settings, power, tick)
    if not np.isfinite(posterior.covariance.sum() + posterior.sides[0].log_likelihood):
        raise DataError(_UNIDENTIFIED)
    fit = JointFit(designs, layout, settings, power, posterior)
    for message, category in joint_problems(fit):
        warn(message, category)
    return fit
