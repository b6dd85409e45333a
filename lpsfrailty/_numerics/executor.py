"""Run tasks on a user's executor, with the results that they would give in turn."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import TypeVar

from lpsfrailty._numerics.threads import blas_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@contextmanager
def mapped(
    task: Callable[[_Item], _Result], items: Iterable[_Item], executor: Executor | None
) -> Iterator[Iterator[_Result]]:
    """Give the results in order. On leaving, the work not yet begun is cancelled.

    BLAS is limited here, or one thread's fit would lift the limit under another's as it ended, and
    change that one's rounding.
    """
    if executor is None:
        yield map(task, items)
        return
    with blas_threads():
        futures = [executor.submit(task, item) for item in items]
        try:
            yield (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()
