"""BLAS has its threads back after fits that overlap, whichever ends first."""

import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import ThreadpoolController, threadpool_info

from lpsfrailty._numerics.executor import map_tasks
from lpsfrailty._numerics.threads import blas_threads


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_the_first_to_start_may_be_the_first_to_end():
    started, overlapping, ended = (threading.Event() for _ in range(3))

    def first():
        with blas_threads():
            inside = counts()
            started.set()
            overlapping.wait(30)
        ended.set()
        return inside

    def second():
        started.wait(30)
        with blas_threads():
            overlapping.set()
            ended.wait(30)

    def set_to(numbers):
        """Set them from a thread that ends, and so leaves others free to change them."""
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        with ThreadPoolExecutor(1) as pool:
            list(pool.map(lambda library, n: library.set_num_threads(n), libraries, numbers))

    with blas_threads():  # an earlier fit in the main thread must not keep its hold on the limit
        pass
    original = counts()
    set_to([2] * len(original))
    try:
        before = counts()
        with ThreadPoolExecutor(2) as pool:
            futures = pool.submit(first), pool.submit(second)
            assert [future.result() for future in futures] == [[1] * len(before), None]
            assert counts() == before
    finally:
        set_to(original)


def test_a_pool_keeps_the_limit_between_its_fits():
    def after_a_fit(_):
        with blas_threads():
            pass
        return counts()

    before = counts()
    with ThreadPoolExecutor(2) as pool, map_tasks(after_a_fit, range(4), pool) as results:
        assert list(results) == [[1] * len(before)] * 4
    assert counts() == before
