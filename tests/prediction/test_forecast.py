"""Forecasts and expected events, against closed forms and brute-force integration."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lpsfrailty import PVF, DataError, DataWarning, FormulaError, datasets, lpsfrail
from tests.benchmarks.clusters import FORMULA, clustered
from tests.helpers import CGD, frailty_parameter, has_ordered_limits

CALENDAR = "Surv(start, stop, status) ~ treat + frailty(id)"
NEW = pd.DataFrame(
    {"id": "new", "treat": "placebo", "start": [0, 40, 120], "stop": [40, 90, 200]}
).assign(status=[1, 1, 0])


@pytest.fixture(scope="module")
def exact():
    """The CGD trial with its whole days made exact times, as the closed forms need."""
    data = datasets.load_cgd()
    stretch = np.random.default_rng(0).uniform(0.99, 1.01, data["id"].max() + 1)[data["id"]]
    return data.assign(**{name: data[name] * stretch for name in ("start", "stop", "time")})


@pytest.fixture(scope="module")
def fit(exact):
    return lpsfrail(CALENDAR, exact)


def hazard(fit, times, **row):
    found = fit.predict(row, times, kind="cumulative_hazard", frailty="conditional")
    return found["estimate"].to_numpy()


def posterior_of_new(fit):
    """Return the gamma posterior's shape and rate; the subject is not at risk from 90 to 120."""
    at, v = hazard(fit, [90, 120, 200], treat="placebo"), fit.frailty_variance
    return 1 / v + 2, 1 / v + at[0] + at[2] - at[1]


def test_the_gamma_has_its_closed_form(fit):
    shape, rate = posterior_of_new(fit)
    coming = np.diff(hazard(fit, [200, 300], treat="placebo"))[0]
    survival = (1 + coming / rate) ** -shape
    expected = {
        "survival": survival,
        "risk": 1 - survival,
        "expected_events": shape / rate * coming,
    }
    for kind, value in expected.items():
        table = fit.forecast(NEW[::-1], [100, 300], kind=kind)
        assert table["subject"].tolist() == ["new"] * 2 and has_ordered_limits(table)
        assert table["estimate"].tolist() == pytest.approx([float(kind == "survival"), value])
    ahead = fit.forecast(NEW, 100, ahead=True)
    assert ahead.iloc[0, 1:3].tolist() == pytest.approx([100, survival])
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).forecast(NEW, 100, ahead=True), ahead
    )


def test_a_fitted_subject_s_history_gives_the_fitted_frailty(cgd):
    fit = lpsfrail(CALENDAR, cgd)
    last = cgd.drop_duplicates("id", keep="last")
    own = fit.predict(
        last, 439, kind="expected_events", frailty="cluster", start="stop", extrapolate=True
    )
    found = fit.forecast(cgd, 439, kind="expected_events")
    np.testing.assert_allclose(found.iloc[:, 1:], own.iloc[:, 1:], rtol=2e-4)


def test_a_patient_s_outlook_is_not_that_of_a_new_member_of_the_cluster(cgd):
    fit = lpsfrail(CALENDAR, cgd)
    everyone = fit.forecast(cgd, 423).set_index("subject")
    alone = fit.forecast(cgd[cgd["id"] == 14], 423).set_index("subject")
    pd.testing.assert_frame_equal(alone, everyone.loc[[14]])
    assert alone["estimate"][14] == pytest.approx(0.369, abs=0.03)
    own = fit.predict(cgd[cgd["id"] == 14][:1], 423, frailty="cluster", start=363)
    assert own["estimate"][0] > alone["estimate"][14] + 0.1
    np.testing.assert_allclose(own[["lower", "upper"]], alone[["lower", "upper"]], atol=0.01)


def density(fit, distribution, u):
    v = frailty_parameter(fit)
    if distribution == "lognormal":
        return stats.lognorm.pdf(u, np.sqrt(v), scale=np.exp(-v / 2))
    if distribution == "inverse_gaussian":
        return stats.invgauss.pdf(u, v, scale=1 / v)
    if distribution == "gamma":
        return stats.gamma.pdf(u, 1 / v, scale=v)
    a, count = v / 2, np.arange(1, 80)[:, None]  # PVF(1) is a Poisson sum of exponentials
    return (stats.poisson.pmf(count, 1 / a) * stats.gamma.pdf(u, count, scale=a)).sum(axis=0)


U = np.geomspace(1e-9, 200, 3000)


