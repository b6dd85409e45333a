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
_INTERNAL_PACKAGES = ("lpsfrailty", "functools", "contextlib", "copy")
"""This package, and the standard modules through which it calls its own functions."""
_OTHER_NAMES = {
    "gaussian": "lognormal",
    "normal": "lognormal",
    "stable": "positive_stable",
    "risk": "probability",
    "survival": "probability",
    "rmst": "time_in_state",
    "probability": "risk",
}


class FormulaError(ValueError):
    """The error for a formula that cannot be read, or a request that the model cannot meet.

    Examples are a syntax error, options that cannot be combined, and a method that does not apply
    to the fitted model. It is a ``ValueError``.
    """


class UnavailableError(FormulaError, AttributeError):
    """The error for a method or attribute that this kind of results does not have.

    Its message says what to use instead. It is both a ``FormulaError`` and an ``AttributeError``,
    so ``hasattr`` is false for such a name.
    """


class DataError(ValueError):
    """The error for data that cannot be used as they are.

    Examples are a missing column, a negative time, and a factor level that the fit has not seen.
    Rows are named by their labels in the data's index. It is a ``ValueError``.
    """


class DataWarning(UserWarning):
    """The warning that a result was computed, but something in the data may make it misleading.

    Examples are very few events or clusters, and a collinear column that was left out. A fit's
    summary repeats the warnings about that fit. To make them errors, call
    ``warnings.simplefilter("error", DataWarning)``.
    """


class ConvergenceWarning(UserWarning):
    """The warning that a fit did not converge, or that an estimate or a limit could not be found.

    After a fit that did not converge, ``converged`` is false and the estimates should not be
    reported. A coefficient with no finite estimate raises a warning that is a ``DataWarning`` too.
    """


class InfiniteEstimateWarning(DataWarning, ConvergenceWarning):
    """The warning that a coefficient or a variance has no finite estimate.

    The usual cause is a factor level without events (monotone likelihood). It is both a
    ``DataWarning`` and a ``ConvergenceWarning``, so a filter on either catches it.
    """


def calling_frame() -> tuple[FrameType, int]:
    """Return the nearest stack frame of the user's code, and its ``stacklevel`` for our caller."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INTERNAL_PACKAGES:
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's own line."""
    if not _silent.get():
        warnings.warn(message, category, stacklevel=calling_frame()[1])


@contextmanager
def silenced() -> Iterator[None]:
    """Suppress the package's warnings in this thread alone; a warning filter would act on all."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not one of ``choices``."""
    valid = list(choices)
    if isinstance(value, np.bool_):
        value = bool(value)
    if not any(isinstance(value, type(choice)) and value == choice for choice in valid):
        listed, advice = ", ".join(map(repr, valid)), name_here(value, valid)
        raise ValueError(f"{name}={value!r} is not valid. Choose one of {listed}.{advice}")


def name_here(value: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that names the choice meant by a value from R or another model, if any."""
    meant = _OTHER_NAMES.get(value) if isinstance(value, str) else None
    return f" For {value!r}, write {meant!r}." if meant and meant in choices else ""


def check_integer(name: str, value: Any, low: int, high: float = float("inf")) -> int:
    """Refuse an option that is not a whole number from ``low`` to ``high``."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_integer and low <= int(value) <= high):
        allowed = f"from {low} to {high}" if high < float("inf") else f"of at least {low}"
        raise ValueError(f"{name}={value!r} is not valid. Give a whole number {allowed}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float, high: float = float("inf"), *, closed: bool = False
) -> float:
    """Refuse an option outside (low, high), or outside [low, high) if ``closed``."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and (low < float(value) < high or (closed and value == low))):
        allowed = f"{'of at least' if closed else 'above'} {low:g}"
        allowed += f" and below {high:g}" if high < float("inf") else ""
        raise ValueError(f"{name}={value!r} is not valid. Give a finite number {allowed}.")
    return float(value)


def random_generator(seed: Any) -> np.random.Generator:
    """Return the generator of a seed, refusing one that NumPy does not take."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed={seed!r} is not valid. Give a whole number of at least 0, or a "
            "numpy.random.Generator."
        ) from None
