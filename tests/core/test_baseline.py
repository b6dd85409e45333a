"""The baseline on times as studies record them. The long version is benchmarks/baseline.py."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpsfrailty import DataWarning, anova, coxfrail, load, lpsfrail
from tests import scenarios, shapes
from tests.helpers import DISTRIBUTIONS, ROOT, assert_same_fit
from tests.shapes import FORMULA, SHAPES

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Some times lie far|The times are so|strata.id. has no)"
)
ORIGIN = {"x": [0], "z": [0]}
COUNTING = FORMULA.replace("time,", "start, time,")
seeds, any_shape = st.integers(0, 10_000), st.sampled_from(SHAPES)


def sample(shape, seed):
    return shape(np.random.default_rng(seed))[0]


def estimates(fit):
    return np.array([*fit.params, fit.frailty_variance])


def kaplan_meier(data, times):
    events = data.loc[data["status"] == 1, "time"].value_counts().sort_index()
    at_risk = (data["time"].to_numpy() >= events.index.to_numpy()[:, None]).sum(axis=1)
    return np.r_[1, np.cumprod(1 - events / at_risk)][events.index.searchsorted(times, "right")]


@pytest.mark.parametrize("shape", SHAPES)
def test_estimates_are_the_cox_models_and_curves_are_kaplan_meiers(shape):
    data, times, _ = shape(np.random.default_rng(1))
    fit, cox = lpsfrail(FORMULA, data), coxfrail(FORMULA, data)
    assert fit.converged and np.all(np.abs(fit.params - cox.params) < 0.25 * cox.bse)
    assert fit.frailty_variance == pytest.approx(cox.frailty_variance, abs=0.05)
    curve = fit.predict(data, times).groupby("time")["estimate"].mean()
    np.testing.assert_allclose(curve, kaplan_meier(data, times), atol=0.8 / np.sqrt(len(data)))


def assert_one_cumulative_hazard(fit, rows, frailty):
    """Check against Gauss's rule on pieces within which the hazard is smooth."""
    breaks = fit._fit.submodels[0].structure.baselines[0].breaks
    first = breaks[1] * np.geomspace(1e-3, 1, 12)
    breaks = np.union1d(np.union1d(breaks[1:], (breaks[2:] + breaks[1:-1]) / 2), first)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    widths = np.diff(breaks)[:, None] / 2
    times = (breaks[:-1, None] + widths * (nodes + 1)).ravel()

    def curve(kind, at):
        return fit.predict(rows, at, kind=kind, frailty=frailty)["estimate"].to_numpy()

    assert np.all(np.diff(curve("survival", times)) <= 1e-15)
    assert np.all(np.diff(curve("risk", times)) >= -1e-15)
    total = curve("cumulative_hazard", breaks)
    integral = np.cumsum((curve("hazard", times).reshape(-1, 12) * widths) @ weights)
    np.testing.assert_allclose(total[1:], total[0] + integral, rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The times are rounded, so before")
@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=str)
@settings(max_examples=2)
@given(any_shape, seeds, st.sampled_from(["x", "tvc(x)"]))
def test_survival_never_rises_and_is_the_integral_of_the_hazard(distribution, shape, seed, term):
    data = sample(shape, seed)[:300]
    fit = lpsfrail(FORMULA.replace("x", term), data, distribution=distribution)
    for frailty in ("marginal", "conditional", "cluster"):
        assert_one_cumulative_hazard(fit, data[7:8], frailty)


def test_a_spiky_spline_of_format_1_is_integrated_accurately():
    fit = load(ROOT / "tests" / "fixtures" / "v1" / "visits.fit")
    np.testing.assert_allclose(
        estimates(fit), [0.587896245796504, 0.3220800687645812, 0.46042918183268905], rtol=1e-12
    )
    assert_one_cumulative_hazard(fit, ORIGIN, "marginal")


@settings(max_examples=12)
@given(any_shape, seeds, st.sampled_from([0, 1e-4, 0.37, 1.1, 1.5, 3, 50]))
def test_one_more_event_moves_little_more_than_in_the_cox_model(shape, seed, share):
    data = sample(shape, seed)
    time = share * data["time"].quantile(0.99)
    more = pd.concat([data, data.iloc[[9]].assign(time=time, status=1)])
    ours, cox = (
        estimates(fitter(FORMULA, more)) - estimates(fitter(FORMULA, data))
        for fitter in (lpsfrail, coxfrail)
    )
    assert np.all(np.abs(ours) < 2 * np.abs(cox) + 0.02)