@pytest.mark.parametrize("distribution", ["lognormal", "inverse_gaussian", PVF(1)])
def test_other_families_match_integration(exact, distribution):
    fit = lpsfrail(CALENDAR, exact, distribution=distribution)
    at = hazard(fit, [90, 120, 200, 300], treat="placebo")
    weights = U**3 * np.exp(-U * (at[0] + at[2] - at[1])) * density(fit, distribution, U)
    for kind, values in {
        "survival": np.exp(-U * (at[3] - at[2])),
        "expected_events": U * (at[3] - at[2]),
    }.items():
        found = fit.forecast(NEW, 300, kind=kind)["estimate"][0]
        assert found == pytest.approx(np.average(values, weights=weights), rel=1e-6)


def test_the_stable_matches_the_derivatives_of_its_transform(exact):
    fit = lpsfrail(CALENDAR, exact, distribution="positive_stable")
    index, at = (
        1 / (1 + frailty_parameter(fit)),
        hazard(fit, [90, 120, 200, 300], treat="placebo"),
    )
    s = at[0] - at[1] + at[2:]
    second = np.exp(-(s**index)) * s ** (index - 2) * (index * s**index + 1 - index)
    assert fit.forecast(NEW, 300)["estimate"][0] == pytest.approx(second[1] / second[0])
    with pytest.raises(FormulaError, match="infinite"):
        fit.predict(NEW, 300, kind="expected_events")


def test_relatives_inform_a_forecast_under_interval_censoring_and_truncation():
    data = clustered(np.random.default_rng(1), 60, 5, 1.0)[0]
    data = data.assign(upper=(data["time"] + 0.2).where(data["status"]), entry=0.0)
    family = pd.DataFrame({"id": 0, "who": ["a", "b"], "x": 0, "time": [0.4, 0.6]})
    family = family.assign(upper=[0.8, np.nan], status=[True, False], entry=[0.1, 0.3])
    for response in ("time, upper, type='interval2'", "entry, time, status"):
        truncated = "entry" in response
        fit = lpsfrail(FORMULA.replace("time, status", response), data, left_truncated=truncated)
        at = hazard(fit, [0.4, 0.6, 0.8, 1.0], x=0)
        failing = U if truncated else -np.expm1(-U * (at[2] - at[0]))
        weights = U * failing * np.exp(-U * (at[0] + at[1])) * density(fit, "gamma", U)
        expected = np.average(np.exp(-U * (at[3] - at[1])), weights=weights)
        found = fit.forecast(family, 1.0, subject="who").set_index("subject")["estimate"]
        assert found["b"] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(DataError, match="subject="):
        fit.forecast(family, 1.0)


def test_gap_times_start_again_after_an_event(exact):
    fit = lpsfrail(CGD, exact)
    gaps = pd.DataFrame({"id": 0, "treat": "placebo", "sex": "male", "time": [50, 80]})
    at, v = hazard(fit, [50, 80, 100], treat="placebo", sex="male"), fit.frailty_variance
    for last, coming in ((0, at[2] - at[1]), (1, at[2])):
        expected = (1 + coming / (1 / v + at[0] + at[1])) ** -(1 / v + 1 + last)
        found = fit.forecast(gaps.assign(status=[1, last]), 100)
        assert found["estimate"][0] == pytest.approx(expected)
    with pytest.warns(DataWarning, match="gap times"):
        fit.predict(gaps, 100, kind="expected_events")


def test_future_covariates_take_over_and_carry_on(fit):
    shape, rate = posterior_of_new(fit)
    coming = np.diff(hazard(fit, [200, 250], treat="placebo")) + np.diff(
        hazard(fit, [250, 350], treat="interferon")
    )
    plan = pd.DataFrame({"start": [250], "stop": 300, "treat": "interferon"})
    two = pd.concat([NEW, NEW.assign(id="other")])
    shared, own = (
        fit.forecast(two, 350, future=future, kind="expected_events")["estimate"]
        for future in (plan, plan.assign(id="other"))
    )
    np.testing.assert_allclose(shared, shape / rate * coming[0])
    unchanged = fit.forecast(NEW, 350, kind="expected_events")["estimate"][0]
    np.testing.assert_allclose(own, [unchanged, shared[0]])
    with pytest.warns(DataWarning, match="no column 'treat'"):
        idle = fit.forecast(NEW, 350, future=plan.rename(columns={"treat": "arm"}).assign(start=0))
    pd.testing.assert_frame_equal(idle, fit.forecast(NEW, 350))


