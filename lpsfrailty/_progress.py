"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from lpsfrailty._errors import check_choice

_DELAY = 2.0
"""Seconds before the bar of ``progress="auto"`` appears."""


def check_progress(progress: Any) -> None:
    """Refuse a bad ``progress`` option."""
    check_choice("progress", progress, ("auto", True, False))


def _is_interactive() -> bool:
    """Whether a person is likely to see the bar: in a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@cache
def _bar_class() -> Any:
    """Return a tqdm bar that leaves nothing behind.

    tqdm's own starts a monitoring thread that never ends. It also makes a multiprocessing lock,
    after which ``multiprocessing.set_start_method`` raises an error.
    """
    from tqdm import std

    bar: Any = type("ProgressBar", (std.tqdm,), {"monitor_interval": 0})
    bar.set_lock(std.TqdmDefaultWriteLock.th_lock)
    return bar


@contextmanager
def progress_bar(
    progress: bool | str, label: str, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Yield the function that marks a step. The bar is closed on any exit, Ctrl-C included."""
    check_progress(progress)
    if not progress or (progress == "auto" and not _is_interactive()):
        yield lambda: None
        return
    delay = _DELAY if progress == "auto" else 0
    with _bar_class()(
        total=total, desc=label, delay=delay, unit=" steps", leave=progress is True, miniters=1
    ) as bar:
        yield bar.update
