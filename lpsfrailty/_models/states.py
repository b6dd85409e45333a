"""Competing risks and multi-state models: a hazard for each transition, on the same clusters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from lpsfrailty._core.frailty_model import FrailtyModel
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.follow_up import name_subjects
from lpsfrailty._data.states.layout import CENSORED, TransitionLayout
from lpsfrailty._data.subject_checks import check_subjects
from lpsfrailty._errors import DataError, DataWarning, FormulaError
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.specification import Specification
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import format_value
from lpsfrailty._frailty.transitions import choice
from lpsfrailty._frailty.transitions.fitted import FittedTransitions
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._models import state_times
from lpsfrailty._models.checks import check_hazard, n_hazard_parameters
from lpsfrailty._models.problems import InfiniteEstimateWarning, by_hazard, spline_problems
from lpsfrailty._numerics import Array


class MultiState(Specification):
    """What ``msfrail`` fits. ``whole`` is the design of every row, whatever its state."""

    transitions: TransitionLayout

    def __init__(
        self,
        whole: Design,
        designs: Sequence[Design],
        layout: TransitionLayout,
        settings: Settings,
        fixed: Mapping[str, float],
    ) -> None:
        super().__init__(dict(zip(layout.names, designs, strict=True)), settings, fixed)
        self._whole = whole
        self.transitions = layout

    def check(self) -> None:
        choice.check_dependence(self.transitions.dependence, len(self.designs))
        check_subjects(self._whole)
        if self.settings.left_truncated:
            self._check_entries()
        for name, design in self.designs.items():
            _check_enough_events(name, design)
            try:  # the subjects and their entries have been checked on the calendar clock
                check_hazard(
                    replace(design, subjects=None), replace(self.settings, left_truncated=False)
                )
            except DataError as error:
                raise DataError(f"In the transition {format_value(name)}: {error}") from None
        size = sum(n_hazard_parameters(each, self.settings) for each in self.designs.values())
        if size > limits.PARAMETERS:
            raise DataError(
                f"The {len(self.designs)} transitions have {size:,} parameters in all; the limit "
                f"is {limits.PARAMETERS:,}. Use fewer splines or strata, or give some transitions "
                "fewer covariates with terms=."
            )

    def _check_entries(self) -> None:
        """Refuse left truncation unless entering late means having stayed in a first state."""
        layout, rows, whole = self.transitions, self.transitions.rows, self._whole
        if whole.rows.start is None:
            raise FormulaError(
                "left_truncated=True needs entry times: write Surv(start, stop, status)."
            )
        unknown_path = (rows.rank == 0) & (rows.start > 0) & layout.can_be_entered[rows.from_state]
        if unknown_path.any():
            labels = whole.index if whole.subjects is None else whole.subjects
            raise DataError(
                "left_truncated=True conditions the frailties on no transition before entry, but "
                f"{name_subjects(labels, rows.subject[unknown_path])} entered late in a state that "
                "others move into. Leave the option out: each is then at risk from their entry."
            )

    @property
    def follow_up_design(self) -> Design:
        return self._whole

    @property
    def follow_up_events(self) -> Array:
        entered = self.transitions.rows.to_state
        return np.asarray((entered != CENSORED) & ~self.transitions.absorbing[entered])

    @property
    def further_formulas(self) -> dict[str, str]:
        layout = self.transitions
        own = {f"Terms of {name}": terms for name, terms in layout.terms.items()}
        return {"Formula": layout.formula} | own

    @property
    def options(self) -> dict[str, object]:
        layout = self.transitions
        return super().options | {
            "transitions": layout.names,
            "timescale": layout.timescale,
            "dependence": layout.dependence,
            "power": self.fixed,
        }

    def label(self, name: str) -> str:
        return f"Cause {name}" if name.lstrip("-").replace(".", "").isdigit() else name

    def is_left_truncated(self, name: str) -> bool:
        """Only the transitions out of a first state keep a subject out of the data."""
        layout = self.transitions
        origin = layout.from_state[layout.names.index(name)]
        return self.settings.left_truncated and not layout.can_be_entered[origin]

    def hazards(self, structures: Sequence[HazardStructure]) -> list[Hazard]:
        rows = [design.rows for design in self.designs.values()]
        return [
            Hazard(
                rows[k],
                structures[k],
                name,
                self.is_left_truncated(name),
                time_lost=state_times.time_lost(self.transitions, k, rows, structures),
                time_gained=state_times.time_gained(self.transitions, k, rows[k], structures[k]),
            )
            for k, name in enumerate(self.designs)
        ]

    def frailty_model(self) -> FrailtyModel:
        return choice.frailty_model(
            self.transitions.dependence, self.settings.family, self.designs, self.fixed
        )

    def fitted_frailty(self, fit: LPSFit) -> FittedTransitions:
        return choice.fitted_frailty(fit, self.transitions.dependence)

    def data_problems(self) -> Iterator[Problem]:
        yield from ((note, DataWarning) for note in self._whole.notes)
        yield from by_hazard(
            {
                self.label(name): dict.fromkeys(design.notes, DataWarning)
                for name, design in self.designs.items()
            }
        )

    def fitting_problems(self, fit: LPSFit) -> Iterator[Problem]:
        frailty = cast(FittedTransitions, fit.frailty)
        for position in np.flatnonzero(frailty.unbounded):
            yield (
                f"{fit.submodels[position].label}: The frailty's variance runs to infinity, as "
                "when the clusters have too few events. Try another distribution, or "
                "dependence='shared' with power=1.",
                InfiniteEstimateWarning,
            )
        yield from frailty.problems()
        yield from ((text, DataWarning) for text in state_times.short_stay_warnings(fit))
        yield from by_hazard(
            {
                each.label: dict(spline_problems(each, offers_intervals=False))
                for each in fit.submodels
            }
        )


def _check_enough_events(name: str, design: Design) -> None:
    """Refuse a transition that has no more events than coefficients with a flat prior."""
    predictors, n_events = design.rows.predictors, design.rows.n_events
    n_flat = len(design.names) if design.prior is None else int(np.isinf(design.prior.sd).sum())
    n_coefficients = n_flat + predictors.smooth.shape[1] + predictors.varying.shape[1]
    if n_events <= n_coefficients:
        raise DataError(
            f"The transition {format_value(name)} has too few events for its terms: {n_events} for "
            f"{n_coefficients} coefficients. Give it fewer, as in terms={{{name!r}: '1'}}, merge "
            "it with another, or pass prior='weak'."
        )
