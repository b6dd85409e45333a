"""Fits of every kind, saved or pickled by a release, give that release's answers.

A change of method may move the limits and the tests, but never the estimates.
"""

import json
from functools import cache

import numpy as np
import pytest
from scipy import stats

from lpsfrailty import lpsfrail
from lpsfrailty._core.frailty_model import FRAILTY_PARAMETER
from tests.benchmarks.answers import samples
from tests.helpers import ROOT, penalised_llf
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


def is_unchanged(name, question, column, labels):
    """Flag all but two corrected limits of joint models.

    A variance's upper limit no longer has the Cox-Reid adjustment. And where the power is barely
    identified, its error now cancels in marginal curves, as test_single_events.py checks.
    """
    if (name, question) == ("joint_smooth.fit", "standardize") and column.startswith("difference_"):
        return np.zeros(len(labels), dtype=bool)
    if not name.startswith("joint") or question not in ("frailty_summary", "variance_components"):
        return slice(None)
    variance = ["variance", "log_variance", "id"]
    # A pool's fraction of missing information is found from the fits' limits.
    changed = {"upper": variance, "lower": ["gamma"], "fmi": [*variance, "gamma"]}
    return ~np.isin(labels, changed.get(column, ()))


def assert_same(name, kind, rtol, atol):
    for question, expected in EXPECTED[name].items():
        found = answers_of(name)[question]
        assert found["labels"] == expected["labels"], question
        for column, values in expected[kind].items():
            rows = is_unchanged(name, question, column, expected["labels"])
            pair = (np.array(each)[rows] for each in (found[kind][column], values))
            np.testing.assert_allclose(*pair, rtol, atol, err_msg=f"{question}: {column}")


@pytest.mark.parametrize("name", EXPECTED)
def test_estimates_are_those_of_the_release(name):
    assert_same(name, "estimates", rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith(NOT_AVERAGED)])
def test_limits_and_tests_are_those_of_the_release(name):
    assert_same(name, "limits", rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith("joint")])
def test_a_joint_variance_now_has_the_upper_limit_of_its_plain_profile(name):
    table = answers_of(name)["frailty_summary"]
    upper = dict(zip(table["labels"], table["limits"]["upper"], strict=True))
    held = {FRAILTY_PARAMETER: upper.get("log_variance", upper["variance"])}
    fits = opened(FOLDER / name)._analysis.fits
    deviance = np.mean([2 * (fit.refit({}).value - fit.refit(held).value) for fit in fits])
    # A pool's limit also allows for the differences between its fits.
    assert deviance == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.01 if len(fits) == 1 else 0.2)


def test_a_level_without_events_now_has_a_profile_limit():
    """The release's was infinite. New fits, with the ratio as an offset, give the deviance."""
    fit = opened(FOLDER / "eventless_level.fit")
    data = samples.with_eventless_level().eval("d = 1 * (grade == 'd')", engine="python")
    formula = "Surv(time, status) ~ z1 + z2 + I(grade == 'b') + I(grade == 'c') + frailty(id) + {}"
    options = {"n_splines": 8, "smoothing": fit.smoothing}
    limit = fit.conf_int().loc["grade[T.d]", 1]
    at_limit, at_zero = (
        lpsfrail(formula.format(f"offset({log_ratio} * d)"), data, **options)
        for log_ratio in (limit, -30)
    )
    drop = penalised_llf(at_zero) - penalised_llf(at_limit)
    assert 2 * drop == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.05)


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
            if name == "eventless_level.fit" and question == "hazard_ratios":
                widths = [each[:-1] for each in widths]  # the last now has a profile limit
            if name == "eventless_level.fit" and question == "standardize":
                # The level's share of the sample is now bounded by that limit, and not unknown.
                np.testing.assert_allclose(after["upper"], before["upper"], rtol=1e-3)
                assert np.all(widths[0] < widths[1])
                continue
            np.testing.assert_allclose(*widths, rtol=0.3, atol=1e-6, err_msg=question)
