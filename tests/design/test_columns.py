"""Columns, events, weights and rows as other programs and people leave them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from formulaic import model_matrix
from scipy import optimize

from lpsfrailty import DataError, DataWarning, coxfrail, datasets, lpsfrail
from tests.helpers import assert_same_fit

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung()
DIED = (LUNG["status"] == 2) * 1
PLAIN = coxfrail(LEFT + "age", LUNG)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.astype({"admit": object}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
    ],
)
def test_zoned_times_keep_their_local_hours(convert):
    times = pd.date_range("2020-01-01", periods=228, freq="37h", tz="America/New_York")
    data = LUNG.assign(admit=times, late=times.hour >= 18)
    found = coxfrail(LEFT + "I(admit.dt.hour >= 18)", convert(data))
    assert_same_fit(found, coxfrail(LEFT + "late", data))


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(pmin({0}, 365), status == 2 & {0} <= 365) ~ age",
        "Surv(np.minimum({0}, 365), status) ~ age",
        "Surv(ifelse({0} > 365, 365, {0}), status) ~ age",
        "Surv(pmax({0} - 30, 0), status) ~ age",
        "Surv({0} %/% 30, status) ~ age",
        "Surv(age) ~ log({0}) + cut({0}, c(0, 200, Inf))",
        "Surv(age) ~ ns({0}, knots=365)",
    ],
)
def test_a_number_beside_a_time_span_is_in_days(formula):
    entry = pd.Timestamp("2020-01-01")
    data = LUNG.assign(entry=entry, exit=entry + pd.to_timedelta(LUNG["time"], unit="D"))
    found, expected = (coxfrail(formula.format(t), data) for t in ("(exit - entry)", "time"))
    assert_same_fit(found, expected)
    pd.testing.assert_frame_equal(found.baseline(), expected.baseline())


@pytest.mark.parametrize("terms", ["age + age:time", "age + age:log(time)", "I(age * (time > 99))"])
def test_the_outcome_as_a_covariate(terms):
    with pytest.warns(DataWarning) as caught:
        coxfrail(LEFT + terms, LUNG)
    assert "outcome" in str(caught[0].message) and "tvc(x)" in str(caught[0].message)


def test_times_that_are_known_in_advance_are_fair_covariates():
    rows = LUNG[:40].assign(died=DIED)
    assert len(coxfrail("Surv(age, age + time / 365, status) ~ age", rows).params) == 1
    cuts = np.unique(rows["time"])
    split = rows.merge(pd.DataFrame({"start": np.r_[0, cuts[:-1]], "stop": cuts}), how="cross")
    formula = "Surv(start, stop, died & stop == time) ~ age + age:log(stop)"
    assert len(coxfrail(formula, split, subset="stop <= time").params) == 2


@pytest.mark.parametrize(
    "values", [["Blind", "Censored"], ["Relapse", "Remission"], [0, 1, 2], ["event-free", "x"]]
)
def test_no_value_is_recommended_as_the_event(values):
    with pytest.raises(DataError) as caught:
        coxfrail("Surv(time, CNSR) ~ age", LUNG.assign(CNSR=np.resize(values, 228)))
    assert all(repr(value) in str(caught.value) for value in values)
    assert str(caught.value).count("==") == 1 and "CNSR == ..." in str(caught.value)


@pytest.mark.parametrize(
    ("event", "zero"), [("d", 16.0**-65), ("d", 1e-17), ("d", -1e-17), ("d != 0", 16.0**-65)]
)
def test_round_off_is_zero(event, zero):
    data = LUNG.assign(d=np.where(DIED, 1, zero))
    assert_same_fit(coxfrail(f"Surv(time, {event}) ~ age", data), PLAIN)


@pytest.mark.parametrize("name", ["CNSR", "censor", "censored", "os_cnsr", "isCensored", "alive"])
def test_an_event_named_for_censoring(name):
    data = LUNG.assign(**{name: 1 - DIED, "uncensored": DIED, "not_censored": DIED})
    with pytest.warns(DataWarning, match=f"'{name}' suggests.*invert"):
        coxfrail(f"Surv(time, {name}) ~ age", data)
    for event in (f"{name} == 0", f"!{name}", "uncensored", "not_censored"):
        assert_same_fit(coxfrail(f"Surv(time, {event}) ~ age", data), PLAIN)


@pytest.mark.parametrize("weights", [LUNG["age"] * 15_000, LUNG["age"] * 3, np.full(228, 10**6)])
def test_weights_of_a_survey_s_size(weights):
    with pytest.warns(DataWarning, match="frequencies.*sampling weights"):
        coxfrail(LEFT + "age", LUNG, weights=weights, ties="breslow")


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_rows_of_length_0(fitter, cgd):
    formula = "Surv(start, stop, status) ~ treat + frailty(id)"
    data = pd.concat([cgd[:3].assign(start=5, stop=5, status=0, id=0), cgd], ignore_index=True)
    with pytest.warns(DataWarning, match="Dropped 3 of the rows.*0, 1, 2"):
        found = fitter(formula, data)
    assert_same_fit(found, fitter(formula, cgd))
    assert found.nobs == len(cgd) and "Dropped 3" in str(found.summary())
    with pytest.raises(DataError, match="must be after"):
        fitter(formula, data.assign(status=1))


def test_matched_pairs_by_the_ten_thousand():
    """The pairs differ so much that one scale for all their risks would lose most of them."""
    pairs, rng = 40_000, np.random.default_rng(1)
    x = rng.normal(size=(pairs, 2)) + 100 * rng.normal(size=(pairs, 1))
    first = rng.random(pairs) < 1 / (1 + np.exp(0.7 * (x[:, 1] - x[:, 0])))
    data = {"x": x.ravel(), "case": np.c_[first, ~first].ravel(), "time": np.ones(2 * pairs)}
    fit = coxfrail("Surv(time, case) ~ x + strata(set)", data | {"set": np.arange(2 * pairs) // 2})
    gap = np.where(first, 1, -1) * (x[:, 0] - x[:, 1])
    exact = optimize.brentq(lambda b: np.sum(gap / (1 + np.exp(b * gap))), 0, 2)
    assert fit.converged and fit.params["x"] == pytest.approx(exact, abs=1e-6)
    assert fit.llf == pytest.approx(-np.logaddexp(0, -exact * gap).sum())
    assert fit._fit.design.rows.n_strata == pairs


def test_matched_sets_without_a_case_are_counted():
    data = LUNG.assign(pair=np.arange(228) // 2, status=DIED)
    empty = (data.groupby("pair")["status"].sum() == 0).sum()
    with pytest.warns(DataWarning, match=rf"\({empty} of 114 strata\)"):
        fit = coxfrail(LEFT + "age + strata(pair)", data)
    last = fit.baseline(2000, kind="cumulative_hazard")
    assert len(last) == 114 and (last["estimate"] == 0).sum() == empty


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="this polars has no Int128")
def test_a_polars_column_of_128_bits():
    data = pl.from_pandas(LUNG).with_columns(key=pl.col("age").cast(pl.Int128))
    assert_same_fit(coxfrail(LEFT + "age", data), PLAIN)
    assert_same_fit(coxfrail(LEFT + "key", data), PLAIN)


def test_read_csv_is_blamed_only_where_it_may_be_the_cause(cgd, cgd_fit):
    for call, phrase in [
        (lambda: coxfrail(LEFT + "age", (LUNG, object())), "pass data[0]"),
        (lambda: coxfrail(LEFT + "age", None), "not NoneType"),
        (lambda: cgd_fit.predict(cgd, times="time"), "not a name"),
        (lambda: coxfrail(LEFT + "offset(sex)", cgd), "not a name or a label"),
    ]:
        with pytest.raises(DataError) as caught:
            call()
        assert phrase in str(caught.value) and "read_csv" not in str(caught.value)


def test_main_effects_have_the_columns_and_names_that_formulaic_gives(cgd):
    terms = "age + treat + inherit + C(enum) + C(steroids > 0)"
    design = coxfrail(f"Surv(time, status) ~ {terms}", cgd.query("enum < 4"))._fit.design
    expected = model_matrix(terms, cgd.query("enum < 4")).iloc[:, 1:]
    assert design.names == list(expected.columns)
    np.testing.assert_array_equal(design.rows.predictors.linear, expected)
