"""Where the data hardly identify a frailty, the limits of what they do determine stay narrow."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import datasets, jointfrail, lpsfrail, msfrail, simulate_joint
from lpsfrailty._fit.variance_posterior import (
    EffectiveClusters,
    error_on_boundary,
    replication_weight,
)
from tests.benchmarks.single_events import FORMULA, greenwood_widths, study

pytestmark = pytest.mark.filterwarnings("ignore:.*weakly identified")


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


def competing_risks(seed, n=200):
    rng = np.random.default_rng(seed)
    z, frailty = rng.integers(0, 2, n), rng.gamma(1, 1, n)
    first = rng.exponential(size=n) / (0.3 * frailty * np.exp(-0.5 * z))
    second = rng.exponential(size=n) / (0.12 * frailty)
    time = np.minimum(np.minimum(first, second), rng.uniform(2, 8, n))
    cause = np.select([time == first, time == second], [1, 2], 0)
    return pd.DataFrame({"id": range(n), "z": z, "time": time, "status": cause})


@pytest.mark.parametrize("variance", [0, 0.5, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_marginal_curve_is_about_as_certain_as_kaplan_meier(seed, variance):
    data, times = study(seed, 200, variance, 0.3), [1, 2, 5]
    found = widths(lpsfrail(FORMULA, data).predict({"z": [0]}, times))
    ratios = found / greenwood_widths(data.query("z == 0"), times)
    assert ratios.max() < 1.3
    assert ratios.min() > 0.6  # a smooth baseline, common to both arms, uses twice the subjects


@pytest.mark.parametrize("dependence", ["independent", "shared"])
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.filterwarnings("ignore:These data do not settle .power")
def test_incidences_are_about_as_certain_as_aalen_johansen(seed, dependence):
    fit = msfrail(FORMULA, competing_risks(seed), dependence=dependence)
    observed = fit.aalen_johansen(2, by="z").query("z == 1")
    assert widths(fit.predict({"z": [1]}, 2)) == pytest.approx(widths(observed), rel=0.3)


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_huge_variances_are_integrated_out_accurately(seed):
    """With independent frailties, being event-free is surviving each cause on its own."""
    data, times, row = competing_risks(seed), [0.5, 2, 6], {"z": [1]}
    fit = msfrail(FORMULA, data)
    alone = [lpsfrail(FORMULA, data.assign(status=data["status"] == cause)) for cause in (1, 2)]
    assert max(each.frailty_variance for each in alone) > 9
    expected = np.prod([each.predict(row, times)["estimate"] for each in alone], axis=0)
    assert fit.predict(row, times)["estimate"][:3].to_numpy() == pytest.approx(expected, abs=1e-3)


def test_a_rare_event_has_limits_like_the_profile_likelihood():
    well = datasets.load_colon().query("`from` == 'well'")
    fit = lpsfrail(
        "Surv(stop, died) ~ rx + node4 + frailty(id)", well.assign(died=well["to"] == "dead")
    )
    assert fit.frailty_variance == 0
    assert np.diff(fit.conf_int()) == pytest.approx(
        np.diff(fit.conf_int(method="profile")), rel=0.2
    )


@pytest.mark.filterwarnings("ignore:The power is not identified")
@pytest.mark.parametrize("seed", range(3))
def test_survival_in_a_joint_model_with_few_recurrences(seed):
    data, times = simulate_joint(200, scale=(8, 5), frailty_variance=2, seed=seed), [1, 2, 4]
    fit = jointfrail("Surv(start, stop, event) ~ z1 + frailty(id)", data, terminal="death ~ z1")
    last = data.groupby("id").last().query("z1 == 1")
    expected = greenwood_widths(last.assign(time=last["stop"], status=last["death"]), times)
    assert widths(fit.predict({"z1": [1]}, times)) == pytest.approx(expected, rel=0.3)


def test_the_weight_of_the_average_rises_steadily_with_the_repeated_events():
    def weight(n_pairs):
        events = np.where(np.arange(1000) < n_pairs, 2.0, 1.0)
        return replication_weight(EffectiveClusters.of(events / (1 + events), 1), events)

    weights = np.array([weight(n_pairs) for n_pairs in range(200)])
    assert weights[[0, -1]].tolist() == [0, 1]
    assert 0 <= np.diff(weights).min() <= np.diff(weights).max() < 0.02


def test_the_error_of_a_variance_of_zero_gives_the_limit_of_its_profile():
    assert error_on_boundary(0, 4, 1000) == pytest.approx(0.5)
    assert error_on_boundary(0, 0, 1000) == pytest.approx(1000)
    limit = 1.959964 * error_on_boundary(-0.7, 3, 1000)
    assert 0.7 * limit + 3 * limit**2 / 2 == pytest.approx(3.841459 / 2)
