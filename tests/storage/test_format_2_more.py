"""Fits of every kind, saved or pickled by a release, give that release's answers.

A change of method may move the limits and the tests, but never the estimates.
"""

import json
from functools import cache

import numpy as np
import pytest

from tests.helpers import ROOT
from tests.storage.saved_answers import answer, opened

FOLDER = ROOT / "tests" / "fixtures" / "v2" / "more"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
NOT_AVERAGED = ("cox", "joint", "paper", "plain")
"""How the names begin of the fits whose limits do not average over a frailty variance, and are not
robust ones, whose degrees of freedom have changed."""

pytestmark = [
    pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning"),
    pytest.mark.usefixtures("known_lambdas"),
]


@cache
def answers_of(name):
    fit = opened(FOLDER / name)
    assert "Surv(" in str(fit.summary())
    return {question: answer(fit, question) for question in EXPECTED[name]}


def assert_same(name, kind, rtol, atol):
    for question, expected in EXPECTED[name].items():
        found = answers_of(name)[question]
        assert found["labels"] == expected["labels"], question
        for column, values in expected[kind].items():
            np.testing.assert_allclose(
                found[kind][column], values, rtol, atol, err_msg=f"{question}: {column}"
            )


@pytest.mark.parametrize("name", EXPECTED)
def test_estimates_are_those_of_the_release(name):
    assert_same(name, "estimates", rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith(NOT_AVERAGED)])
def test_limits_and_tests_are_those_of_the_release(name):
    assert_same(name, "limits", rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "name", [name for name in EXPECTED if name.startswith(("robust", "sampled_rows"))]
)
def test_robust_errors_are_those_of_the_release(name):
    found, expected = (
        each["bse"]["limits"]["value"] for each in (answers_of(name), EXPECTED[name])
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in EXPECTED if not name.startswith(NOT_AVERAGED)])
def test_limits_that_average_over_a_variance_are_close_to_the_release_s(name):
    for question, expected in EXPECTED[name].items():
        before, after = expected["limits"], answers_of(name)[question]["limits"]
        if "lower" in before:
            with np.errstate(invalid="ignore"):  # a positive stable frailty's variance is infinite
                widths = [np.subtract(each["upper"], each["lower"]) for each in (after, before)]
            np.testing.assert_allclose(*widths, rtol=0.3, atol=1e-6, err_msg=question)
