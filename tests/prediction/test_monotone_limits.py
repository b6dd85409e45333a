"""The limits of a monotone curve are monotone too."""

import numpy as np
import pytest

from lpsfrailty import lpsfrail, pool, simulate
from tests.scenarios import INTERVAL

TIMES = np.linspace(1, 120, 120)
ROW = {"z1": [0], "z2": [0.0]}


@pytest.fixture(scope="module")
def fit():
    """Three visits, between which the data say little of the curve."""
    data = simulate(300, 3, shape=0.7, censoring=0, frailty_variance=0.3, seed=1)
    visits = np.array([0, 40, 80, 120, np.inf])
    after = visits.searchsorted(data["time"])
    return lpsfrail(INTERVAL, data.assign(lower=visits[after - 1], upper=visits[after]))


def one_at_a_time(fit, kind):
    return np.array([fit.predict(ROW, [time], kind=kind).iloc[0, -3:] for time in TIMES[::4]])


@pytest.mark.parametrize(("kind", "sign"), [("survival", -1), ("cumulative_hazard", 1)])
def test_each_limit_is_the_tightest_that_the_pointwise_ones_imply(fit, kind, sign):
    estimate, *limits = sign * one_at_a_time(fit, kind).astype(float).T
    lower, upper = np.sort(limits, axis=0)
    assert np.diff([lower, upper]).min() < -0.001
    expected = [np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]]
    found = sign * fit.predict(ROW, TIMES[::4], kind=kind).iloc[:, -3:].to_numpy().T
    np.testing.assert_allclose([found[0], *np.sort(found[1:], axis=0)], [estimate, *expected], 1e-6)


@pytest.mark.filterwarnings("ignore:The fits are all the same")
def test_averaged_and_pooled_curves_have_monotone_limits(fit):
    for table in (
        fit.baseline(TIMES),
        fit.standardize("z1", TIMES, levels=[0]),
        pool([fit, fit]).predict(ROW, TIMES),
    ):
        assert np.diff(table[["estimate", "lower", "upper"]], axis=0).max() <= 1e-12
