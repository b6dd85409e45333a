"""The model of one hazard, with a shared frailty, normal random effects, both or neither.

A frailty that changes with time stands alone.
"""

from collections.abc import Iterator, Sequence

from lpsfrailty._core.frailty_model import FrailtyModel
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._errors import DataWarning
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.frailty import FittedFrailty
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.specification import Specification
from lpsfrailty._frailty.normal.fitted import FittedNormalEffects
from lpsfrailty._frailty.normal.model import NormalEffects
from lpsfrailty._frailty.normal.parameters import scalar_names
from lpsfrailty._frailty.process.checks import check_process, process_warnings
from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._frailty.process.model import FrailtyProcess
from lpsfrailty._frailty.shared.fitted import FittedSharedFrailty
from lpsfrailty._frailty.shared.model import SharedFrailty
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._models.checks import check_hazard
from lpsfrailty._models.problems import spline_problems


class SingleHazard(Specification):
    """What ``lpsfrail`` fits."""

    def __init__(self, design: Design, settings: Settings) -> None:
        super().__init__({"": design}, settings, {})

    @property
    def _design(self) -> Design:
        return self.designs[""]

    def check(self) -> None:
        if self._design.frailty_changes:
            check_process(self._design, self.settings)
        check_hazard(self._design, self.settings)

    def hazards(self, structures: Sequence[HazardStructure]) -> list[Hazard]:
        (structure,) = structures
        return [Hazard(self._design.rows, structure, left_truncated=self.settings.left_truncated)]

    def frailty_model(self) -> FrailtyModel:
        family, design = self.settings.family, self._design
        if design.frailty_changes:
            return FrailtyProcess(family, design.rows)
        if design.random_terms:
            return NormalEffects(family, design.rows, scalar_names(design))
        return SharedFrailty(family, design.rows)

    def fitted_frailty(self, fit: LPSFit) -> FittedFrailty[LPSFit]:
        if self._design.frailty_changes:
            return FittedProcess(fit)
        return FittedNormalEffects(fit) if self._design.random_terms else FittedSharedFrailty(fit)

    def data_problems(self) -> Iterator[Problem]:
        yield from super().data_problems()
        if self._design.frailty_changes:
            yield from ((note, DataWarning) for note in process_warnings(self._design))

    def fitting_problems(self, fit: LPSFit) -> Iterator[Problem]:
        yield from spline_problems(fit.submodels[0])
        if self._design.frailty_changes:
            yield from FittedProcess(fit).problems()
        elif self._design.random_terms:
            yield from FittedNormalEffects(fit).problems()
