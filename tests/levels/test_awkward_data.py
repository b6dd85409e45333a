"""Few centres, skewed covariates, outliers and searches that fail."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from lpsfrailty import ConvergenceWarning, DataError, DataWarning, lpsfrail, pool
from lpsfrailty._core.profile_limits import ProfilePoint, ProfileSearch
from lpsfrailty._core.refit import Profiler
from lpsfrailty._frailty.normal.tilted import wide_lognormal
from lpsfrailty._numerics import normal_quantile
from tests.helpers import has_ordered_limits, uncorrected_covariance
from tests.levels.quadrature import by_quadrature

SLOPE, CUTOFF = "Surv(time, status) ~ z + (1 + z || centre)", stats.chi2.ppf(0.95, 1)


def centres(seed, draw, count=30, size=12, slope=(0.0, 0.4), correlation=0.0):
    random, centre = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    z = draw(random, len(centre))
    time, level = random.exponential(size=len(z)), random.normal(size=count)
    own = correlation * level + np.sqrt(1 - correlation**2) * random.normal(size=count)
    time /= np.exp(0.5 * level[centre] + (slope[0] + slope[1] * own[centre]) * z)
    end = random.uniform(0, 4, len(z))
    return pd.DataFrame(
        {"centre": centre, "z": z, "time": np.minimum(time, end), "status": 1 * (time <= end)}
    )


def with_outlier(seed, value):
    data = centres(seed, lambda random, n: random.normal(size=n))
    data.loc[5, "z"] = value
    return data


def exact_profile(fit, variance, deviation, size):
    """Return the penalised likelihood by brute force, at the mode with one deviation held."""
    mode = variance.profile.mode(deviation)
    penalty = fit.objective.prior.precision(mode.log_lambda) @ mode.step.x**2 / 2
    return by_quadrature(fit, fit.objective.parameters(mode.step), size) - penalty


def exact_ratio_at_lower_limit(result, name, size):
    fit = result._fit
    variance = fit.frailty.parameters[name]
    lower = variance.limits(normal_quantile(0.05))[0]
    deviation = np.sqrt(lower) * variance.term.scale[variance.column]
    peak = variance.profile.estimate
    top, side = (
        exact_profile(fit, variance, value, size) for value in (peak, np.sign(peak) * deviation)
    )
    return 2 * (top - side)


@pytest.mark.parametrize("correlation", [-0.9, 0.0, 0.9])
def test_a_correlated_slope_has_the_centres_degrees_of_freedom(correlation):
    """In a balanced trial the treatment's test is the t-test of the 8 centres' own effects."""
    data = centres(7, lambda _, n: np.arange(n) % 2, 8, 80, (-0.5, 0.8), correlation)
    fit = lpsfrail(SLOPE.replace("||", "|"), data)
    assert fit.df_params["z"] == pytest.approx(7, abs=0.7)
    # The restricted estimate of a variance among 8 is 8 / 7 of the likelihood's.
    assert fit.bse["z"] ** 2 / uncorrected_covariance(fit).item() == pytest.approx(8 / 7, rel=0.03)
    other = lpsfrail(SLOPE.replace("||", "|"), data.assign(z=np.r_[1, 0, 1, 0, data["z"][4:]]))
    assert 0 < pool([fit, other]).fmi["z"] < 1


@pytest.mark.parametrize("variance", [0.01, 1, 30, 1e4])
@pytest.mark.parametrize(("events", "exposure"), [(0, 1e-6), (0, 2), (1, 1e-3), (1, 50), (9, 4)])
def test_a_wide_cell_is_integrated_exactly(events, exposure, variance):
    def moment(power):
        def integrand(y):
            hazard = exposure * np.exp(y)
            return hazard**power * np.exp(events * y - hazard - y**2 / (2 * variance))

        points = [-100, -30, -10, -3, -1, 0, 1, 3, 10]
        return integrate.quad(integrand, -900, 25, points=points, epsabs=0, limit=200)[0]

    total, first, second = map(moment, range(3))
    mean, value = first / total, np.log(total / np.sqrt(2 * np.pi * variance))
    found = wide_lognormal(np.array([[events], [exposure], [0.0], [variance]]), 0.0)[:3, 0]
    expected = [value, mean, mean - second / total + mean**2]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("seed", [2, 3])
def test_limits_with_a_skewed_covariate_are_those_of_quadrature(seed):
    data = centres(seed, lambda random, n: random.lognormal(0, 1.2, n), slope=(0.03, 0.04))
    fit = lpsfrail(SLOPE, data)
    assert np.isfinite(fit.variance_components()["upper"]).all()
    assert exact_ratio_at_lower_limit(fit, "centre", 61) == pytest.approx(CUTOFF, abs=0.1)
    assert has_ordered_limits(fit.random_effects("z | centre"))


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_limits_with_an_outlier_are_those_of_quadrature(seed):
    fit = lpsfrail(SLOPE, with_outlier(seed, 25))
    assert fit.converged and has_ordered_limits(fit.variance_components())
    found, usual = (
        exact_ratio_at_lower_limit(f, "z | centre", 101)
        for f in (fit, lpsfrail(SLOPE, with_outlier(seed, 0)))
    )
    # Propagation understates this ratio by 3 to 4%, and the outlier must add nothing to that.
    assert found == pytest.approx(CUTOFF, rel=0.05) and found == pytest.approx(usual, abs=0.02)


def test_an_extreme_value_is_flagged_and_leaves_the_variance_of_the_other_rows():
    data = with_outlier(2, 1000)
    with pytest.warns(DataWarning, match="extreme values, up to 1000"):
        fit = lpsfrail(SLOPE, data)
    found, expected = (f.variance_components() for f in (fit, lpsfrail(SLOPE, data.drop(5))))
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=0.2)
    assert "extreme values" in str(fit.summary())


def test_a_positive_stable_within_uneven_centres_has_the_profile_of_quadrature():
    """One centre's effect has a flat top where the centres' deviation is near 1.4."""
    data = pd.read_csv(Path(__file__).with_name("uneven_centres.csv"))
    formula = "Surv(time, status) ~ x + z + (1 | centre/id)"
    fit = lpsfrail(formula, data, distribution="positive_stable")
    assert has_ordered_limits(fit.median_hazard_ratio()) and "lacks" not in str(fit.summary())
    # Half the centres have no event, so propagation is rough: it errs towards a wider interval.
    assert CUTOFF < exact_ratio_at_lower_limit(fit, "centre", 101) < stats.chi2.ppf(0.965, 1)


@pytest.mark.parametrize(
    ("level", "words"), [("c", r"of 'g\[T.c\] \| centre' can"), ("a", "of 'c")]
)
def test_a_slope_of_a_level_without_events_is_refused(level, words):
    data = with_outlier(0, 0).assign(g=np.resize(list("abc"), 360))
    data.loc[data["g"] == level, "status"] = 0
    with pytest.raises(DataError, match=words + ".*a level has no events"):
        lpsfrail("Surv(time, status) ~ g + (1 + g || centre)", data)


@pytest.mark.parametrize(("reach", "expected"), [(2.0, np.exp(0.392)), (1.4, np.nan)])
def test_a_profile_retreats_from_a_failure(reach, expected):
    def evaluate(v):
        if v > reach:
            raise FloatingPointError
        return ProfilePoint(-12.5 * np.log(v) ** 2, -25 * np.log(v) / v)

    found = ProfileSearch(evaluate, 1.0, 0.5, 0.0, 100.0).upper(1.96)
    assert found == pytest.approx(expected, rel=1e-3, nan_ok=True)


def test_a_search_that_fails_gives_nan_and_says_why(monkeypatch):
    fit, working = lpsfrail(SLOPE.replace("||", "|"), with_outlier(2, 0)), Profiler.at

    def at(profiler, value):
        if abs(value) < 0.9 * abs(profiler.estimate):
            raise FloatingPointError
        return working(profiler, value)

    monkeypatch.setattr(Profiler, "at", at)
    with pytest.warns(ConvergenceWarning, match="is NaN: no maximum") as caught:
        table, test = fit.variance_components(), fit.test_frailty("centre")
        effects, text = fit.random_effects("centre"), str(fit.summary())
    assert len({str(warning.message) for warning in caught}) == 6
    assert table["lower"].isna().all() and np.isfinite(table["upper"][:2]).all()
    assert np.isnan(test.pvalue) and effects["lower"].isna().all() and "lacks a limit" in text


def test_a_lost_correction_for_few_groups_is_flagged(monkeypatch):
    def fail(*_):
        raise FloatingPointError

    monkeypatch.setattr("lpsfrailty._frailty.normal.average._with_raised", fail)
    with pytest.warns(ConvergenceWarning, match="take the variances as known"):
        assert np.isinf(lpsfrail(SLOPE, with_outlier(2, 0)).df_params["z"])
