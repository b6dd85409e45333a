"""Saved fits and released names outlive the corrections to R's functions."""

import io
import json
import pickle
import zipfile

import numpy as np
import pytest

from lpsfrailty import FormulaError, coxfrail, hazard_ratio_table, load, lpsfrail
from tests.formula.released import make_readings as readings
from tests.formula.released.make import FILE, MISREAD, NEW, OLD, STILL_PREDICT


def saved(terms):
    with zipfile.ZipFile(FILE) as archive:
        content = archive.read(f"{(STILL_PREDICT + MISREAD).index(terms)}.fit")
        return load(io.BytesIO(content)), json.loads(archive.read("expected.json"))[terms]


@pytest.mark.parametrize("terms", STILL_PREDICT + MISREAD)
def test_a_saved_fit_predicts_as_it_did(terms):
    fit, expected = saved(terms)
    np.testing.assert_allclose(fit.linear_predictor(NEW), expected["predictor"], atol=1e-12)
    matrix = fit.model.model_spec.get_model_matrix(NEW)
    assert list(matrix.columns) == expected["names"]
    np.testing.assert_allclose(matrix @ fit.params, expected["predictor"], atol=1e-12)


def saved_with_answers(terms):
    with zipfile.ZipFile(readings.FILE) as archive:
        content = archive.read(f"{readings.TERMS.index(terms)}.fit")
        return load(io.BytesIO(content)), json.loads(archive.read("expected.json"))[terms]


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("terms", readings.TERMS)
def test_a_saved_fit_keeps_its_reading_wherever_the_term_stands_and_when_saved_again(terms):
    fit, expected = saved_with_answers(terms)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert list(each.params.index) == expected["names"]
        np.testing.assert_allclose(readings.survival(each, terms), expected["survival"], rtol=1e-5)


@pytest.mark.parametrize(
    "terms", [terms for terms in readings.TERMS if terms.startswith("cut") and "TRUE" in terms]
)
def test_a_fourth_argument_on_which_r_and_the_release_agree_fits_as_it_did(terms):
    fit = coxfrail(f"Surv(time, status) ~ {terms}", readings.simulated())
    expected = saved_with_answers(terms)[1]
    assert list(fit.params.index) == expected["names"]
    np.testing.assert_allclose(readings.survival(fit, terms), expected["survival"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize(
    ("term", "phrase"),
    [("(0 + coded(x) | id)", "A random slope"), ("(0 + x | coded(id))", "cluster")],
)
def test_a_changed_function_in_a_random_term_is_noticed(term, phrase, tmp_path):
    def coded(values):
        return values

    lpsfrail(f"Surv(time, status) ~ {term}", readings.simulated()).save(tmp_path / "fit")
    changed = load(tmp_path / "fit", namespace={"coded": lambda values: values // 2})
    with pytest.raises(FormulaError, match=f"{phrase} cannot be computed"):
        changed.predict(readings.NEW, [0.5], frailty="cluster")


@pytest.mark.parametrize("terms", [terms for terms in STILL_PREDICT if terms.startswith("cut")])
def test_intervals_keep_their_coefficients_names(terms):
    fit = coxfrail(f"Surv(time, status) ~ {terms}", OLD)
    assert list(fit.params.index) == saved(terms)[1]["names"]


@pytest.mark.parametrize("key", ["(60,Inf]", "(60.0, inf]", ("age", "(60.0, inf]")])
def test_an_interval_is_relabelled_by_either_spelling(key):
    fit = coxfrail("Surv(time, status) ~ cut(age, c(0, 60, Inf))", OLD)
    table = str(hazard_ratio_table(fit, labels={key: "Over 60"}))
    assert "Over 60" in table and "(0,60]" in table
