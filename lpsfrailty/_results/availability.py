"""How a results class declares the questions that its model cannot answer.

Every method is written once, and every results class inherits it. A class lists those that it
lacks, each with the reason, as ``class CoxFrailtyResults(Results, unavailable={name: reason})``.
Such a name raises UnavailableError, so ``hasattr`` is false for it, and ``dir`` and ``help``
leave it out.
"""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

from lpsfrailty._errors import UnavailableError
from lpsfrailty._results.progress import show_progress


class _Unavailable:
    """An attribute that refuses to be read."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __get__(self, instance: object, owner: type | None = None) -> NoReturn:
        raise UnavailableError(self.reason)


def available(owner: type, names: Iterable[str]) -> list[str]:
    """Return those of the names that a class does not refuse."""
    return [
        name
        for name in names
        if not isinstance(inspect.getattr_static(owner, name, None), _Unavailable)
    ]


def refusals(names: str, reason: str) -> dict[str, str]:
    """Give one reason, in which ``{name}`` is filled in, to several names parted by spaces."""
    return {name: reason.format(name=name) for name in names.split()}


class ResultsType(type):
    """The metaclass that takes the ``unavailable`` keyword, and gives methods a progress bar."""

    def __new__(
        cls,
        name: str,
        bases: tuple[type, ...],
        namespace: dict[str, Any],
        unavailable: Mapping[str, str] | None = None,
    ) -> "ResultsType":
        refused = {member: _Unavailable(reason) for member, reason in (unavailable or {}).items()}
        results_class = super().__new__(cls, name, bases, namespace | refused)
        show_progress(results_class)
        return results_class

    def __dir__(cls) -> list[str]:
        return available(cls, super().__dir__())
