"""``contr.treatment`` and its relatives, whose arguments R and formulaic read differently.

R's first argument is the number of levels, or their names. formulaic's is an option, such as the
reference level. R's reading is taken wherever it is valid, and formulaic's otherwise.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulaic.transforms import ContrastsRegistry
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from lpsfrailty._formula.messages import format_list, format_value


@dataclass(frozen=True, eq=False)
class ContrastCall:
    """``contr.<name>``, with any arguments. They are read once the factor's levels are known."""

    name: str
    positional: tuple[Any, ...] = ()
    named: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, *positional: Any, **named: Any) -> "ContrastCall":
        return ContrastCall(self.name, positional, named)


def _require_contrasts(contrasts: Any) -> None:
    if not contrasts:
        raise ValueError("contrasts=FALSE is not supported; a baseline hazard needs a reference")


def _treatment(
    levels: list[Any], n: Any, base: Any = 1, contrasts: bool = True, sparse: bool = False
) -> Contrasts:
    _require_contrasts(contrasts)
    if base not in range(1, len(levels) + 1):
        raise ValueError(f"base must be a level's position, from 1 to {len(levels)}")
    return TreatmentContrasts(levels[int(base) - 1])


def _poly(
    levels: list[Any], n: Any, scores: Any = None, contrasts: bool = True, sparse: bool = False
) -> Contrasts:
    _require_contrasts(contrasts)
    return ContrastsRegistry.poly(None if scores is None else list(scores))


def _without_options(kind: type[Contrasts]) -> Callable[..., Contrasts]:
    def make(levels: list[Any], n: Any, contrasts: bool = True, sparse: bool = False) -> Contrasts:
        _require_contrasts(contrasts)
        return kind()

    return make


_AS_IN_R: dict[str, Callable[..., Contrasts]] = {
    "treatment": _treatment,
    "poly": _poly,
    **{
        name: _without_options(getattr(ContrastsRegistry, name))
        for name in ("SAS", "sum", "helmert")
    },
}

CONTR = SimpleNamespace(
    **{name: ContrastCall(name) for name in _AS_IN_R},
    diff=ContrastsRegistry.diff,
    custom=ContrastsRegistry.custom,
)
"""What ``contr`` means in a formula."""

BARE_NAMES = frozenset(_AS_IN_R)
"""The contrasts that R's ``C`` knows without their prefix, as in ``C(f, sum)``."""


def can_be_contrasts(value: Any) -> bool:
    """Whether a value is formulaic's contrasts, or a matrix or a dict of them."""
    if inspect.isclass(value):
        return issubclass(value, Contrasts)
    return isinstance(value, Contrasts | dict | list | tuple) or getattr(value, "ndim", 0) == 2


def check_how_many(how_many: Any, levels: list[Any]) -> None:
    """Refuse R's third argument of ``C``, unless it asks for all the contrasts."""
    if how_many is not None and not (_is_whole(how_many) and how_many == len(levels) - 1):
        raise ValueError(
            "the third argument of C() is how.many, the number of contrasts to keep, and only all "
            f"{len(levels) - 1} of them can be kept. To choose the reference level, write base="
        )


def _named_in_text(text: str) -> ContrastCall:
    by_text = {f"contr.{name}": name for name in _AS_IN_R}
    if text not in by_text:
        raise ValueError(f"{text!r} is not among the contrasts {format_list(by_text)}")
    return ContrastCall(by_text[text])


def choose_contrasts(given: Any, base: Any, levels: list[Any]) -> tuple[Contrasts, str | None]:
    """Return the contrasts of ``C(x, given, base=base)``, and a warning if they are ambiguous."""
    given = _named_in_text(given) if isinstance(given, str) else given
    if base is not None:
        is_bare = isinstance(given, ContrastCall) and not (given.positional or given.named)
        if not (given is None or (is_bare and given.name == "treatment")):
            raise ValueError("base= goes only with contr.treatment, written without brackets")
        return _treatment(levels, len(levels), base), None
    if given is None:
        return TreatmentContrasts(), None
    if isinstance(given, ContrastCall):
        return _read_call(given, levels)
    if inspect.isclass(given) and issubclass(given, Contrasts):
        return given(), None
    return (given if isinstance(given, Contrasts) else CustomContrasts(given)), None


