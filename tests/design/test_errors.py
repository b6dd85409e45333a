"""Bad input gets an error that names the cause and the remedy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import PVF, DataError, DataWarning, FormulaError, coxfrail, lpsfrail, simulate
from tests import scenarios
from tests.scenarios import COUNTING, FORMULA, INTERVAL

both = pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
LEFT = "Surv(time, status) ~ "


@pytest.fixture
def data():
    rows = scenarios.with_visits(simulate(20, 4, seed=1), 10, 1).assign(start=0.0)
    return rows.assign(g=np.resize(["a", "b"], 80)).set_axis([f"r{k}" for k in range(80)])


def message(kind, call, /, *args, **options):
    with pytest.raises(kind) as caught:
        call(*args, **options)
    return str(caught.value)


@both
@pytest.mark.parametrize(
    ("formula", "phrase"),
    [
        (LEFT + "Z1", "Did you mean 'z1'"),
        (LEFT + "log(z22)", "Did you mean 'z2'"),
        (LEFT + "frailty(ID)", "Did you mean 'id'"),
        (LEFT + "weight", "The columns are 'time'"),
        (LEFT + "lg(z1)", "Did you mean log()"),
        ("time ~ z1", "must be a Surv() call"),
        ("Surv(time, status)", "exactly one ~"),
        ("Surv(time, status) ~", "'~ 1'"),
        ("Surv(time, status, type='left') ~ z1", "is not one of"),
        ("Surv(time, origin=1) ~ z1", "'origin' is not an argument"),
        (LEFT + "frailty(id) + frailty(g)", "(1 | a)"),
        (LEFT + "z1 * frailty(id)", "interaction z1:frailty(id)"),
        (LEFT + "z1:offset(z2)", "holds a special term"),
        (LEFT + "I(offset(z1))", "not inside another"),
        (LEFT + "z1 - offset(z2)", "offset(-x)"),
        (LEFT + "tt(z1)", "tvc(z1)"),
        (LEFT + "frailty(id, theta=1)", "'theta' is not supported"),
        (LEFT + "frailty(id, dist='t')", "name one distribution"),
        (LEFT + "pspline(z2, df=4)", "always estimated"),
        (LEFT + "z2^2", "I(z2^2)"),
        (LEFT + "z1 +", "ends where a term is expected"),
        (LEFT + "z1 z2", "lacks an operator"),
        (LEFT + "z2 > 0", "inside I()"),
        (LEFT + "log(z1", "closing bracket"),
        (LEFT + "z1)", "unmatched bracket"),
        (LEFT + "I(z1 +* 2)", "not valid syntax"),
        (LEFT + "I(g == 'a)", "never closed"),
        (LEFT + "data$z1", "name alone"),
        (LEFT + "I(g == 1)", "text is compared with a number"),
        (LEFT + "I(g * 2)", "text cannot be used"),
        (LEFT + "relevel(g, ref='c')", "not among the levels 'a', 'b'"),
        (LEFT + "C(g, levels=['a'])", "leave out 'b'"),
        (LEFT + "mean(z2)", "one value for each row"),
        (LEFT + "(z1 > 0, 1)", "several things"),
        (LEFT + "I(2)", "uses no column"),
    ],
)
def test_formulas(fitter, data, formula, phrase):
    assert phrase in message(FormulaError, fitter, formula, data)


@both
@pytest.mark.parametrize("name", ["Time", " time", "\ufefftime", "\xef\xbb\xbftime"])
def test_the_nearest_column_is_offered(fitter, data, name):
    assert f"Did you mean {name!r}" in message(
        FormulaError, fitter, FORMULA, data.rename(columns={"time": name})
    )


@both
@pytest.mark.parametrize("column", ["time", "z2"])
@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("12,5", "decimal=','"),
        ("1 200", "thousands=' '"),
        ("1,200.5", "thousands=','"),
        ("<0.1", "na_values"),
        (".", "na_values=['.']"),
        ("NA", "na_values=['NA']"),
        ("", "na_values=['']"),
    ],
)
def test_numbers_as_text(fitter, data, column, text, remedy):
    data[column] = data[column].astype(str)
    data.loc["r3", column] = text
    found = message(DataError, fitter, FORMULA, data)
    assert all(part in found for part in (repr(column), f"{text!r} (row 'r3')", remedy))


@both
def test_c_makes_a_factor_of_numbers_as_text(fitter, data):
    data["dose"] = np.resize(["1,5", "2,5"], 80)
    assert "C(dose)" in message(DataError, fitter, LEFT + "dose", data)
    assert "decimal=','" in message(DataError, fitter, LEFT + "log(dose)", data)
    assert list(fitter(LEFT + "C(dose)", data).params.index) == ["C(dose)[T.2,5]"]


def changed(column, value):
    return lambda d: d.assign(**{column: d[column].mask(d.index == "r3", value)})


@both
@pytest.mark.parametrize(
    ("formula", "change", "phrases"),
    [
        (FORMULA, changed("time", -1), ["'time'", "-1 (row 'r3')"]),
        (FORMULA, changed("time", np.inf), ["'time'", "inf (row 'r3')"]),
        (FORMULA, changed("z2", np.inf), ["'z2'", "inf (row 'r3')"]),
        (LEFT + "log(z1)", lambda d: d, ["'log(z1)'", "-inf (row"]),
        (LEFT + "sqrt(z2)", lambda d: d, ["'sqrt(z2)'", "nan (row"]),
        (LEFT + "cut(z2, c(0, 9))", lambda d: d, ["has no level for -"]),
        (
            FORMULA,
            lambda d: d.assign(time=pd.Timestamp("2020-03-01")),
            ["dates", "Subtract the origin"],
        ),
        (FORMULA, lambda d: d.assign(time="01/03/2020"), ["subtract the origin"]),
        (COUNTING, changed("start", 999), ["'time' must be after 'start'", "(row 'r3')"]),
        (FORMULA, changed("status", 2), ["0, 1, 2", "2 (row 'r3')", "status == ..."]),
        (
            FORMULA,
            lambda d: d.assign(status=np.resize(["dead", "alive"], 80)),
            ["'alive', 'dead'", "status == ..."],
        ),
        (FORMULA, lambda d: d.assign(status=0), ["no events"]),
        (FORMULA, lambda d: d.assign(status=["."] + ["1", "0"] * 39 + ["1"]), ["na_values=['.']"]),
        ("Surv(status, time) ~ z1", lambda d: d, ["The event comes last"]),
        (FORMULA, lambda d: d.astype({"z2": str}).astype({"z2": "category"}), ["numbers as text"]),
        (FORMULA, lambda d: d.assign(z2=np.nan), ["No rows are left", "'z2' in 80"]),
        (FORMULA, lambda d: d[:0], ["No rows are left"]),
        (FORMULA, lambda d: d.assign(id="x"), ["only one cluster"]),
        (FORMULA, lambda d: d.rename(columns={"g": "z1"}), ["Several columns", "'z1'"]),
        (FORMULA, lambda d: d.assign(id=[[1]] * 80), ["'id' holds lists"]),
        (FORMULA, lambda d: "data.csv", ["read_csv"]),
    ],
)
def test_data(fitter, data, formula, change, phrases):
    found = message(DataError, fitter, formula, change(data))
    assert all(phrase in found for phrase in phrases), found


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"missing": "omit"}, "'drop', 'raise'"),
        ({"distribution": "normal"}, "'gamma', 'inverse_gaussian', 'positive_stable', 'lognormal'"),
        ({"method": "mcmc"}, "'adaptive', 'paper'"),
        ({"n_splines": 3}, "from 4 to 200"),
        ({"n_splines": 10.5}, "whole number"),
        ({"penalty_order": 0}, "from 1 to 4"),
        ({"smoothing": -1}, "above 0"),
        ({"left_truncated": "yes"}, "False, True"),
        ({"progress": "on"}, "'auto', True, False"),
        ({"subset": [True]}, "each of the 80 rows"),
        ({"subset": "z2"}, "true or false"),
        ({"subset": pd.Series([True] * 80)}, "index of subset"),
        ({"weights": "z2"}, "whole numbers"),
        ({"weights": "Z1"}, "Did you mean 'z1'"),
    ],
)
def test_options(data, options, phrase):
    assert phrase in message(ValueError, lpsfrail, FORMULA, data, **options)


@both
def test_missing_values_can_be_refused(fitter, data):
    found = message(DataError, fitter, FORMULA, changed("z2", np.nan)(data), missing="raise")
    assert "('z2' in 1), among them rows 'r3'" in found


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "phrase"),
    [
        (lpsfrail, COUNTING, {"method": "paper"}, "start-stop"),
        (lpsfrail, FORMULA + " + strata(g)", {"method": "paper"}, "strata()"),
        (lpsfrail, FORMULA, {"method": "paper", "distribution": "lognormal"}, "'lognormal'"),
        (lpsfrail, LEFT + "tvc(z1)", {"method": "paper"}, "tvc()"),
        (lpsfrail, FORMULA, {"left_truncated": True}, "Surv(start, stop, event)"),
        (lpsfrail, INTERVAL, {"distribution": PVF(1)}, "PVF(1.0)"),
        (lpsfrail, LEFT + "z1", {"distribution": "lognormal"}, "needs a frailty(id)"),
        (lpsfrail, LEFT + "frailty.gamma(id)", {"distribution": "lognormal"}, "once"),
        (lpsfrail, LEFT + "pspline(z1)", {}, "three distinct values"),
        (coxfrail, INTERVAL, {}, "interval censoring"),
        (coxfrail, LEFT + "pspline(z2)", {}, "pspline()"),
        (coxfrail, LEFT + "frailty.gaussian(id)", {}, "only the gamma"),
        (coxfrail, FORMULA, {"ties": "exact"}, "'efron', 'breslow'"),
    ],
)
def test_combinations_are_refused_by_name(data, fitter, formula, options, phrase):
    assert phrase in message(ValueError, fitter, formula, data, **options)


def test_left_truncation_of_recurrent_events_is_questioned(cgd):
    with pytest.warns(DataWarning, match="recurrent events"):
        lpsfrail("Surv(start, stop, status) ~ treat + frailty(id)", cgd, left_truncated=True)


def test_new_data(data):
    fit = lpsfrail(LEFT + "g + z2 + strata(z1) + frailty(id)", data)
    row = {"g": "a", "z2": 0, "z1": 0}
    assert "'A' (row 0)" in message(DataError, fit.predict, row | {"g": "A"}, 10)
    assert "stratum that the fit has not seen: 2" in message(
        DataError, fit.predict, row | {"z1": 2}, 10
    )
    assert "decimal=','" in message(DataError, fit.predict, row | {"z2": "0,5"}, 10)
    assert "no column 'z2' in the new data" in message(DataError, fit.predict, {"g": "a"}, 10)
    assert "no column 'id'" in message(DataError, fit.predict, row, 10, frailty="cluster")
    assert "extrapolate=True" in message(DataError, fit.predict, row, 1000)
    assert "not negative" in message(DataError, fit.predict, row, [-1])
    assert "'marginal', 'conditional', 'cluster'" in message(
        ValueError, fit.predict, row, frailty="x"
    )
    assert "'survival'" in message(ValueError, fit.baseline, kind="x")
    assert "below 1" in message(ValueError, fit.summary, 95)


def test_a_term_that_depends_on_the_other_rows_cannot_be_predicted(data):
    fit = lpsfrail(LEFT + "I(z2.rank())", data)
    assert "depends on the other rows" in message(FormulaError, fit.predict, data[:2], 10)


def test_values_in_the_data_are_never_evaluated(data):
    data["g"] = np.resize(["{1/0}", "__import__('sys').exit()"], 80)
    assert list(lpsfrail(LEFT + "g", data).params.index) == ["g[T.{1/0}]"]


@pytest.fixture(scope="module")
def large():
    rows = simulate(25_000, 4, seed=1)
    return rows.assign(
        name="p" + rows["id"].astype(str), a=rows["id"] % 50, b=rows["id"] % 47, w=10**4
    )


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda d: lpsfrail(LEFT + "name", d), "'name' has 25,000 levels"),
        (lambda d: coxfrail(LEFT + "C(id)", d), "limit is 2,000"),
        (lambda d: lpsfrail(LEFT + "C(a):C(b)", d), "limit is 2,000"),
        (lambda d: lpsfrail(LEFT + "*".join(f"I(z2+{k})" for k in range(40)), d), "2,000"),
        (lambda d: lpsfrail(LEFT + f"({'+'.join(f'I(z2+{k})' for k in range(90))})^9", d), "2,000"),
        (lambda d: lpsfrail(LEFT + "bs(z2, df=100000)", d), "at most 200"),
        (lambda d: lpsfrail(LEFT + "strata(id)", d), "limit is 200"),
        (lambda d: lpsfrail(LEFT + "tvc(name)", d[:1800]), "limit is 8,000"),
        (lambda d: lpsfrail(FORMULA, d, n_splines=201), "to 200"),
        (lambda d: lpsfrail(LEFT + "z1 + " * 5000 + "z2", d), "limit is 20,000"),
        (lambda d: lpsfrail(LEFT + "(" * 51 + "z1" + ")" * 51, d), "limit is 50"),
        (lambda d: lpsfrail(LEFT + f"I({'-' * 9000}z1)", d), "nested too deep"),
        (lambda d: lpsfrail(FORMULA, d, weights="w", distribution=PVF(6)), "is 20,000"),
        (lambda d: lpsfrail(FORMULA, d, weights=d["w"] ** 3), "limit of 1e+12"),
        (lambda d: coxfrail(FORMULA, d, weights="w"), "ties='breslow'"),
        (
            lambda d: lpsfrail(FORMULA, d[:100]).predict(d, np.linspace(0, 9, 501)),
            "limit is 50,000,000",
        ),
    ],
)
def test_limits_are_refused_before_the_memory_is_taken(large, call, phrase):
    tracemalloc.start()
    try:
        assert phrase in message((DataError, FormulaError, ValueError), call, large)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
