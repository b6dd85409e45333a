"""The package's exceptions and warnings, and the checks of options."""

import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_silent = ContextVar("silent", default=False)


class FormulaError(ValueError):
    """The formula cannot be read, or asks for a model that cannot be fitted."""


class DataError(ValueError):
    """The data cannot be used as they are."""


class DataWarning(UserWarning):
    """The work went ahead, but something in the data deserves a look."""


class ConvergenceWarning(UserWarning):
    """The optimiser stopped short of a finite maximum."""


def calling_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside the package, and its distance from our caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        "lpsfrailty",
        "functools",
        "contextlib",
        "copy",
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's own line."""
    if not _silent.get():
        warnings.warn(message, category, stacklevel=calling_frame()[1])


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back the package's warnings in this thread alone, which ``warnings`` cannot do."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not one of ``choices``."""
    valid, value = list(choices), bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in valid):
        listed = ", ".join(map(repr, valid))
        raise ValueError(f"{name}={value!r} is not valid. Choose one of {listed}.")


def check_integer(name: str, value: Any, low: int, high: float = float("inf")) -> int:
    """Refuse an option that is not a whole number from ``low`` to ``high``."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= int(value) <= high):
        span = f"from {low} to {high}" if high < float("inf") else f"of at least {low}"
        raise ValueError(f"{name}={value!r} is not valid. Give a whole number {span}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float, high: float = float("inf"), *, closed: bool = False
) -> float:
    """Refuse an option outside (low, high), or outside [low, high) if ``closed``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and (low < float(value) < high or (closed and value == low))):
        span = f"{'of at least' if closed else 'above'} {low:g}"
        span += f" and below {high:g}" if high < float("inf") else ""
        raise ValueError(f"{name}={value!r} is not valid. Give a finite number {span}.")
    return float(value)
