"""The package leaves its process, and the user's workers, as it found them."""

import ast
import multiprocessing
import platform
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lpsfrailty import cross_validate, lpsfrail, simulate, simulation_study
from tests.helpers import ROOT

FORMULA = "Surv(time, status) ~ z1 + log(abs(z2)) + frailty(id)"
DATA = simulate(40, 4, seed=1)

SESSION = """
import multiprocessing, random, threading, warnings
import matplotlib, matplotlib.pyplot, numpy, pandas
# On import, these add warning filters of their own.
import scipy.sparse, scipy.special, statsmodels.tools.sm_exceptions

def state():
    return {
        "warning filters": list(warnings.filters),
        "floating-point errors": numpy.geterr(),
        "print options": numpy.get_printoptions(),
        "NumPy's random state": [numpy.ravel(part).tolist() for part in numpy.random.get_state()],
        "Python's random state": random.getstate(),
        "rcParams": dict(matplotlib.rcParams),
        "threads": threading.enumerate(),
        "start method": multiprocessing.get_start_method(allow_none=True),
    }

matplotlib.use("Agg")
before = state()
import lpsfrailty
data = lpsfrailty.simulate(40, 4, seed=1)
fit = lpsfrailty.lpsfrail("Surv(time, status) ~ z1 * z2 + frailty(id)", data, progress=True)
str(fit.summary())
fit.wald_test_terms()
fit.predict(data, 50)
fit.plot_survival()
print([name for name, value in state().items() if value != before[name]])
"""


def output_of(program):
    """Run a program in a fresh process."""
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True
    )
    return run.stdout.strip()


def test_a_session_changes_no_global_setting():
    assert output_of(SESSION) == "[]"


def test_no_source_file_changes_a_global_setting():
    """Even a change that is undone is unsafe: two threads may undo theirs in the wrong order."""
    forbidden = {"catch_warnings", "simplefilter", "filterwarnings", "seterr", "rc_context"}
    found = [
        f"{path.name}: {name}"
        for path in (ROOT / "lpsfrailty").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if (name := getattr(node, "attr", None) or getattr(node, "id", None)) in forbidden
    ]
    assert found == []


def test_fits_in_parallel_threads_leave_the_warning_filters():
    expected = lpsfrail(FORMULA, DATA).params
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as executor:
        for fit in executor.map(lambda _: lpsfrail(FORMULA, DATA), range(12)):
            pd.testing.assert_series_equal(fit.params, expected)
    assert warnings.filters == before


def blas_thread_counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe on Linux alone")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "study",
    [
        lambda **options: cross_validate(FORMULA, DATA, 60, folds=2, seed=1, **options),
        lambda **options: simulation_study(20, 10, n_replicates=2, seed=1, **options),
    ],
    ids=["cross_validate", "simulation_study"],
)
def test_forked_workers_keep_their_blas_threads(study):
    with (
        threadpool_limits(2, "blas"),
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor,
    ):
        before = blas_thread_counts()
        pd.testing.assert_frame_equal(study(executor=executor), study(), check_exact=True)
        assert executor.submit(blas_thread_counts).result() == before
        assert blas_thread_counts() == before


LARGE_ARRAY_AFTER_A_FIT = """
import ctypes, numpy

class MallocInfo(ctypes.Structure):
    _fields_ = [
        ("heap", ctypes.c_int * 3), ("mapped_blocks", ctypes.c_int), ("rest", ctypes.c_int * 6)
    ]

mallinfo = ctypes.CDLL(None).mallinfo
mallinfo.restype = MallocInfo
import lpsfrailty
lpsfrailty.lpsfrail("Surv(time, status) ~ z1 + frailty(id)", lpsfrailty.simulate(500, 4, seed=1))
before = mallinfo().mapped_blocks
array = numpy.empty(24 << 20, dtype=numpy.uint8)
print(mallinfo().mapped_blocks - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="asks glibc's allocator")
def test_a_fit_does_not_make_the_allocator_keep_large_arrays():
    """A block that glibc maps apart from its heap goes back to the system when it is freed."""
    assert output_of(LARGE_ARRAY_AFTER_A_FIT) == "1"
