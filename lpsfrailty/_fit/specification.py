"""A model before it is fitted: its hazards, and the frailty model that links them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING

from lpsfrailty._core.frailty_model import FrailtyModel
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import DataWarning
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from lpsfrailty._fit.fit import Problem
    from lpsfrailty._fit.frailty import FittedFrailty
    from lpsfrailty._fit.lps import LPSFit


class Specification(ABC):
    """All that is particular to one kind of model.

    Attributes
    ----------
    designs : dict
        The data of each hazard, under the hazard's name. All have the same clusters.
    fixed : dict
        The parameters of the frailty model that the user has fixed, by name.
    """

    has_terminal_event = False
    """Whether the last hazard is that of death, which ends the events of the others."""

    transitions: TransitionLayout | None = None
    """The states and transitions, if the hazards are those of a multi-state model."""

    def __init__(
        self, designs: Mapping[str, Design], settings: Settings, fixed: Mapping[str, float]
    ) -> None:
        self.designs = dict(designs)
        self.settings = settings
        self.fixed = dict(fixed)

    def with_design(self, design: Design) -> "Specification":
        """Return the same model of one hazard, on another coding of its data."""
        (name,), recoded = self.designs, copy(self)
        recoded.designs = {name: design}
        return recoded

    @abstractmethod
    def check(self) -> None:
        """Refuse, by name, whatever cannot be fitted."""

    @abstractmethod
    def hazards(self, structures: Sequence[HazardStructure]) -> list[Hazard]:
        """Return the unweighted hazards, given the structure of each."""

    @abstractmethod
    def frailty_model(self) -> FrailtyModel:
        """Return the frailty model."""

    @abstractmethod
    def fitted_frailty(self, fit: "LPSFit") -> "FittedFrailty[LPSFit]":
        """Return what answers questions about the frailty of a fit."""

    @abstractmethod
    def fitting_problems(self, fit: "LPSFit") -> Iterator["Problem"]:
        """Yield what the user is to be warned of once the model is fitted."""

    def data_problems(self) -> Iterator["Problem"]:
        """Yield what the user is to be warned of in the data, before any fitting."""
        return ((note, DataWarning) for design in self.designs.values() for note in design.notes)

    @property
    def follow_up_design(self) -> Design:
        """The data of a hazard that has every row used, on the clock of the predictions."""
        return next(iter(self.designs.values()))

    @property
    def follow_up_events(self) -> Array:
        """Flags the rows of ``follow_up_design`` that end in an event which a subject outlives."""
        return self.follow_up_design.rows.event

    @property
    def further_formulas(self) -> dict[str, str]:
        """Any formulas beside the first hazard's, or in its place, under their headings."""
        return {}

    @property
    def options(self) -> dict[str, object]:
        """The options, beyond the formula and the family, that define the model."""
        return {"left_truncated": self.settings.left_truncated}

    def label(self, name: str) -> str:
        """Return what reports call a hazard."""
        return name

    def is_left_truncated(self, name: str) -> bool:
        """Whether the frailty is conditioned on being free of a hazard's event at entry."""
        return self.settings.left_truncated

    def likelihood(self, structures: Sequence[HazardStructure]) -> Likelihood:
        """Return the likelihood, without any sampling weights."""
        frailty, hazards = self.frailty_model(), self.hazards(structures)
        hazards = [
            replace(hazard, groups=frailty.groups, prior=design.prior)
            for hazard, design in zip(hazards, self.designs.values(), strict=True)
        ]
        return Likelihood(hazards, frailty)
