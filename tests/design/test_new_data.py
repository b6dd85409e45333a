"""A term means on new data what it meant in the fit, or else is refused."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataWarning, FormulaError, coxfrail, datasets, load
from tests.design.format_1.make import FILE, NEW, SAME_MEANING, WRONG_MEANING

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung()


def above_mean(x):
    return x > x.mean()


def middle(x):
    return x.median()


@pytest.mark.parametrize(
    "term",
    [
        "I(age > age.mean())",
        "I(age > np.mean(age))",
        "I(age > middle(age))",
        "I(age > age.quantile([0.5]).iloc[0])",
        "I(age > age.values.mean())",
        "cut(age, c(0, quantile(age, 0.5), Inf))",
        "I(age.apply(lambda a: a > age.mean()))",
    ],
)
def test_a_summary_keeps_its_fitted_value(term):
    fit = coxfrail(LEFT + term, LUNG)
    for age, expected in ((80, fit.params.iloc[0]), (40, 0)):
        assert fit.linear_predictor({"age": age}).iloc[0] == pytest.approx(expected)
    if "mean" in term:
        assert fit.params.iloc[0] == pytest.approx(0.1346, abs=5e-5)  # from coxph


@pytest.mark.parametrize(
    "term",
    [
        "above_mean(age)",
        "age.rank()",
        "I(age %in% (age + 10 * sex))",
        "age.isin(age + 10 * sex)",
        "np.cumsum(age)",
        "pd.qcut(age, 2, labels=False)",
        "I(age > age.groupby(sex).transform('mean'))",
    ],
)
def test_a_term_that_depends_on_the_other_rows_is_refused(term):
    fit = coxfrail(LEFT + term, LUNG)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        fit.linear_predictor({"age": 80, "sex": 1})


def test_an_interaction_takes_whole_numbers_of_either_type():
    fit = coxfrail(LEFT + "interaction(ph.ecog > 0, sex)", LUNG.astype({"sex": float}))
    for sex in (2, 2.0):
        found = fit.linear_predictor({"ph.ecog": 1, "sex": sex}).iloc[0]
        assert found == fit.params["interaction(ph.ecog > 0, sex)[T.True.2]"]


def test_new_times_are_read_in_the_fit_s_zone():
    times = pd.date_range("2020-01-01", periods=len(LUNG), freq="37h", tz="America/New_York")
    fit = coxfrail(LEFT + "admit.dt.hour", LUNG.assign(admit=times))
    for new in (times, times.tz_convert("Asia/Tokyo"), times.tz_localize(None)):
        found = fit.linear_predictor({"admit": new})
        np.testing.assert_allclose(found, fit.params.iloc[0] * times.hour)


def saved(terms):
    with zipfile.ZipFile(FILE) as archive:
        content = archive.read(f"{(SAME_MEANING + WRONG_MEANING).index(terms)}.fit")
        return load(io.BytesIO(content)), json.loads(archive.read("expected.json"))[terms]


@pytest.mark.parametrize("terms", SAME_MEANING)
def test_a_format_1_fit_predicts_as_it_did(terms):
    fit, expected = saved(terms)
    if "admit" in terms:
        with pytest.warns(DataWarning, match="read in UTC"):
            found = fit.linear_predictor(NEW)
    else:
        found = fit.linear_predictor(NEW)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_format_1_fit_keeps_the_numbers_of_its_strata():
    design = saved("age + strata(interaction(band, sex))")[0]._fit.design
    found = design.strata[design.encode(NEW).predictors.stratum]
    assert list(found) == list(NEW["band"].astype(str) + "." + NEW["sex"].astype(str))


@pytest.mark.parametrize("terms", WRONG_MEANING)
def test_a_format_1_fit_of_a_misread_term_opens_and_refuses_new_data(terms):
    fit, expected = saved(terms)
    np.testing.assert_allclose(fit.linear_predictor(), expected, atol=1e-12)
    with pytest.raises(FormulaError, match=r"[Ff]it the model again"):
        fit.linear_predictor(NEW)