@settings(max_examples=6)
@given(any_shape, seeds, st.floats(0.05, 0.95), st.floats(-4, 4))
def test_splits_units_and_order_change_nothing(shape, seed, share, exponent):
    data = sample(shape, seed)
    cuts = data["time"].quantile(share), data["time"].quantile(0.9) * share
    pieces = scenarios.split_rows(scenarios.split_rows(data, cuts[0]), cuts[1])
    pieces = pieces[pieces["time"] > 0].sample(frac=1, random_state=seed)
    pieces[["start", "time"]] *= 10**exponent
    assert_same_fit(lpsfrail(COUNTING, pieces), lpsfrail(FORMULA, data[data["time"] > 0]))


def test_the_summary_says_where_steps_were_added():
    text = str(lpsfrail(FORMULA, sample(shapes.heavy_tie, 1)).summary())
    assert "Steps:          1, where the hazard leaves its smooth curve at 5\n" in text


def test_a_far_out_row_is_named():
    data = sample(shapes.far_out, 1).rename(index={0: "baby"})
    with pytest.warns(DataWarning, match=r"9999 \(row 'baby'\).*from 43 to 9999"):
        lpsfrail(FORMULA, data)


@pytest.mark.parametrize(("count", "status"), [(3, 0), (3, 1), (40, 0), (40, 1)])
def test_a_code_in_several_rows_is_named(count, status):
    data = sample(shapes.exact, 1)
    data.loc[: count - 1, ["time", "status"]] = 9999, status
    with pytest.warns(DataWarning, match="far beyond the others: 9999"):
        fit = lpsfrail(FORMULA, data)
    np.testing.assert_allclose(estimates(fit), estimates(coxfrail(FORMULA, data)), atol=0.05)


def test_misfit_that_remains_is_named():
    with pytest.warns(DataWarning, match=r"does not follow the events: at 5 there are \d+ events"):
        lpsfrail(FORMULA, sample(shapes.heavy_tie, 1), smoothing=100)


def test_anova_compares_fits_whose_steps_differ():
    data = sample(shapes.uneven_visits, 1)
    ours, cox = (
        anova(fitter(FORMULA.replace("z + ", ""), data), fitter(FORMULA, data))["statistic"][1]
        for fitter in (lpsfrail, coxfrail)
    )
    assert ours == pytest.approx(cox, rel=0.1)


def test_a_step_effect_does_not_depend_on_the_centre():
    data = shapes.step_effect(np.random.default_rng(1))
    fit, cox = lpsfrail(shapes.STEP_EFFECT, data), coxfrail(shapes.STEP_EFFECT, data)
    assert np.all(np.abs(fit.params - cox.params) < 0.1 * cox.bse)
    far = lpsfrail(shapes.STEP_EFFECT, data.eval("age = age + 200"))
    assert np.all(np.abs(far.params - cox.params) < 0.1 * cox.bse)


def test_matched_sets_are_sent_elsewhere():
    data = shapes.small_strata(np.random.default_rng(1), 50, 2)
    with pytest.warns(DataWarning, match=r"matched sets use coxfrail\(\).*frailty\(\)"):
        lpsfrail("Surv(time, status) ~ x + strata(id)", data)


def test_a_spike_in_one_stratum_stays_there():
    tied, plain = sample(shapes.heavy_tie, 1), sample(shapes.exact, 2).eval("id = id + 250")
    data = pd.concat([tied.assign(s=0), plain.assign(s=1)])
    fit, times = lpsfrail(FORMULA + " + strata(s)", data), [4.9, 5, 8]
    for _, part in data.groupby("s"):
        curve = fit.predict(part, times).groupby("time")["estimate"].mean()
        np.testing.assert_allclose(curve, kaplan_meier(part, times), atol=0.025)


def test_a_pspline_follows_a_skewed_covariate():
    data = shapes.skewed_confounder(np.random.default_rng(1))
    fit, right = (
        lpsfrail(f"Surv(time, status) ~ x + {term} + frailty(id)", data)
        for term in ("pspline(w)", "log(w)")
    )
    assert abs(fit.params["x"] - right.params["x"]) < 0.25 * right.bse["x"]


@pytest.mark.parametrize("seed", range(4))
def test_current_status_data_have_an_interval_and_a_test(seed):
    data, level = shapes.draw(rng := np.random.default_rng(seed), 100, 3)
    visit = rng.uniform(4, 6, len(data))
    found = 7 * level < visit
    data = data.assign(lower=np.where(found, 0, visit), upper=np.where(found, visit, np.inf))
    fit = lpsfrail("Surv(lower, upper, type='interval2') ~ x + z + frailty(id)", data)
    assert np.isfinite([*fit.frailty_summary().loc["variance"], *fit.test_frailty()]).all()


def test_two_narrow_bunches_far_apart():
    times = np.random.default_rng(0).random(200) + np.repeat([0, 1000], 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        fit = lpsfrail("Surv(time, status) ~ 1", pd.DataFrame({"time": times, "status": 1}))
    assert fit.baseline(999, "survival")["estimate"].iloc[0] == pytest.approx(0.5, abs=0.02)
