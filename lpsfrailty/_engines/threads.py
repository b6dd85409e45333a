"""Keep BLAS to one thread where waking the others costs more than they save."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 1000
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads(matrix_size: int = 0) -> Iterator[None]:
    """Limit BLAS for small matrices. The limit is global, so the last user lifts it."""
    global _users
    if matrix_size >= _WORTH_THREADS:
        yield
        return
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
