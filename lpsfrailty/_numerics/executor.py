"""Run tasks on a user's executor, with the same results as running them one after another."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import TypeVar

from lpsfrailty._numerics.threads import blas_threads

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _on_one_blas_thread(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    with blas_threads():
        return task(item)


@contextmanager
def map_tasks(
    task: Callable[[_Item], _Result], items: Iterable[_Item], executor: Executor | None
) -> Iterator[Iterator[_Result]]:
    """Give the results in order. On leaving the block, tasks that have not begun are cancelled.

    Round-off depends on the number of BLAS threads, so every task runs on one. A worker process
    sets that limit for each task. Worker threads share a limit that is held here throughout, or
    else the first task to end would lift it for the others.
    """
    with blas_threads():
        if executor is None:
            yield map(task, items)
            return
        futures = [executor.submit(_on_one_blas_thread, task, item) for item in items]
        try:
            yield (future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()