def _read_call(call: ContrastCall, levels: list[Any]) -> tuple[Contrasts, str | None]:
    first = call.positional[0] if call.positional else call.named.get("n")
    as_in_formulaic = _as_in_formulaic(call, levels)
    if _describes_levels(first, levels):
        try:
            as_in_r = _AS_IN_R[call.name](levels, *call.positional, **call.named)
        except TypeError:
            if as_in_formulaic is None:
                names = list(inspect.signature(_AS_IN_R[call.name]).parameters)[1:]
                raise ValueError(f"contr.{call.name}() takes {', '.join(names)}") from None
        else:
            return as_in_r, _disagreement(call, as_in_r, as_in_formulaic, levels)
    if as_in_formulaic is None:
        by_level = " To name the reference, give one of the levels as base=."
        raise ValueError(
            f"the arguments of contr.{call.name}() do not fit the {len(levels)} levels "
            f"{format_list(levels, 10)}. As in R, the first is the number of levels, or there are "
            "none."
            f"{by_level * (call.name in ('treatment', 'SAS'))}".rstrip(".")
        )
    return as_in_formulaic, _possibly_a_count(call, levels)


def _is_whole(value: Any) -> bool:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return is_number and float(value).is_integer()


def _describes_levels(n: Any, levels: list[Any]) -> bool:
    """Whether R accepts this as its first argument: the number of levels, or a name for each."""
    if isinstance(n, np.ndarray) and n.ndim == 1:  # from c(); a list is Python's
        return len(n) == len(levels)
    return _is_whole(n) and n == len(levels)


def _as_in_formulaic(call: ContrastCall, levels: list[Any]) -> Contrasts | None:
    """Return formulaic's reading of the call, or None if it has none for these levels."""
    positional = map(_as_list, call.positional)
    named = {name: _as_list(value) for name, value in call.named.items()}
    try:
        contrasts = getattr(ContrastsRegistry, call.name)(*positional, **named)
        contrasts.get_coding_column_names(levels)
        if call.name == "poly" and len(levels) > 1:  # its scores are checked only here
            contrasts.get_coding_matrix(levels)
    except (TypeError, ValueError):
        return None
    return contrasts


def _as_list(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def _reference(contrasts: Contrasts, levels: list[Any]) -> Any:
    coded = contrasts.get_coding_column_names(levels)
    return next(level for level in levels if level not in coded)


def _disagreement(
    call: ContrastCall, as_in_r: Contrasts, as_in_formulaic: Contrasts | None, levels: list[Any]
) -> str | None:
    if as_in_formulaic is None or len(levels) < 2:
        return None
    if np.allclose(as_in_r.get_coding_matrix(levels), as_in_formulaic.get_coding_matrix(levels)):
        return None
    reading = (
        f"the first argument of contr.{call.name}() is read as in R, as the levels or their number"
    )
    if not isinstance(as_in_r, TreatmentContrasts):
        return f"{reading}. formulaic would code the factor otherwise: for that, name the arguments"
    reference = format_value(_reference(as_in_r, levels))
    other = format_value(_reference(as_in_formulaic, levels))
    return (
        f"{reading}, so the reference is the level {reference}. formulaic would take the level "
        f"{other}. Write contr.treatment(base={reference}) or contr.treatment(base={other})"
    )


def _possibly_a_count(call: ContrastCall, levels: list[Any]) -> str | None:
    """Question ``contr.treatment(4)`` of the codes 1 to 4, when one of them has no rows left."""
    if call.name != "treatment" or not call.positional:
        return None
    n = call.positional[0]
    if not (_is_whole(n) and all(_is_whole(level) and 1 <= level <= n for level in levels)):
        return None
    return (
        f"{format_value(n)} is taken as the reference level, since the rows used have only "
        f"{len(levels)} levels. If it is their number, as in R, write contr.treatment without "
        f"brackets; otherwise write contr.treatment(base={format_value(n)})"
    )
