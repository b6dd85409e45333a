"""The joint frailty model: a hazard of recurrence and a hazard of death, on the same subjects."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lpsfrailty._core.frailty_model import FrailtyModel
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._errors import DataWarning
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.specification import Specification
from lpsfrailty._frailty.powers.fitted import FittedPoweredFrailty, Power
from lpsfrailty._frailty.powers.model import POWER_NAME, PoweredFrailty
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._models.checks import check_hazard
from lpsfrailty._models.problems import by_hazard, spline_problems
from lpsfrailty._numerics import Array

TITLES = {"recurrent": "Recurrences", "terminal": "Death"}
"""The names of the two hazards, with what a report calls them."""
_CROWDED, _ENOUGH_EVENTS = 0.2, 20
"""Beyond this share of recurrences in the unit after another, estimates shrink by about 5%."""


def dies_within_unit(structures: Sequence[HazardStructure]) -> bool:
    """Whether a recurrence could have been recorded in the unit of time that holds a death."""
    of_recurrence, of_death = (structure.clock.lattice.resolution for structure in structures)
    return of_death > 0.99 * of_recurrence


class RecurrenceAndDeath(Specification):
    """What ``jointfrail`` fits. ``layout`` says how the rows of the two hazards correspond."""

    has_terminal_event = True

    def __init__(
        self,
        recurrent: Design,
        terminal: Design,
        layout: JointLayout,
        settings: Settings,
        power: float | None,
    ) -> None:
        fixed = {} if power is None else {POWER_NAME: power}
        super().__init__({"recurrent": recurrent, "terminal": terminal}, settings, fixed)
        self.layout = layout

    def check(self) -> None:
        check_hazard(self.designs["terminal"], self.settings)
        # Gap times may all start at 0, so the entry times are checked among the rows of death.
        check_hazard(self.designs["recurrent"], replace(self.settings, left_truncated=False))

    @property
    def follow_up_design(self) -> Design:
        return self.designs["terminal"]

    @property
    def follow_up_events(self) -> Array:
        return self.layout.recurrence

    @property
    def further_formulas(self) -> dict[str, str]:
        return {"Terminal": self.layout.terminal}

    @property
    def options(self) -> dict[str, object]:
        return super().options | {
            "power": self.fixed.get(POWER_NAME),
            "timescale": self.layout.timescale,
            "recurs": self.layout.recurs,
        }

    def label(self, name: str) -> str:
        return TITLES[name]

    def is_left_truncated(self, name: str) -> bool:
        """Death keeps a subject out of the data, and so does an event that happens only once."""
        return self.settings.left_truncated and (name == "terminal" or not self.layout.recurs)

    def hazards(self, structures: Sequence[HazardStructure]) -> list[Hazard]:
        recurrent, terminal = (design.rows for design in self.designs.values())
        time_lost = None
        if dies_within_unit(structures):  # death ends the risk of a recurrence within its unit
            died_at = structures[1].clock.times_at_risk(terminal, slice(None))[1]
            after_death = np.maximum(terminal.stop - died_at, 0) * terminal.event
            time_lost = after_death[self.layout.recurring] * ~recurrent.event
        if truncated := self.is_left_truncated("recurrent"):
            recurrent = replace(recurrent, subject=recurrent.cluster)
        return [
            Hazard(recurrent, structures[0], "recurrent", truncated, time_lost),
            Hazard(terminal, structures[1], "terminal", self.is_left_truncated("terminal")),
        ]

    def frailty_model(self) -> FrailtyModel:
        return PoweredFrailty(self.settings.family, self.designs["recurrent"].rows)

    def fitted_frailty(self, fit: LPSFit) -> FittedPoweredFrailty:
        return FittedPoweredFrailty(fit)

    def data_problems(self) -> Iterator[Problem]:
        return by_hazard(
            {
                TITLES[name]: dict.fromkeys(design.notes, DataWarning)
                for name, design in self.designs.items()
            }
        )

    def fitting_problems(self, fit: LPSFit) -> Iterator[Problem]:
        recurrent, terminal = fit.submodels
        yield from by_hazard(
            {
                recurrent.label: dict(
                    spline_problems(recurrent, offers_intervals=False, checks_entry=False)
                ),
                terminal.label: dict(spline_problems(terminal, offers_intervals=False)),
            }
        )
        yield from ((text, DataWarning) for text in self._crowding(fit))
        yield from ((text, DataWarning) for text in _unidentified_power(fit))

    def _crowding(self, fit: LPSFit) -> Iterator[str]:
        """Warn if times are so coarse that several recurrences are often recorded as one."""
        rows, events = self.designs["terminal"].rows, self.layout.recurrence
        unit = fit.submodels[0].structure.clock.lattice.resolution
        if not unit or rows.weight[events].sum() < _ENOUGH_EVENTS:
            return
        assert rows.cluster is not None
        subject, time = rows.cluster[events], rows.stop[events]
        order = np.lexsort((time, subject))
        crowded = (np.diff(subject[order]) == 0) & (np.diff(time[order]) < 1.5 * unit)
        weight = rows.weight[events][order]
        share = weight[1:] @ crowded / (weight.sum() - 1)
        if share > _CROWDED:
            yield (
                f"{share:.0%} of the recurrences come one unit of time ({unit:.6g}) after another, "
                "so some were probably recorded as one event. The recurrences' coefficients and "
                "the variance may be biased toward 0. Use finer times if there are any."
            )


def _unidentified_power(fit: LPSFit) -> Iterator[str]:
    power = Power(fit)
    if fit.frailty_parameter == 0 and not power.is_fixed:
        yield (
            "The power is not identified: the frailty's variance is estimated at 0, so there is no "
            "frailty for death to depend on. The other estimates remain valid, and are those of "
            "two separate fits."
        )
    elif not power.is_identified and fit.converged:
        yield (
            "The power is not identified by these data: its standard error is "
            f"{power.standard_error:.2g}. The other estimates allow for that uncertainty, but the "
            "hazard ratios for death grow with the size of the power. As a check, compare a fit "
            "with power=1."
        )