def test_a_few_rows_are_coded_as_the_fit_was(fit, exact):
    ones_and_twos = lpsfrail(CALENDAR, exact.assign(status=exact["status"] + 1))
    pd.testing.assert_frame_equal(
        ones_and_twos.forecast(NEW.assign(status=1), 300), fit.forecast(NEW.assign(status=0), 300)
    )
    with pytest.raises(DataError, match="Code them alike"):
        ones_and_twos.forecast(NEW, 300)


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (NEW[:0], {}, "no rows"),
        (NEW.drop(columns="status"), {}, "no column 'status'"),
        (NEW.assign(treat=[None, "placebo", "placebo"]), {}, "missing covariates"),
        (NEW.assign(status=[1, np.nan, 0]), {}, "event is missing"),
        (NEW.assign(stop=[40, 90, 900]), {}, "extrapolate=True"),
        (NEW, {"future": NEW.assign(id="stranger")}, "history does not have"),
        (NEW, {"future": NEW.assign(stop=400)}, "overlap"),
    ],
)
def test_bad_input_is_named(fit, history, options, message):
    with pytest.raises(DataError, match=message):
        fit.forecast(history, 300, **options)


def test_rows_without_time_at_risk_are_dropped_as_in_a_fit(fit):
    history = pd.concat([NEW, NEW.tail(1).assign(start=200)], ignore_index=True)
    with pytest.warns(DataWarning, match="Dropped rows 3"):
        found = fit.forecast(history, 300, subject=["new"] * 4)
    pd.testing.assert_frame_equal(found, fit.forecast(NEW, 300))


def test_times_that_look_like_spans_ahead_are_questioned(fit):
    with pytest.warns(DataWarning, match="ahead=True"):
        fit.forecast(NEW, 60)


def test_expected_events_are_the_mean_count_and_follow_nelson_aalen(cgd):
    fit = lpsfrail(CALENDAR, cgd)
    at = hazard(fit, [100, 300], treat="placebo")
    whole, later = (
        fit.predict({"treat": "placebo"}, 300, kind="expected_events", start=start)["estimate"][0]
        for start in (None, 100)
    )
    assert (whole, later) == pytest.approx((at[1], at[1] - at[0]))
    assert whole == pytest.approx(0.857, abs=0.03)
    table = fit.standardize("treat", 300, kind="expected_events", start=100).set_index("level")
    assert table["estimate"]["placebo"] == pytest.approx(later)
    own = fit.predict(cgd[cgd["id"] == 14][:1], 300, kind="expected_events", frailty="cluster")
    assert own["estimate"][0] == pytest.approx(at[1] * fit.frailties()["estimate"][14])
    ax = fit.plot_expected_events("treat")
    steps = [line.get_xydata() for line in ax.lines if line.get_drawstyle() != "default"]
    assert max(xy[xy[:, 0] <= 300][-1, 1] for xy in steps) == pytest.approx(0.893, abs=5e-4)
    assert "Nelson-Aalen" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_future_rows_that_are_already_past_are_questioned(fit):
    plan = {"start": [0], "stop": [60], "treat": ["interferon"]}
    with pytest.warns(DataWarning, match="over before the history ends for subject 'new'"):
        found = fit.forecast(NEW, 60, future=plan, ahead=True)
    pd.testing.assert_frame_equal(found, fit.forecast(NEW, 60, ahead=True))


@pytest.mark.parametrize("response", ["start, time, status", "time, status"])
def test_a_subject_in_two_strata_is_at_risk_in_both(response):
    data = clustered(np.random.default_rng(2), 150, 2, 1.0)[0]
    data = data.assign(start=0.0, eye=["left", "right"] * 150)
    fit = lpsfrail(f"Surv({response}) ~ x + strata(eye) + frailty(id)", data, subject="id")
    eyes = data[:2].assign(x=[0, 1], time=0.4, status=False)
    left, right, changed = (
        hazard(fit, [0.4, 0.7, 1], x=x, eye=eye)
        for x, eye in ((0, "left"), (1, "right"), (1, "left"))
    )
    v, plan = fit.frailty_variance, {"start": [0.7], "stop": 1, "time": 1, "x": 1}
    plan.pop("stop" if "start" in response else "time")
    rate, on_right = 1 / v + left[0] + right[0], right[2] - right[0]
    switched = left[1] - left[0] + changed[2] - changed[1]
    for future, coming in (
        (None, left[2] - left[0] + on_right),
        (plan, switched + on_right),
        (plan | {"eye": "left"}, switched + on_right),
    ):
        for history in (eyes, eyes[::-1]):
            found = fit.forecast(history, 1, future=future)["estimate"]
            assert found.tolist() == pytest.approx([(1 + coming / rate) ** (-1 / v)])
    lost = eyes.assign(time=[0.2, 0.4], status=[True, False])
    rate += hazard(fit, 0.2, x=0, eye="left")[0] - left[0]
    for history in (lost, lost[::-1]):
        found = fit.forecast(history, 1)["estimate"][0]
        assert found == pytest.approx((1 + on_right / rate) ** (-1 / v - 1))


