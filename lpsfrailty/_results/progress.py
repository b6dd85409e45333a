"""Run every public method and property of the results under the fit's progress bar."""

from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any

from lpsfrailty._progress import progress_bar


def show_progress(results_class: type) -> None:
    """Wrap the public members of a class and of its bases, each where it is defined."""
    for owner in results_class.__mro__:
        if not owner.__module__.startswith("lpsfrailty"):  # leave a user's subclass alone
            continue
        for name, member in list(vars(owner).items()):
            function = member.fget if isinstance(member, property) else member
            if name.startswith("_") or not isinstance(function, FunctionType):
                continue
            if not hasattr(function, "shows_progress"):
                wrapped = _with_progress(function)
                is_property = isinstance(member, property)
                setattr(owner, name, member.getter(wrapped) if is_property else wrapped)


def _with_progress(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def with_progress(self: Any, /, *args: Any, **options: Any) -> Any:
        with progress_bar(self._fit.progress, method.__name__, keep=False):
            return method(self, *args, **options)

    vars(with_progress)["shows_progress"] = True
    return with_progress
