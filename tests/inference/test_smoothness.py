"""Limits that allow for the estimated smoothness, and the priors and warnings of smooth terms."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataWarning, datasets, lpsfrail
from tests.benchmarks.smooth_terms import DESIGNS
from tests.helpers import summary_entry

PLAIN = "Surv(time, status) ~ x"


def drawn(design, seed=1):
    return DESIGNS[design].draw(np.random.default_rng(seed))


def summary_text(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("design", ["tvc fading 400", "tvc constant 400", "pspline J 600"])
def test_the_average_is_the_integral_over_lambda_by_dense_algebra(design):
    fit = lpsfrail(DESIGNS[design].formula, drawn(design), smoothing=100)._fit
    prior, mode = fit.objective.prior, fit.posterior.log_lambda
    information, x = fit.point.information[:-1, :-1], fit.point.x
    score = fit.point.gradient[:-1] + information @ x
    heights, moments = [], []
    for log_lambda in np.linspace(-6, 20, 261):
        precision = prior.precision(np.array([mode[0], log_lambda]))
        covariance = np.linalg.inv(information + np.diag(precision))
        mean, deviation = covariance @ score, np.exp(-log_lambda / 2)
        determinants = np.log(precision).sum() + np.linalg.slogdet(covariance)[1]
        heights.append((mean @ score + determinants) / 2 + np.log(deviation) - deviation)
        moments.append(covariance + np.outer(mean - x, mean - x))
    weights = np.exp(heights - np.max(heights))
    rotation = prior.rotation[:-1, :-1]
    exact = np.diag(rotation @ np.average(moments, axis=0, weights=weights) @ rotation.T)

    assert np.argmax(heights) == pytest.approx((mode[1] + 6) * 10, abs=1)
    assert (exact / np.diag(fit.covariance)[:-1]).max() > 1.15
    (nodes,) = fit.smoothness_average.lambdas.values()
    lowered = nodes.loadings**2 @ np.maximum(1 - nodes.weights @ nodes.variance_ratios, 0)
    averaged = np.diag(fit.covariance + fit.smoothness_covariance)  # which lowers no direction
    assert (averaged - lowered)[:-1] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"smoothing": 10}])
def test_a_lambda_that_is_taken_as_known_adds_nothing(options):
    fit = lpsfrail(PLAIN, drawn("tvc constant 400"), **options)
    assert not fit._fit.smoothness_covariance.any()


def test_copies_within_robust_clusters_do_not_narrow_a_band():
    data, at = drawn("tvc fading 2000").assign(id=range(2000)), [0.5, 3, 6, 9]
    formula = "Surv(time, status) ~ tvc(x) + cluster(id)"
    once, copied = (lpsfrail(formula, pd.concat([data] * k)).effect(at=at) for k in (1, 3))
    widths = [(band["upper"] - band["lower"]).to_numpy() for band in (once, copied)]
    assert widths[1] == pytest.approx(widths[0], rel=0.08)


def test_a_pspline_is_centred_over_subjects_however_their_rows_are_split():
    data = drawn("pspline J 600").assign(start=0.0, id=range(600))
    late = data[(data["time"] > 1) & (data["x"] > 0)]
    split = pd.concat(
        [data.drop(late.index), late.assign(time=1.0, status=False), late.assign(start=1.0)]
    )
    fit = lpsfrail("Surv(start, time, status) ~ pspline(x)", split, subject="id")
    assert fit.effect(at=data["x"])["estimate"].mean() == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("term", "eventless", "message"),
    [
        ("pspline(x)", "x > 0.8", r"pspline\(x\) has no events at values above 0\.7"),
        ("pspline(x)", "x < -1", r"at values below -0\.9"),
        ("pspline(x)", "abs(x) < 0.2", r"at values between -0\.2\d* and 0\.2"),
        ("tvc(arm)", "arm == 1 and time > 3", r"arm = 1 have no events at times after 2\.9"),
        ("tvc(arm)", "arm == 0 and time < 2", r"reference level have no events at times before 2"),
        ("tvc(arm)", "arm == 1", r"No finite estimate exists for arm in tvc\(arm\)"),
        ("tvc(arm) + cluster(id)", "arm == 0", "No finite estimate exists for arm"),
    ],
)
def test_separation_inside_a_smooth_term_gets_a_warning(term, eventless, message):
    data = drawn("pspline straight").assign(arm=np.arange(600) % 2, id=np.arange(600) // 3)
    data["status"] &= ~data.eval(eventless)
    with pytest.warns(DataWarning, match=message):
        fit = lpsfrail(f"Surv(time, status) ~ {term}", data)
    assert "no events" in summary_text(fit)


def test_the_summary_says_what_set_the_smoothness():
    level = drawn("tvc constant 400")
    assert "the fewest allowed" in summary_entry(lpsfrail(PLAIN, level), "Baseline")
    assert "smoothing given (30 splines, lambda 10)" in summary_entry(
        lpsfrail(PLAIN, level, smoothing=10), "Baseline"
    )
    seasonal = drawn("tvc constant 2000")
    seasonal["time"] += 0.3 * np.sin(2 * seasonal["time"])
    assert "set by the data" in summary_entry(lpsfrail(PLAIN, seasonal), "Baseline")

    fit = lpsfrail("Surv(time, status) ~ treat + pspline(age) + frailty(id)", datasets.load_cgd())
    assert "For pspline(age) a straight line fits as well" in summary_text(fit)
    curved = lpsfrail("Surv(time, status) ~ pspline(x)", drawn("pspline J 600"))
    assert "set by the prior" not in summary_text(curved)