@pytest.mark.parametrize("frailty", [" + frailty(id)", ""])
@pytest.mark.parametrize("response", ["start, time, status", "time, status"])
@pytest.mark.parametrize("subject", [None, "who"])
def test_patients_who_share_a_cluster_are_not_merged(response, frailty, subject):
    data = clustered(np.random.default_rng(3), 20, 10, 0.5)[0].assign(start=0.0, who=range(200))
    fit = lpsfrail(f"Surv({response}) ~ x{frailty}", data, subject=subject)
    two = pd.DataFrame({"id": 0, "x": 0, "start": [0, 0.3], "time": [0.2, 0.5], "status": [1, 0]})
    with pytest.raises(DataError, match="Pass subject="):
        fit.forecast(two, 1)
    assert fit.forecast(two, 1, subject=["a", "b"])["subject"].tolist() == ["a", "b"]
    assert len(fit.forecast(two[1:], 1)) == 1


def test_events_at_time_0_are_past_for_whoever_has_survived_it():
    rng = np.random.default_rng(4)
    data = clustered(rng, 100, 5, 1.0)[0]
    data.loc[data["time"] < 0.25, ["time", "status"]] = 0.0, True
    fit, times = lpsfrail(FORMULA, data), [0, 1]
    at, v = hazard(fit, times, x=0), fit.frailty_variance
    marginal = (1 + v * at) ** (-1 / v)
    assert marginal[0] < 0.95
    seen = pd.DataFrame({"id": ["new"], "x": 0, "time": 0.0, "status": False})
    for table in (
        fit.forecast(seen, times),
        fit.predict({"x": 0}, times, start=0),
        fit.predict(seen, times, start="time"),
        fit.standardize("x", times, start=0)[:2],
    ):
        np.testing.assert_allclose(table["estimate"], marginal / marginal[0])
    np.testing.assert_allclose(fit.standardize("x", times)["estimate"][:2], marginal)
    steps = fit.plot_survival(start=0).lines
    assert all(line.get_ydata()[line.get_xdata() == 0].min(initial=1) == 1 for line in steps)
    again = (1 + at / (1 / v + hazard(fit, 0.5, x=0))) ** (-1 / v - 1)
    for future in (None, {"start": [0], "stop": 1, "x": 0}):
        found = fit.forecast(seen.assign(time=0.5, status=True), times, future=future)
        np.testing.assert_allclose(found["estimate"], again, rtol=1e-4)


def test_a_count_without_recurrences_is_questioned(cgd):
    first = cgd.drop_duplicates("id")
    fit = lpsfrail("Surv(start, stop, status) ~ treat + frailty(center)", first)
    for ask in (
        lambda: fit.predict(first, 100, kind="expected_events"),
        lambda: fit.standardize("treat", 100, kind="expected_events"),
        lambda: fit.forecast(first[:1], 50, kind="expected_events", ahead=True),
        fit.plot_expected_events,
    ):
        with pytest.warns(DataWarning, match="nobody in the fitted data"):
            ask()


@pytest.mark.parametrize(
    ("response", "subject"),
    [("start, stop, status", "id"), ("start, stop, status", None), ("time, status", "id")],
)
def test_a_new_sample_counts_people(cgd, response, subject):
    fit = lpsfrail(f"Surv({response}) ~ treat + age + frailty(id)", cgd, subject=subject)
    people = cgd.drop_duplicates("id")
    expected = fit.predict(people.assign(treat="placebo"), 200)["estimate"].mean()
    samples = [cgd, people[["age"]], *[cgd[["id", "age"]]] * bool(subject)]
    if "start" in response:  # only the covariates at entry count
        samples.append(cgd.assign(age=cgd["age"] + cgd["start"] / 10)[::-1])
    for sample in samples:
        found = fit.standardize("treat", 200, levels=["placebo"], newdata=sample)
        assert found["estimate"][0] == pytest.approx(expected)
