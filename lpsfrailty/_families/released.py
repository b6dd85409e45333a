"""The spellings by which released programs call the public ``PVF``. The package uses none."""

from collections.abc import Callable
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar

from lpsfrailty._families.base import Family, LogLaplaceDerivatives

_FamilyClass = TypeVar("_FamilyClass", bound=type[Family])

_KEYWORDS = {"v": "frailty_parameter", "levels": "probabilities"}
_MEMBERS = {"ceiling": "max_parameter", "own_parameter": "conventional_parameter"}
_METHODS = (
    "at",
    "conventional_parameter",
    "kendall_tau",
    "log_density",
    "log_derivative",
    "mass_at_zero",
    "posterior_quantiles",
    "sample",
    "variance",
)


class _Derivatives(LogLaplaceDerivatives):
    """The result of ``log_derivative``, with the released names of its fields as well."""

    __slots__ = ()
    s = property(attrgetter("by_hazard"))
    ss = property(attrgetter("by_hazard_twice"))
    v = property(attrgetter("by_parameter"))
    vv = property(attrgetter("by_parameter_twice"))
    sv = property(attrgetter("by_hazard_and_parameter"))


def _accepting_released_keywords(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def accepting(*arguments: Any, **named: Any) -> Any:
        renamed = {new: named.pop(old) for old, new in _KEYWORDS.items() if old in named}
        result = method(*arguments, **named, **renamed)
        return _Derivatives(*result) if isinstance(result, LogLaplaceDerivatives) else result

    return accepting


def with_released_spellings(family: _FamilyClass) -> _FamilyClass:
    """Make a family's released members and keywords work beside the present ones."""
    for name in _METHODS:
        setattr(family, name, _accepting_released_keywords(getattr(family, name)))
    for released, present in _MEMBERS.items():
        setattr(family, released, getattr(family, present))
    return family
