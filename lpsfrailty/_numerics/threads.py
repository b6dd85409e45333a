"""Keep BLAS to one thread where waking the others costs more than they save."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

from threadpoolctl import ThreadpoolController

_SMALLEST_THREADED_MATRIX = 2000


class _ThreadLimit:
    """The limit on BLAS threads in this process.

    A limit may apply to the whole process, yet with some libraries only the thread that set it
    can lift it. So one ``with`` block at a time owns the limit, and those that overlap it change
    nothing.
    """

    def __init__(self) -> None:
        self._owner = threading.Lock()
        self._in_force = ExitStack()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        """Limit BLAS to one thread, unless another block already does."""
        owner = self._owner
        if not owner.acquire(blocking=False):
            yield
            return
        try:
            # Only leaving it as a context lets other threads set limits again.
            self._in_force.enter_context(self._controller.limit(limits=1, user_api="blas"))
            yield
        finally:
            self._in_force.close()
            owner.release()

    def reset_after_fork(self) -> None:
        """Lift an inherited limit, since the block that owns it ends only in the parent."""
        self._owner = threading.Lock()
        self._in_force.close()


_limit = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.reset_after_fork)


@contextmanager
def blas_threads(matrix_size: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread within the block, unless the matrices have very many rows."""
    if matrix_size >= _SMALLEST_THREADED_MATRIX:
        yield
        return
    with _limit.one_thread():
        yield
