"""Times that differ only by round-off are tied, as in R's survival package."""

import json

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import coxfrail, load, lpsfrail
from tests.helpers import ROOT

FROM_R = json.loads((ROOT / "tests" / "reference" / "near_ties.json").read_text())
RESPONSES = ["Surv(stop, status)", "Surv(start, stop, status)"]
HORIZONS = np.arange(2, 9) / 365.25
pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")


def days_in_years(origin):
    """Return the rows of tests/reference/near_ties.R. An origin of 0 gives exact ties."""
    row = np.arange(1, 201)
    x = row % 2
    days = 1 + (row * 7 % 17) // (1 + x)
    return pd.DataFrame(
        {
            "x": x,
            "z": row * 13 % 11,
            "id": row % 25,
            "status": (row % 5 > 0).astype(int),
            "start": (origin + row % 3 * (days // 3) / 365.25) - origin,
            "stop": (origin + days / 365.25) - origin,
        }
    )


NOISY = days_in_years(2000 + np.arange(1, 201) * 37 % 101 * 0.731)
EXACT = days_in_years(0)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("response", RESPONSES)
def test_cox_fits_and_concordance_are_those_of_r(response, ties):
    assert NOISY["stop"].nunique() > EXACT["stop"].nunique()
    fit = coxfrail(f"{response} ~ x + z", NOISY, ties=ties)
    expected = FROM_R[response][ties]
    np.testing.assert_allclose(fit.params, expected["coef"], rtol=1e-6)
    np.testing.assert_allclose(fit.bse, expected["se"], rtol=1e-6)
    assert fit.concordance() == pytest.approx(expected["concordance"])
    assert fit.concordance(NOISY) == pytest.approx(expected["concordance"])


@pytest.mark.parametrize("response", RESPONSES)
def test_kaplan_meier_curves_are_those_of_r(response):
    fit = lpsfrail(f"{response} ~ 1", NOISY.assign(row=NOISY.index), subject="row")
    lines = fit.plot_survival().lines
    (steps,) = [line.get_ydata() for line in lines if line.get_drawstyle() != "default"]
    np.testing.assert_allclose(steps[1:-1], FROM_R[response]["kaplan_meier"], atol=1e-9)


@pytest.mark.parametrize("round_off", [-1e-12, 0, 1e-12])
def test_steps_and_scores_are_those_of_exact_ties(round_off):
    formula = "Surv(stop, status) ~ x + z + frailty(id)"
    noisy = coxfrail(formula, NOISY)
    exact = coxfrail(formula, EXACT)
    times = HORIZONS + round_off
    for question in (
        lambda fit, times: fit.baseline(times)["estimate"],
        lambda fit, times: fit.predict(EXACT[:3], times)[["estimate", "lower", "upper"]],
        lambda fit, times: fit.validate(None, times),
    ):
        np.testing.assert_allclose(question(noisy, times), question(exact, HORIZONS), rtol=1e-6)


@pytest.mark.parametrize("response", RESPONSES)
def test_schoenfeld_residuals_are_those_of_exact_ties(response):
    noisy, exact = (
        lpsfrail(f"{response} ~ x + z", data).residuals("schoenfeld") for data in (NOISY, EXACT)
    )
    pd.testing.assert_frame_equal(noisy.sort_index(), exact.sort_index(), atol=1e-4)


@pytest.mark.parametrize(
    "transform",
    [lambda time: time * 1e-12, lambda time: time.mask(time == time.max(), 1e15)],
    ids=["a tiny unit", "a huge last time"],
)
def test_distinct_times_stay_distinct(transform):
    formula = "Surv(stop, status) ~ x + z"
    found = coxfrail(formula, EXACT.assign(stop=transform(EXACT["stop"])))
    np.testing.assert_allclose(found.params, coxfrail(formula, EXACT).params)


def test_a_fit_saved_with_near_ties_apart_keeps_its_estimates():
    """Version 0.2.0 saved this fit of NOISY, and gave the values below at 5.5 days."""
    fit = load(ROOT / "tests" / "storage" / "near_ties.lps")
    np.testing.assert_allclose(fit.params, [1.3359589, -0.0043258565], rtol=1e-6)
    found = fit.predict(EXACT[:1], 5.5 / 365.25).iloc[0]
    assert found["estimate"] == pytest.approx(0.47405025)
    assert [found["lower"], found["upper"]] == pytest.approx([0.3671, 0.5735], abs=0.01)
