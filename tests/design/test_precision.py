"""A narrow float equals both the decimal that was typed and its own value, however it is held."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import coxfrail, datasets, load
from tests.helpers import assert_same_fit

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung().assign(dose=np.resize([0.1, 0.2, 0.3], 228))
SINGLE = LUNG.astype({"dose": "float32"})
LEVELS = list(np.float32([0.1, 0.2, 0.3]))
TOP = LEVELS[1:]
HIGH = dict(zip(LEVELS, [0, 1, 1], strict=True))


@pytest.mark.parametrize("kind", ["float32", "Float32", "float[pyarrow]", "float16"])
def test_a_subset_compares_in_the_column_s_precision(kind):
    data = LUNG.astype({"dose": kind})
    own = sorted(data["dose"].to_numpy())
    low, middle = {own[0], own[100]}, float(own[100])
    for subset in (
        "dose <= 0.2",
        "dose %in% c(0.1, 0.2)",
        "dose in @low",
        "dose <= own[100]",
        "dose == 0.1 | dose == @middle",
        "dose >= np.float32(0.2)",
        "abs(dose) * 10 <= 2",
    ):
        assert coxfrail(LEFT + "age", data, subset=subset).nobs == 152, (subset, low, middle)
    fit = coxfrail(LEFT + "factor(dose) + strata(dose > 1)", data)
    assert fit.params.index[0] == "factor(dose)[T.0.2]"
    pd.testing.assert_series_equal(fit.linear_predictor(data), fit.linear_predictor())


@pytest.mark.parametrize(
    "term",
    [
        "I(dose >= LEVELS[1])",
        "I(dose %in% TOP)",
        "I(dose.isin(TOP))",
        "I(dose.map(HIGH))",
        "I(dose.between(0.2, 0.3))",
        "I(factor(dose) != LEVELS[0])",
        "cut(dose, c(0, 0.1, 0.3))",
        "cut(dose, [0, LEVELS[0], 1])",
        "factor(dose, levels=LEVELS, labels=c('a', 'b', 'b'))",
        "factor(dose, levels=c(0.1, 0.2, 0.3), labels=c('a', 'b', 'b'))",
    ],
)
def test_a_term_finds_the_column_s_own_values(term, tmp_path):
    expected = coxfrail(LEFT + "I(dose > 0.15)", LUNG)
    fit = coxfrail(LEFT + term, SINGLE)
    assert_same_fit(fit, expected)
    fit.save(tmp_path / "fit")
    for new in (SINGLE, LUNG):
        found = load(tmp_path / "fit").linear_predictor(new)
        np.testing.assert_allclose(found, expected.linear_predictor())


@pytest.mark.parametrize(
    "terms",
    [
        "factor(dose)",
        "I(dose <= 0.2)",
        "interaction(dose, sex)",
    ],
)
@pytest.mark.parametrize(("fitted", "new"), [(SINGLE, LUNG), (LUNG, SINGLE), (SINGLE, SINGLE)])
def test_new_data_may_have_either_precision(terms, fitted, new):
    found = coxfrail(LEFT + terms, fitted).linear_predictor(new)
    np.testing.assert_allclose(found, coxfrail(LEFT + terms, LUNG).linear_predictor())


def test_arithmetic_is_in_double_precision():
    data = LUNG.assign(x=np.float32(LUNG["age"] + 0.1))
    terms = LEFT + "I(x * x / 7 + 1) + log(x)"
    assert coxfrail(terms, data).llf == coxfrail(terms, data.astype({"x": float})).llf


@pytest.mark.parametrize("term", ["I(dose.isin([0.2, 0.3]))", "I(dose.le(0.1))"])
def test_narrow_new_data_are_read_as_the_decimals_of_a_wide_fit(term):
    found = coxfrail(LEFT + term, LUNG).linear_predictor(SINGLE)
    expected = coxfrail(LEFT + "I(dose > 0.15)", LUNG).linear_predictor()
    np.testing.assert_allclose(np.diff(found), np.diff(expected))
