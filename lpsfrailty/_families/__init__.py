"""The frailty distributions, one class each, and their look-up by name."""

from typing import Any

from lpsfrailty._errors import name_here
from lpsfrailty._families.base import (
    MIN_FRAILTY_PARAMETER,
    Family,
    LogLaplaceDerivatives,
    NoFrailty,
)
from lpsfrailty._families.gamma import Gamma
from lpsfrailty._families.lognormal import Lognormal
from lpsfrailty._families.pvf import PVF
from lpsfrailty._families.stable import PositiveStable

__all__ = [
    "MIN_FRAILTY_PARAMETER",
    "PVF",
    "Family",
    "Gamma",
    "LogLaplaceDerivatives",
    "NoFrailty",
    "resolve_family",
]

_FAMILY_BY_NAME: dict[str, Family] = {
    family.name: family for family in (Gamma(), PVF(-0.5), PositiveStable(), Lognormal())
}


def resolve_family(distribution: Any) -> Family:
    """Return the family that a ``distribution`` option stands for."""
    if isinstance(distribution, Family):
        return distribution
    if isinstance(distribution, str) and distribution in _FAMILY_BY_NAME:
        return _FAMILY_BY_NAME[distribution]
    raise ValueError(
        f"distribution={distribution!r} is not valid. Choose one of "
        f"{', '.join(map(repr, _FAMILY_BY_NAME))}, or pass PVF(m)."
        + name_here(distribution, _FAMILY_BY_NAME)
    )
