"""Saved fits and released names outlive the corrections to R's functions."""

import io
import json
import zipfile

import numpy as np
import pytest

from lpsfrailty import FormulaError, coxfrail, hazard_ratio_table, load
from tests.formula.released.make import FILE, MISREAD, NEW, OLD, STILL_PREDICT


def saved(terms):
    with zipfile.ZipFile(FILE) as archive:
        content = archive.read(f"{(STILL_PREDICT + MISREAD).index(terms)}.fit")
        return load(io.BytesIO(content)), json.loads(archive.read("expected.json"))[terms]


@pytest.mark.parametrize("terms", STILL_PREDICT)
def test_a_saved_fit_predicts_as_it_did(terms):
    fit, expected = saved(terms)
    np.testing.assert_allclose(fit.linear_predictor(NEW), expected["predictor"], atol=1e-12)
    matrix = fit.model.model_spec.get_model_matrix(NEW)
    assert list(matrix.columns) == expected["names"]
    np.testing.assert_allclose(matrix @ fit.params, expected["predictor"], atol=1e-12)


@pytest.mark.parametrize("terms", MISREAD)
def test_a_saved_fit_of_a_misread_term_opens_and_refuses_new_data(terms):
    fit, expected = saved(terms)
    np.testing.assert_allclose(fit.linear_predictor()[::7], expected["predictor"], atol=1e-12)
    with pytest.raises(FormulaError, match="Fit the model again"):
        fit.linear_predictor(NEW)


@pytest.mark.parametrize("terms", [terms for terms in STILL_PREDICT if terms.startswith("cut")])
def test_intervals_keep_their_coefficients_names(terms):
    fit = coxfrail(f"Surv(time, status) ~ {terms}", OLD)
    assert list(fit.params.index) == saved(terms)[1]["names"]


@pytest.mark.parametrize("key", ["(60,Inf]", "(60.0, inf]", ("age", "(60.0, inf]")])
def test_an_interval_is_relabelled_by_either_spelling(key):
    fit = coxfrail("Surv(time, status) ~ cut(age, c(0, 60, Inf))", OLD)
    table = str(hazard_ratio_table(fit, labels={key: "Over 60"}))
    assert "Over 60" in table and "(0,60]" in table
