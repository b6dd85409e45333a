"""The frailty model that each value of the option ``dependence`` stands for."""

from collections.abc import Mapping

from lpsfrailty._data.design import Design
from lpsfrailty._errors import FormulaError
from lpsfrailty._families import Family
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.transitions.fitted import (
    FittedCorrelated,
    FittedIndependent,
    FittedSharedPowers,
    FittedTransitions,
)
from lpsfrailty._frailty.transitions.model import (
    CorrelatedFrailties,
    IndependentFrailties,
    SharedPowers,
    TransitionFrailties,
)
from lpsfrailty._frailty.transitions.normal_integral import GRID_SIZES

MOST_CORRELATED = max(GRID_SIZES)
"""The most transitions whose frailties can be correlated: each multiplies the nodes by 5."""


def check_dependence(dependence: str, n_transitions: int) -> None:
    """Refuse more correlated frailties than can be integrated."""
    if dependence == "correlated" and n_transitions > MOST_CORRELATED:
        raise FormulaError(
            f"dependence='correlated' takes at most {MOST_CORRELATED} transitions, and the data "
            f"have {n_transitions}. Merge some states, or use dependence='shared' or 'independent'."
        )


def frailty_model(
    dependence: str, family: Family, designs: Mapping[str, Design], fixed: Mapping[str, float]
) -> TransitionFrailties:
    """Return the frailty model. ``fixed`` has every power by name, if they are held."""
    rows = [design.rows for design in designs.values()]
    if dependence == "correlated":
        return CorrelatedFrailties(family, rows)
    if dependence == "shared":
        return SharedPowers(family, rows, dict(fixed))
    return IndependentFrailties(family, rows)


def fitted_frailty(fit: LPSFit, dependence: str) -> FittedTransitions:
    """Return what answers questions about the frailties of a fit."""
    if dependence == "correlated":
        return FittedCorrelated(fit)
    return FittedSharedPowers(fit) if dependence == "shared" else FittedIndependent(fit)
