"""Draws from the approximate posterior agree with the limits, and with closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    coxfrail,
    jointfrail,
    lpsfrail,
    pool,
    simulate,
    simulate_joint,
)

TERMS = "Surv(time, status) ~ z1 + z2 + "
DATA = simulate(100, 5, n_centres=12, seed=1)
TIMES = [40, 70]
N = 20_000
LEVELS = [0.025, 0.975]

MODELS = {
    "shared": lambda: lpsfrail(TERMS + "frailty(id)", DATA),
    "few clusters": lambda: lpsfrail(TERMS + "frailty(centre)", DATA[DATA["centre"] < 7]),
    "strata": lambda: lpsfrail("Surv(time, status) ~ z2 + strata(z1) + frailty(id)", DATA),
    "robust": lambda: lpsfrail(TERMS + "cluster(id)", DATA),
    "Cox": lambda: coxfrail(TERMS + "frailty(id)", DATA),
    "nested": lambda: lpsfrail(TERMS + "(1 | centre) + frailty(id)", DATA),
    "slope": lambda: lpsfrail(TERMS + "(1 + z1 || centre)", DATA),
}


@cache
def fitted(model):
    return MODELS[model]()


@cache
def joint():
    data = simulate_joint(200, seed=1)
    return jointfrail("Surv(start, stop, event) ~ z1 + frailty(id)", data, terminal="death ~ z1")


def assert_limits_hold(draws, limits, tolerance=0.005):
    """Check the shares of the draws beyond each limit, whose Monte Carlo error is 0.001."""
    lower, upper = np.asarray(limits).T.reshape(2, *np.shape(draws)[1:])
    beyond = np.mean(draws < lower, axis=0), np.mean(draws > upper, axis=0)
    np.testing.assert_allclose(beyond, 0.025, rtol=0, atol=tolerance)


@pytest.mark.parametrize("model", MODELS)
def test_quantiles_of_the_draws_are_the_limits(model):
    fit, new = fitted(model), DATA[:3]
    draws = fit.draws(N, seed=1)
    assert_limits_hold(draws[fit.params.index].to_numpy(), fit.conf_int())
    # Among few centres, Satterthwaite's t has shorter tails than the mixture that it stands for.
    tolerance = 0.01 if model in ("few clusters", "slope") else 0.005
    for kind in ("survival", "cumulative_hazard" if model == "Cox" else "hazard"):
        curves = fit.predict_draws(new, TIMES, N, seed=1, kind=kind)
        limits = fit.predict(new, TIMES, kind=kind)[["lower", "upper"]]
        assert_limits_hold(curves, limits, tolerance)


@pytest.mark.parametrize("model", ["shared", "nested", "slope"])
def test_a_cluster_s_draws_hold_its_own_limits(model):
    fit, new = fitted(model), pd.concat([DATA[::200], DATA[:1].assign(id=999)])
    curves = fit.predict_draws(new, TIMES, N, seed=1, frailty="cluster")
    limits = fit.predict(new, TIMES, frailty="cluster")[["lower", "upper"]]
    assert_limits_hold(curves, limits, tolerance=0.008)  # those limits rest on three quantiles


def test_rows_of_a_cluster_share_its_gamma_posterior():
    data = simulate(3000, 5, seed=2)
    fit, new = lpsfrail(TERMS + "frailty(id)", data), {"z1": 0, "z2": 0, "id": [1, 1, 2]}
    own, at_one = (
        fit.predict_draws(new, 60, 4000, seed=1, kind="cumulative_hazard", frailty=frailty)[:, :, 0]
        for frailty in ("cluster", "conditional")
    )
    frailty, row = own / at_one, fit.frailties().loc[1]
    shape = 1 / fit.frailty_variance + row["n_events"]
    assert (
        stats.kstest(frailty[:, 0], stats.gamma(shape, scale=row["estimate"] / shape).cdf)[0] < 0.03
    )
    np.testing.assert_allclose(own[:, 0], own[:, 1])
    assert abs(np.corrcoef(frailty[:, 0], frailty[:, 2])[0, 1]) < 0.06


def test_the_variance_is_drawn_as_a_long_chain_has_it(cgd_fit):
    """The figures are those of ``tests.benchmarks.sampling``, whose standard deviation is 0.85."""
    found = cgd_fit.draws(N, seed=1)["id"].quantile([0.5, *LEVELS])
    np.testing.assert_allclose(found, [1.812, 0.670, 3.925], atol=0.85 / 4)


def test_huge_clusters_give_the_inverse_chi_square_of_a_normal_sample():
    data = simulate(10, 2000, distribution="lognormal", seed=3)
    fit = lpsfrail(TERMS + "frailty(id)", data, distribution="lognormal")
    effects = fit.random_effects("id")["estimate"]
    expected = 9 * effects.var() / stats.chi2.isf([0.5, *LEVELS], 9)
    found = fit.draws(N, seed=1)["id"].quantile([0.5, *LEVELS])
    np.testing.assert_allclose(found, expected, rtol=0.12)


def test_a_variance_estimated_at_zero_is_drawn_above_it():
    data = simulate(30, 10, frailty_variance=0, seed=1)
    fit = lpsfrail(TERMS + "frailty(id)", data.assign(id=np.argsort(np.argsort(data["time"])) % 30))
    drawn = fit.draws(seed=1)["id"]
    assert fit.frailty_variance == 0 < drawn.min()
    assert drawn.median() < fit.variance_components()["upper"].iloc[0] < drawn.max()


@pytest.mark.parametrize("model", ["shared", "few clusters", "robust", "Cox"])
def test_one_seed_pairs_the_curves_with_the_coefficients(model):
    fit, new = fitted(model), {"z1": [0, 1], "z2": 0}
    hazards = fit.predict_draws(
        new, 50, 500, seed=7, kind="cumulative_hazard", frailty="conditional"
    )
    log_ratio = np.log(hazards[:, 1, 0] / hazards[:, 0, 0])
    np.testing.assert_allclose(log_ratio, fit.draws(500, seed=7)["z1"], atol=1e-8)


def test_draws_give_a_standardised_difference_its_limits():
    fit, sample = fitted("shared"), DATA[:40]
    arms = [fit.predict_draws(sample.assign(z1=z), 60, N, seed=1).mean(axis=1) for z in (0, 1)]
    limits = fit.standardize("z1", 60, levels=[0, 1], newdata=sample).iloc[1:, -2:]
    assert_limits_hold(arms[1] - arms[0], limits, tolerance=0.008)


@settings(max_examples=15)
@given(st.lists(st.floats(0, 90), min_size=1, max_size=8), st.sampled_from(["shared", "Cox"]))
def test_every_draw_is_a_survival_curve(times, model):
    curves = fitted(model).predict_draws(DATA[:2], times, 200, seed=1)
    assert curves.shape == (200, 2, len(times)) and np.all((curves >= 0) & (curves <= 1))
    assert np.all(np.diff(curves[:, :, np.argsort(times)]) <= 0)


def test_times_with_hardly_any_events_leave_the_other_times_alone(cgd):
    fit = lpsfrail("Surv(time, status) ~ treat + strata(sex) + frailty(id)", cgd)
    new = {"treat": "placebo", "sex": "female"}
    on_grid = fit.predict_draws(new, np.arange(1, 101), N, seed=1)[:, :, -1:]
    assert_limits_hold(on_grid, fit.predict(new, 100)[["lower", "upper"]], tolerance=0.01)


@pytest.mark.parametrize("model", ["shared", "Cox"])
def test_draws_from_each_row_s_own_start(model):
    fit, options = fitted(model), {"start": [30, 50]}
    curves = fit.predict_draws(DATA[:2], [60, 70], N, seed=1, **options)
    assert_limits_hold(curves, fit.predict(DATA[:2], [60, 70], **options)[["lower", "upper"]])


def test_a_joint_fit_draws_both_parts_the_variance_and_the_power():
    fit, new = joint(), {"z1": [0, 1]}
    draws = fit.draws(N, seed=1)
    assert list(draws.columns) == [*fit.params.index, ("frailty", "id"), ("frailty", "power")]
    assert_limits_hold(draws[fit.params.index].to_numpy(), fit.conf_int())
    limits = fit.frailty_summary().loc[["variance", "power"], ["lower", "upper"]]
    assert_limits_hold(draws["frailty"].to_numpy(), limits, tolerance=0.015)
    for kind in ("survival", "expected_events"):
        curves = fit.predict_draws(new, [1, 2], N, seed=1, kind=kind)
        assert_limits_hold(curves, fit.predict(new, [1, 2], kind=kind)[["lower", "upper"]])
    with pytest.raises(FormulaError, match="forecast"):
        fit.predict_draws({"z1": [0], "id": [1]}, 1, seed=1, frailty="cluster")


def test_a_pool_s_draws_hold_the_variance_between_its_fits():
    rng = np.random.default_rng(1)
    noisy = [DATA.assign(z2=DATA["z2"] + k * rng.normal(size=len(DATA))) for k in range(3)]
    fits = [lpsfrail(TERMS + "frailty(id)", data) for data in noisy]
    means, errors = np.transpose([(fit.params["z2"], fit.bse["z2"]) for fit in fits])
    drawn = pool(fits).draws(N, seed=1)["z2"]
    rng = np.random.default_rng(2)  # Rubin's posterior: t between the fits, and normal within them
    between = np.sqrt(4 / 3 * means.var(ddof=1)) * rng.standard_t(2, N)
    expected = means.mean() + between + rng.choice(errors, N) * rng.standard_normal(N)
    assert stats.ks_2samp(drawn, expected).statistic < 0.02
    # Rubin's t, which gives the limits, is close to that posterior only with more imputations.
    pooled, new = pool(fits * 5), {"z1": 0, "z2": [2]}
    curves = pooled.predict_draws(new, [0, 60], N, seed=1)
    limits = pooled.predict(new, 60)[["lower", "upper"]]
    assert np.all(curves[:, 0, 0] == 1)
    assert_limits_hold(curves[:, :, 1:], limits, tolerance=0.008)
    assert pool(fits).predict_draws(DATA[:1], TIMES, 2, seed=1).shape == (2, 1, 2)


def test_a_positive_stable_frailty_gives_kendall_s_tau():
    fit = lpsfrail(TERMS + "frailty(id)", DATA, distribution="positive_stable")
    limits = fit.frailty_summary().loc[["kendall_tau"], ["lower", "upper"]]
    assert_limits_hold(fit.draws(N, seed=1)[["kendall_tau(id)"]].to_numpy(), limits, 0.015)


def test_a_missing_covariate_gives_nan_in_its_row_alone():
    with pytest.warns(DataWarning):
        curves = fitted("shared").predict_draws({"z1": [0, np.nan], "z2": 0}, TIMES, 3, seed=1)
    assert np.isnan(curves[:, 1]).all() and np.isfinite(curves[:, 0]).all()


def test_bad_requests_are_refused():
    fit = fitted("shared")
    with pytest.raises(ValueError, match="n=0"):
        fit.draws(0, seed=1)
    with pytest.raises(ValueError, match="seed='a'"):
        fit.draws(seed="a")
    with pytest.raises(DataError, match="fewer rows"):
        fit.predict_draws(None, np.linspace(1, 80, 300), seed=1)
    with pytest.warns(match="finite"):
        separated = lpsfrail(TERMS + "rare", DATA.assign(rare=1 - DATA["status"]))
    with pytest.raises(DataError, match="prior='weak'"):
        separated.draws(seed=1)
