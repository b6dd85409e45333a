"""The progress bar of any long call.

A public call opens a ``progress_bar``. Any loop below it calls ``tick``, which finds the bar of its
own thread and does nothing if there is none. So no function passes a bar to another.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from time import monotonic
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


class _Progress:
    """Counts the steps of one call. Its bar is made only once it is due, since most never are."""

    def __init__(self, progress: bool | str, label: str, total: int | None, keep: bool) -> None:
        self._always = progress != "auto"
        self._wanted = bool(progress)
        self._label = label
        self._total = total
        self._keep = keep and self._always
        self._begun = monotonic()
        self._steps = 0
        self._bar: Any = None

    def tick(self) -> None:
        """Mark work in an inner loop, which is a step only if the steps have no known total."""
        self.advance(0 if self._total else 1)

    def advance(self, steps: int = 1) -> None:
        """Count steps, and show them if the bar is due."""
        if self._bar is None and self._wanted:
            self._show_if_due()
        self._steps += steps
        if self._bar is not None:
            self._bar.update(steps)

    def _show_if_due(self) -> None:
        waited = monotonic() - self._begun
        if not self._always and waited < _DELAY:
            return
        self._wanted = self._always or _is_interactive()
        if self._wanted:
            self._bar = _bar_class()(
                total=self._total,
                initial=self._steps,
                desc=self._label,
                unit=" steps",
                leave=self._keep,
                miniters=0,
                delay=_DELAY,  # nothing is drawn until its clock has been set back
            )
            # The elapsed time and the rate are those of the whole call.
            self._bar.start_t = getattr(self._bar, "start_t", 0.0) - waited  # none if disabled
            self._bar.initial = self._bar.delay = 0
            self._bar.refresh()

    def close(self) -> None:
        """Clear the bar, or leave its last state."""
        if self._bar is not None:
            self._bar.close()


_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)
if hasattr(os, "register_at_fork"):  # a worker must not draw its parent's bar
    os.register_at_fork(after_in_child=lambda: _current.set(None))


def tick() -> None:
    """Mark a step of any loop that can be long."""
    if (current := _current.get()) is not None:
        current.tick()


@contextmanager
def progress_bar(
    progress: bool | str, label: str, total: int | None = None, *, keep: bool = True
) -> Iterator[Callable[[], object]]:
    """Show the progress of a block, and close the bar on any exit, Ctrl-C included.

    It yields the function that counts one of ``total`` steps. With ``keep``, the bar of
    ``progress=True`` stays on the screen. Within another such block, the outer bar serves both.
    """
    check_progress(progress)
    if _current.get() is not None:
        yield tick
        return
    current = _Progress(progress, label, total, keep)
    try:
        _current.set(current)
        yield current.advance
    finally:
        _current.set(None)
        current.close()
