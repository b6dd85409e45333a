"""Untidy but unambiguous input gives the fit of the clean input, for both models."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix

from lpsfrailty import coxfrail, datasets, lpsfrail
from tests.helpers import assert_same_fit

CLEAN = "Surv(time, status) ~ age + sex + frailty(id)"
both = pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])


def catheters():
    rows = datasets.load_catheter()[["id", "time", "status", "age", "sex", "disease"]]
    return rows.assign(sex=rows["sex"].map({1: "a", 2: "b"}).astype(object), k=rows["id"] % 3)


@pytest.fixture
def data():
    return catheters()


@cache
def clean_fit(fitter):
    return fitter(CLEAN, catheters())


def words(yes, no):
    return lambda d: d.assign(status=np.where(d["status"] == 1, yes, no))


FRAMES = {
    "text clusters": lambda d: d.assign(id="p" + d["id"].astype(str)),
    "unused cluster levels": lambda d: d.assign(id=pd.Categorical(d["id"], range(60, -1, -1))),
    "huge nullable clusters": lambda d: d.assign(id=(d["id"] + 2**62).astype("Int64")),
    "timedelta": lambda d: d.assign(time=pd.to_timedelta(d["time"], unit="D")),
    "seconds": lambda d: d.assign(time=d["time"] * 86400),
    "booleans": words(True, False),
    "one and two": words(2, 1),
    "yes and no": words("Yes ", "NO"),
    "true and false": words("TRUE", "false"),
    "categorical event": lambda d: d.astype({"status": "category"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"sex": "string"}),
    "small types": lambda d: d.astype({"age": "int8", "time": "float32"}),
    "objects": lambda d: d.astype(object),
    "sparse": lambda d: d.astype({"age": pd.SparseDtype(int)}),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "unused levels": lambda d: d.assign(sex=pd.Categorical(d["sex"], ["z", "a", "y", "b"])),
    "missing in unused columns": lambda d: d.assign(other=np.nan, disease=None),
    "empty rows": lambda d: d.reindex(range(-2, 80)).set_axis([0] * 82),
}


@both
@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.filterwarnings("ignore:The new data have missing values")
def test_frames(fitter, data, name):
    frame = FRAMES[name](data)
    before = frame.copy() if isinstance(frame, pd.DataFrame) else None
    fit, clean = fitter(CLEAN, frame), clean_fit(fitter)
    assert_same_fit(fit, clean)
    assert list(fit.params.index) == ["age", "sex[T.b]"]
    np.testing.assert_allclose(
        fit.linear_predictor(frame).dropna(), clean.linear_predictor(), atol=1e-5
    )
    if before is not None:
        pd.testing.assert_frame_equal(frame, before)


def halved(values):
    return values / 2


@both
@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, outcome == 'dead') ~ age + sex + frailty(id)",
        'Surv(time, outcome %in% c("dead", "a ^ b & !c")) ~ age + sex + frailty(id)',
        "Surv(time, !censored) ~ age + sex + frailty(id)",
        "Surv(time, censored == FALSE) ~ age + sex + frailty(id)",
        "Surv(event = status, time = time) ~ age + sex + frailty(id)",
        "survival::Surv(time, status, type = 'right') ~ age + sex + frailty(id)",
        "Surv(t.stop - t.start, status) ~ ph.age + sex + frailty(id)",
        "Surv(time, status) ~ exp(log(ph.age)) + factor(sex) + frailty.gamma(id)",
        "Surv(time, status) ~ I(`âge en ans`) + as.factor(sex) + frailty(id, distribution='gamma')",
        'Surv(time, status) ~ `a^2 ~ b` + C(C) + frailty(frailty, dist="gamma")',
        "Surv(time, status) ~ lambda + C + (1 | id)",
        "Surv(time, status) ~ I(+lambda) + relevel(factor(sex), ref='a') + frailty(k, third)",
        "Surv(time, status) ~ Q('ph.age') + (sex == 'b') + frailty(k:third)",
        "Surv(time, status) ~ age +  # years\n  sex +\n  frailty(id) - 1",
        "Surv(time, status) ~ 0 + age + sex + frailty(id, sparse = FALSE)",
        "Surv(time, status) ~ {2 * halved(age)} + I(sex != 'a' & age > 0 | FALSE) + frailty(id)",
        "Surv(time, status) ~ I(age - mean(age)) + ifelse(sex == 'b', 1, 0) + frailty(id)",
        "Surv(time, status) ~ center(age) + sex.str.upper() + frailty(id)",
    ],
)
def test_spellings(fitter, data, formula):
    more = {
        "ph.age": data["age"],
        "âge en ans": data["age"],
        "a^2 ~ b": data["age"],
        "lambda": data["age"],
    }
    more |= {"t.start": 5, "t.stop": data["time"] + 5, "C": data["sex"], "frailty": data["id"]}
    more |= {
        "outcome": data["status"].map({0: "alive", 1: "dead"}),
        "censored": data["status"] == 0,
    }
    frame = data.assign(**more, third=data["id"] // 3)
    fit = fitter(formula, frame)
    assert_same_fit(fit, clean_fit(fitter))
    np.testing.assert_allclose(fit.linear_predictor(frame[5:6]), fit.linear_predictor()[5:6])


@both
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age^2)", lambda d: d["age"] ** 2),
        ("I(small * small)", lambda d: d["age"] ** 2),
        ("I(age^12 / 1e20)", lambda d: d["age"] ** 12.0 / 1e20),
        ("I(age^-1)", lambda d: 1 / d["age"]),
        ("log(age, 2)", lambda d: np.log2(d["age"])),
        ("I((age > 40) + (k == 1))", lambda d: 1 * (d["age"] > 40) + 1 * (d["k"] == 1)),
        ("I(age > 40 & k == 1)", lambda d: (d["age"] > 40) & (d["k"] == 1)),
        ("I(30 < age < 50)", lambda d: d["age"].between(31, 49)),
        ("I(k %in% 1:2)", lambda d: d["k"] > 0),
        ("I(age %% 10)", lambda d: d["age"] % 10),
        ("cut(age, c(0, 40, Inf))", lambda d: d["age"] > 40),
        ("relevel(sex, ref = 'b')", lambda d: d["sex"] == "a"),
        ("factor(sex, levels = c('b', 'a'), labels = c('F', 'M'))", lambda d: d["sex"] == "a"),
        ("ifelse(k > 0, gaps, 0)", lambda d: d["age"] * (d["k"] > 0)),
        ("ifelse(is.na(gaps), 0, gaps)", lambda d: d["age"] * (d["k"] > 0)),
    ],
)
def test_terms_mean_what_they_do_in_r(fitter, data, term, values):
    frame = data.assign(
        x=values(data), small=data["age"].astype("int8"), gaps=data["age"].where(data["k"] > 0)
    )
    fit = fitter(f"Surv(time, status) ~ {term} + frailty(id)", frame)
    assert_same_fit(fit, fitter("Surv(time, status) ~ x + frailty(id)", frame))


@pytest.mark.parametrize(
    "terms",
    [
        "sex*disease + age",
        "age:disease + C(k)",
        "sex/age",
        "(age + sex + C(k))**2 - age:sex",
        "C(disease, contr.sum) + np.log(age)",
        "C(disease, contr.treatment('AN')) + bs(age,df=4)",
        "C(k, contr.poly) + poly(age, 2):sex + {id+1}",
        "sex:C(k) + scale(age)",
        "I(age.apply(lambda a: a + 1))",
    ],
)
def test_columns_and_names_are_formulaic_s(data, terms):
    expected = model_matrix(terms, data).drop(columns="Intercept")
    design = coxfrail(f"Surv(time, status) ~ {terms}", data)._fit.design
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(design.rows.predictors.linear, expected, atol=1e-12)


@both
def test_the_dot_leaves_out_the_response_the_cluster_and_the_weights(fitter, data):
    frame = data.assign(w=1, k=np.nan)
    fit = fitter("Surv(time, status) ~ . - disease - k + frailty(id)", frame, weights="w")
    assert_same_fit(fit, clean_fit(fitter))


@both
def test_no_covariates_no_frailty_and_no_event_column(fitter, data):
    assert fitter("Surv(time, status) ~ frailty(id)", data).params.empty
    assert "Clusters" not in str(fitter("Surv(time, status) ~ 1", data).summary())
    assert_same_fit(fitter("Surv(time) ~ age", data), fitter("Surv(time, status >= 0) ~ age", data))


@both
def test_missing_values_are_dropped_by_one_mask_and_counted(fitter, data):
    frame = data.assign(status=data["status"] + 1.0).astype({"age": float})
    frame.loc[[0, 1], "age"] = frame.loc[[1, 2], "status"] = np.nan
    fit = fitter("Surv(time, status == 2) ~ center(age) + sex + frailty(id)", frame)
    assert_same_fit(fit, fitter(CLEAN, data[3:]))
    assert (fit.nobs, fit.n_dropped) == (73, 3)
    assert "3 dropped for missing values (status: 2, age: 2)" in str(fit.summary())
    assert "event: status == 2 is true" in str(fit.summary())


@both
def test_subsets(fitter, data):
    formula, least = "Surv(time, status) ~ disease + frailty(id)", 20
    chosen = (data["disease"] != "Other") & (data["age"] > least)
    expected = fitter(formula, data[chosen].astype({"disease": str}).replace({"GN": "0GN"}))
    queries = ["disease != 'Other' and age > @least", "!disease %in% 'Other' & age > 20"]
    for subset in (*queries, chosen, chosen[::-1], list(chosen)):
        fit = fitter(formula, data, subset=subset)
        assert_same_fit(fit, expected)
    assert fit.n_dropped == 0
    assert f"{(~chosen).sum()} outside the subset" in str(fit.summary())


def test_the_coding_is_decided_before_the_subset(data):
    frame = data.assign(status=data["status"] + 1)
    assert "status = 2 (censored: 1)" in str(coxfrail(CLEAN, frame, subset="status == 2").summary())
    with pytest.raises(ValueError, match="no events"):
        coxfrail(CLEAN, frame, subset="status == 1")


def test_r_s_gaussian_frailty_is_the_lognormal(data):
    named = lpsfrail(CLEAN.replace("(id)", "(id, dist='gauss')"), data)
    assert_same_fit(named, lpsfrail(CLEAN, data, distribution="lognormal"))


def test_the_reference_level_holds_with_weights(data):
    fit = coxfrail("Surv(time, status) ~ relevel(sex, 'b')", data, weights=data["k"] + 1)
    assert list(fit.params.index) == ["relevel(sex, 'b')[T.a]"]


def test_a_transform_that_gives_a_factor_is_coded_as_one(data):
    assert len(coxfrail("Surv(time, status) ~ hashed(id, levels=3)", data).params) == 2


def test_an_arrow_dictionary_keeps_its_order(data):
    frame = pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    assert coxfrail("Surv(time, status) ~ disease", frame).params.index[0] == "disease[T.GN]"


def test_time_spans_are_reported_in_days(data):
    fit = lpsfrail(CLEAN, data.assign(time=pd.to_timedelta(data["time"], unit="D")))
    pd.testing.assert_frame_equal(
        fit.baseline(pd.Timedelta(hours=240)), lpsfrail(CLEAN, data).baseline(10)
    )


def test_new_data_need_not_look_like_the_fitted_data(data):
    frame = data.assign(k=pd.Categorical(data["k"], [2, 0, 1]))
    fit = lpsfrail("Surv(time, status) ~ k + disease + halved(age) + frailty(id)", frame)
    expected = fit.params[["k[T.1]", "disease[T.AN]"]].sum() + 20 * fit.params["halved(age)"]
    for k in (1, 1.0, "1", pd.Categorical([1])):
        row = {"k": k, "disease": ["AN"], "age": [40]}
        assert fit.linear_predictor(row).iloc[0] == pytest.approx(expected)


def test_later_changes_to_the_frame_do_not_reach_the_fit(data):
    frame = data.astype({"time": float, "age": float})
    fit = lpsfrail(CLEAN, frame)
    for name in ("time", "age", "id"):
        frame.loc[:, name] = 1
    assert str(fit.summary()) == str(lpsfrail(CLEAN, data).summary())
    pd.testing.assert_frame_equal(fit.predict(data, 10), lpsfrail(CLEAN, data).predict(data, 10))
