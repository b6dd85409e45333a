"""Keep BLAS to one thread where waking the others costs more than they save."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 2000
_owner = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads(matrix_size: int = 0) -> Iterator[None]:
    """Limit BLAS for small matrices.

    A limit may be process-wide, yet only the thread that set it can lift it. So one block at
    a time owns the limit, and those that overlap it change nothing.
    """
    with ExitStack() as stack:
        if matrix_size < _WORTH_THREADS and _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
