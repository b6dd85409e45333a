"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lpsfrailty._errors import check_choice

_DELAY = 2.0


def check_progress(progress: Any) -> None:
    """Refuse a bad ``progress`` option."""
    check_choice("progress", progress, ("auto", True, False))


def _watched() -> bool:
    """Whether a person is likely to see the bar: in a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(
    progress: bool | str, label: str, total: int | None = None
) -> Iterator[Callable[[], object]]:
    """Yield the function that marks a step. The bar is closed on any exit, Ctrl-C included."""
    check_progress(progress)
    if not progress or (progress == "auto" and not _watched()):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = _DELAY if progress == "auto" else 0
    with tqdm(total=total, desc=label, delay=delay, unit=" steps", leave=progress is True) as bar:
        yield bar.update
