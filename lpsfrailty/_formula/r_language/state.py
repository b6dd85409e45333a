"""What a function in a formula remembers from the fitted data, for use on new data."""

from collections.abc import Callable
from typing import Any

from lpsfrailty._formula.text import IntervalLabel


class TransformState(dict[str, Any]):
    """The ``_state`` of one call. Its items are what was learnt, such as knots or levels.

    Attributes
    ----------
    note
        A warning that the call was read otherwise than its author may expect.
    extrapolation
        A warning that the latest values lay well outside a spline's boundary knots.
    interval_labels
        The labels of the intervals that ``cut()`` made.
    """

    def __init__(self) -> None:
        super().__init__()
        self.note: str | None = None
        self.extrapolation: str | None = None
        self.interval_labels: dict[Any, IntervalLabel] = {}

    def clear(self) -> None:
        super().clear()
        self.note = None


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes a ``_state``, as formulaic marks its own."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def is_stateful(function: Any) -> bool:
    """Whether a function takes a ``_state``."""
    return getattr(function, "__is_stateful_transform__", False) is True
