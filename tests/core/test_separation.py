"""A level without events is named, and all else is as if its rows were not there."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    ConvergenceWarning,
    DataWarning,
    coxfrail,
    jointfrail,
    lpsfrail,
    simulate,
    simulate_joint,
)

pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
TERMS = "Surv(time, status) ~ z2 + arm + g"
NEW = {"z2": [0.3], "arm": [1], "g": ["b"]}


def with_empty_level(n_clusters, size, count, level="a", seed=1):
    """Return data in which ``count`` censored rows have ``level``; "a" is the reference."""
    data = simulate(n_clusters, size, censoring=0.4, seed=seed)
    data["g"] = np.random.default_rng(seed).choice(["b", "c"], len(data))
    # A row that leaves before the hazard rises says nothing, not even of its coefficient's sign.
    exposed = (data["status"] == 0) & data["time"].between(*data["time"].quantile([0.2, 0.9]))
    data.loc[data.index[exposed][:count], "g"] = level
    return data.assign(arm=data["id"] % 2, centre=data["id"] // 3, time=np.ceil(data["time"]))


def both_fits(engine, formula, data, level="a", **options):
    names = r"g\[T.b\], g\[T.c\]" if level == "a" else r"g\[T.n\]"
    with pytest.warns(ConvergenceWarning, match=f"No finite estimate exists for {names}:"):
        found = engine(formula, data, **options)
    return found, engine(formula, data[data["g"] != level], **options)


def assert_same_finite_part(found, expected, level="a"):
    finite = ["z2", "arm"]
    np.testing.assert_allclose(found.params[finite], expected.params[finite], atol=1e-4)
    np.testing.assert_allclose(found.bse[finite], expected.bse[finite], rtol=1e-3)
    contrast = found.t_test("g[T.c] = g[T.b]" if level == "a" else "g[T.c] = 0")
    assert contrast.sd.item() == pytest.approx(expected.bse["g[T.c]"], rel=1e-3)
    assert found.bse.iloc[-1] > 100
    assert found.params.iloc[-1] * (1 if level == "a" else -1) > 10


@pytest.mark.parametrize("level", ["a", "n"])
@pytest.mark.parametrize(("size", "count"), [(10, 40), (1000, 1)])
@pytest.mark.parametrize(
    ("engine", "more"),
    [
        (lpsfrail, "frailty(id)"),
        (lpsfrail, "cluster(id)"),
        (lpsfrail, "frailty(id) + (1 | centre)"),
        (coxfrail, "frailty(id)"),
        (coxfrail, "cluster(id)"),
    ],
)
def test_errors_and_bands_are_those_without_the_level(engine, more, size, count, level):
    data = with_empty_level(24, size, count, level)
    found, expected = both_fits(engine, f"{TERMS} + {more}", data, level)
    assert_same_finite_part(found, expected, level)
    band = ["estimate", "lower", "upper"]
    curves = (fit.predict(NEW, [30], kind="cumulative_hazard")[band] for fit in (found, expected))
    np.testing.assert_allclose(*curves, rtol=2e-3)
    unknown = found.predict(NEW | {"g": [level]}, [30])[band]
    np.testing.assert_allclose(unknown.iloc[0], [1, 0, 1], atol=0.05)


@pytest.mark.parametrize(
    ("n_clusters", "size", "more"),
    [(8, 8000, ""), (2000, 2, ""), (30_000, 2, ""), (300, 4, " + (1 | centre)")],
)
def test_the_variance_has_the_limits_that_it_has_without_the_level(n_clusters, size, more):
    fits = both_fits(
        lpsfrail, f"{TERMS} + frailty(id){more}", with_empty_level(n_clusters, size, 1)
    )
    limits = (fit.variance_components()[["estimate", "lower", "upper"]] for fit in fits)
    np.testing.assert_allclose(*limits, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_one_row_among_millions_is_named(seed):
    data = with_empty_level(6, 2000, 1, seed=seed)
    data = data.assign(w=np.where(data["g"] == "a", 1, 300), time=np.ceil(data["time"] / 5))
    found, expected = both_fits(lpsfrail, f"{TERMS} + frailty(id)", data, weights="w")
    assert_same_finite_part(found, expected)
    np.testing.assert_allclose(found.frailty_summary(), expected.frailty_summary(), rtol=2e-3)


def test_a_joint_fit_keeps_its_finite_contrast():
    data = simulate_joint(1500, seed=1)
    data["g"] = np.where(data["id"] % 2, "b", "c")
    quiet = (data["event"] + data["death"]).groupby(data["id"]).sum() == 0
    data.loc[data["id"] == quiet.idxmax(), "g"] = "a"
    formula = "Surv(start, stop, event) ~ z1 + g + frailty(id)"
    found, expected = both_fits(jointfrail, formula, data, terminal="death ~ z1 + g")
    for own, other in ((found.recurrent, expected.recurrent), (found.terminal, expected.terminal)):
        assert own.t_test("g[T.c] = g[T.b]").sd.item() == pytest.approx(other.bse["g[T.c]"], 1e-3)
    np.testing.assert_allclose(found.frailty_summary(), expected.frailty_summary(), rtol=2e-3)
    times, rows = [data["stop"].median()], pd.DataFrame({"z1": 0, "g": list("abbb")})
    for kind, most in (("survival", 1), ("risk", 1), ("rmst", times[0])):
        assert_a_quarter_reaches_its_limit(found, "z1", times, rows, kind, most)


def test_events_may_be_few_where_death_is_unknown():
    data = simulate_joint(300, seed=1)
    alive = data["death"].groupby(data["id"]).transform("sum") == 0
    data["late"] = (alive & (data["id"] % 10 == 0)).astype(int)
    with pytest.warns(ConvergenceWarning, match="No finite estimate exists for late"):
        fit = jointfrail(
            "Surv(start, stop, event) ~ z1 + frailty(id)", data, terminal="death ~ late"
        )
    rows, time = pd.DataFrame({"z1": 0, "late": [1, 0]}), data["stop"].median()
    late, usual = fit.predict(rows, time, kind="expected_events").itertuples()
    assert late.lower == 0 < usual.lower
    history = data[data["late"] == 1][:1].assign(stop=time / 10, event=0)
    assert fit.forecast(history, time, kind="expected_events")["lower"].item() == 0
    with pytest.warns(DataWarning, match="hazard of 50% of the sample"):
        mixed = fit.standardize("z1", time, levels=[0], newdata=rows, kind="expected_events")
    # At its profile limit the late group still dies less, and so has more recurrences.
    assert fit.conf_int().loc[("terminal", "late"), 1] < 0
    assert usual.lower < mixed["lower"].item() < (late.estimate + usual.estimate) / 2


def assert_a_quarter_reaches_its_limit(fit, variable, time, rows, kind, most):
    """The first of four rows has no events, and a quarter of its own interval is added."""
    mixed, alone, known = (
        fit.standardize(variable, time, levels=[0, 1], newdata=part, kind=kind)
        for part in (rows, rows[:1], rows[1:])
    )
    assert (alone["upper"] - alone["lower"]).between(0.05 * most, 0.95 * most).all()
    band = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(mixed[band], 0.75 * known[band] + alone[band] / 4, atol=0.02 * most)
    limits = ["difference_lower", "difference_upper"]
    expected = 0.75 * known[limits] + alone[limits] / 4
    np.testing.assert_allclose(mixed[limits], expected, atol=2e-3 * most)


@pytest.mark.parametrize("level", ["a", "n"])
def test_an_average_takes_its_share_of_the_levels_limit(level):
    data = with_empty_level(60, 5, 3, level)
    found, expected = both_fits(lpsfrail, f"{TERMS} + frailty(id)", data, level)
    rows = pd.DataFrame({"z2": [0.0, 0.1, 0.2, 0.3], "g": [level, "b", "c", "b"]})
    for kind, most in (("survival", 1), ("risk", 1), ("rmst", 60)):
        assert_a_quarter_reaches_its_limit(found, "arm", 60, rows, kind, most)
    mixed = found.marginal_hazard_ratio("arm", 60, newdata=rows).iloc[0]
    known = expected.marginal_hazard_ratio("arm", 60, newdata=rows[1:]).iloc[0]
    assert mixed["lower"] < 0.8 * known["lower"] and mixed["upper"] > 1.25 * known["upper"]


def test_a_robust_average_is_as_unknown_as_the_levels_share_of_it():
    data = with_empty_level(60, 5, 3, "n")
    found, expected = both_fits(lpsfrail, f"{TERMS} + cluster(id)", data, "n")
    rows = pd.DataFrame({"z2": [0.0, 0.1, 0.2, 0.3], "g": list("nbcb")})
    with pytest.warns(DataWarning, match="hazard of 25% of the sample"):
        mixed = found.standardize("arm", 60, newdata=rows)
    known = expected.standardize("arm", 60, newdata=rows[1:])
    np.testing.assert_allclose(mixed["lower"], 0.75 * known["lower"], atol=0.02)
    np.testing.assert_allclose(mixed["upper"], 0.75 * known["upper"] + 0.25, atol=0.02)


@pytest.mark.parametrize("term", ["g", "strata(g)"])
def test_a_difference_from_one_event_reaches_as_far_as_its_band(term):
    data = with_empty_level(200, 5, 12, "n")
    rare = data.index[data["g"] == "n"]
    data.loc[data.loc[rare, "time"].idxmin(), "status"] = 1
    fit = lpsfrail(f"Surv(time, status) ~ {term} + frailty(id)", data)
    b, n = fit.standardize("g", data.loc[rare, "time"].median(), levels=["b", "n"]).itertuples()
    assert n.lower - b.upper - 0.01 < n.difference_lower < n.lower - b.estimate + 0.01


@pytest.mark.parametrize("engine", [lpsfrail, coxfrail])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_covariate_that_orders_the_events_has_one_limit(engine, sign):
    data = simulate(10, 3, censoring=0.3, seed=1)
    data["w"] = -sign * data["time"].rank() / 10
    with pytest.warns(ConvergenceWarning, match="No finite estimate exists for w:"):
        fit = engine("Surv(time, status) ~ w", data)
    near, far = np.sort(sign * fit.conf_int().loc["w"].to_numpy())
    assert 0 < near < far == np.inf


def test_bands_survive_a_dose_that_separates():
    data = with_empty_level(60, 5, 30, "n")
    data["dose"] = (data["g"] == "n") * (1 + np.arange(len(data)) % 40)
    with pytest.warns(ConvergenceWarning, match="No finite estimate exists for dose:"):
        found = coxfrail("Surv(time, status) ~ z2 + dose + frailty(id)", data)
    expected = coxfrail("Surv(time, status) ~ z2 + frailty(id)", data[data["dose"] == 0])
    curves = (fit.predict({"z2": [0.3], "dose": [0]}, [30]) for fit in (found, expected))
    np.testing.assert_allclose(*(c[["estimate", "lower", "upper"]] for c in curves), rtol=2e-3)


@pytest.mark.parametrize("level", ["a", "n"])
@pytest.mark.parametrize("more", ["", "+ z1 * g"])
def test_the_other_levels_are_still_tested_for_proportionality(level, more):
    data = with_empty_level(60, 5, 10, level)
    formula = f"{TERMS} {more} + frailty(id)"
    with pytest.warns(ConvergenceWarning, match="No finite estimate"):
        found = lpsfrail(formula, data)
    expected = lpsfrail(formula, data[data["g"] != level])
    pd.testing.assert_frame_equal(found.test_ph(), expected.test_ph(), atol=0.01)


def test_an_outlier_does_not_shrink_its_coefficients_error():
    data = with_empty_level(200, 4, 0)
    row = data.index[data["status"] == 0][0]
    expected = lpsfrail(f"{TERMS} + frailty(id)", data.drop(row))
    data.loc[row, "z2"] = -1e5 * np.sign(expected.params["z2"])
    found = lpsfrail(f"{TERMS} + frailty(id)", data)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.02)
