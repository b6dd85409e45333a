"""Keep BLAS to one thread where waking the others costs more than they save."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 1000
_owner = threading.Lock()


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def blas_threads(matrix_size: int = 0) -> Iterator[None]:
    """Limit BLAS for small matrices.

    A limit may be process-wide, yet only the thread that set it can lift it. So one block at
    a time owns the limit, and those that overlap it change nothing.
    """
    if matrix_size >= _WORTH_THREADS or not _owner.acquire(blocking=False):
        yield
        return
    before = []
    try:
        for library in _libraries():
            before.append((library, library.num_threads))
            library.set_num_threads(1)
        yield
    finally:
        for library, count in reversed(before):
            library.set_num_threads(count)
        _owner.release()
