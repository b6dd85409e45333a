"""Profile limits of coefficients, against R and against refits with an offset."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from lpsfrailty import (
    ConvergenceWarning,
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    datasets,
    hazard_ratio_table,
    jointfrail,
    lpsfrail,
    pool,
    simulate,
    simulate_joint,
)
from tests.helpers import CGD, ROOT, shared_data, shared_reference

pytestmark = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
FROM_R = json.loads((ROOT / "tests" / "reference" / "priors.json").read_text())
ENGINES = pytest.mark.parametrize("engine", [lpsfrail, coxfrail])
CUTOFF = stats.chi2.isf(0.05, 1)


def with_empty_levels():
    """Return clusters in which the levels m and n of g have no events."""
    data = simulate(60, 5, censoring=0.4, seed=3).eval("centre = id // 5")
    data["g"] = np.where(np.arange(len(data)) % 2, "b", "c")
    exposed = data.index[(data["status"] == 0) & (data["time"] > data["time"].quantile(0.2))]
    data.loc[exposed[:12], "g"], data.loc[exposed[12:16], "g"] = "n", "m"
    return data.assign(n=(data["g"] == "n") * 1.0)


def separated(engine, formula, data, **options):
    with pytest.warns(ConvergenceWarning, match="No finite estimate"):
        return engine(formula, data, **options)


def test_a_cox_fit_has_the_limits_of_r():
    data = datasets.load_lung().dropna(subset=["inst", "ph.ecog"])
    fit = coxfrail("Surv(time, status) ~ age + sex + ph.ecog", data)
    limits = np.transpose([FROM_R["profile_lower"], FROM_R["profile_upper"]])
    np.testing.assert_allclose(fit.conf_int(method="profile"), limits, atol=1e-6)
    table = fit.hazard_ratios(method="profile")
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(limits), rtol=1e-6)
    np.testing.assert_allclose(stats.chi2.isf(table["pvalue"], 1), FROM_R["likelihood_ratio"], 1e-5)


def test_the_separated_grade_has_one_limit():
    expected = shared_reference("priors", "breast_separated")["flat"]
    data, formula = shared_data("breast_separated"), "Surv(TIME, CENS) ~ T + N + G + CD"
    for engine, tolerance in ((coxfrail, 1e-5), (lpsfrail, 0.03)):
        fit = separated(engine, formula, data)
        limits = [expected["G_profile_lower"], np.inf]
        assert fit.conf_int().loc["G"].tolist() == pytest.approx(limits, rel=tolerance)
        statistic = stats.chi2.isf(fit.pvalues["G"], 1)
        assert statistic == pytest.approx(expected["G_likelihood_ratio"], rel=tolerance)


@pytest.mark.parametrize(
    ("engine", "more", "options"),
    [
        (coxfrail, "frailty(id)", {}),
        (lpsfrail, "frailty(id)", {"smoothing": 100}),
        (lpsfrail, "frailty(id) + (1 | centre)", {"smoothing": 100}),
    ],
)
def test_a_refit_at_a_limit_has_the_critical_deviance(engine, more, options):
    data, formula = with_empty_levels(), f"Surv(time, status) ~ z2 + n + {more}"
    fit = separated(engine, formula, data, **options)
    limits = fit.conf_int(method="profile")
    assert limits.loc["n", 0] == -np.inf
    for name, side in (("z2", 0), ("z2", 1), ("n", 1)):
        offset = f" offset({limits.loc[name, side]} * {name}) "
        held = engine(formula.replace(f" {name} ", offset), data, **options)
        assert anova(held, fit)["statistic"].iloc[1] == pytest.approx(CUTOFF, abs=5e-3)


def test_a_joint_fit_is_profiled_as_a_whole():
    data, options = simulate_joint(150, seed=1), {"smoothing": 100}
    formula = "Surv(start, stop, event) ~ z1 + frailty(id)"
    fit = jointfrail(formula, data, terminal="death ~ z1", **options)
    upper = fit.conf_int(method="profile").loc[("terminal", "z1"), 1]
    held = jointfrail(formula, data, terminal=f"death ~ offset({upper} * z1)", **options)
    assert anova(held, fit)["statistic"].iloc[1] == pytest.approx(CUTOFF, abs=5e-3)


@ENGINES
def test_a_profile_includes_the_prior(engine, cgd):
    fit = engine(CGD, cgd, prior={"treat": (0.5, 0.01)})
    np.testing.assert_allclose(fit.conf_int(method="profile")[:1], fit.conf_int()[:1], atol=1e-4)


@ENGINES
def test_every_table_has_the_one_sided_limit(engine):
    fit = separated(engine, "Surv(time, status) ~ z2 + g", with_empty_levels())
    row = fit.hazard_ratios(method="profile").loc["g[T.n]"]
    pd.testing.assert_series_equal(fit.hazard_ratios().loc["g[T.n]"], row)
    np.testing.assert_allclose(fit.contrast("g").loc["n"], row, rtol=1e-6)
    np.testing.assert_allclose(np.exp(fit.conf_int().loc["g[T.n]"]), [0, row["upper"]])
    assert fit.pvalues["g[T.n]"] == row["pvalue"] < 0.05
    assert fit.conf_int(method="wald").loc["g[T.n]", 1] > 100
    cell = f"0.00 (0.00 to {row['upper']:.2f})"
    assert cell in hazard_ratio_table(fit).table.loc["  n"].tolist()
    assert cell in [text.get_text() for text in fit.plot_hazard_ratios().texts]
    (line,) = (line for line in str(fit.summary()).splitlines() if line.startswith("g[T.n]"))
    assert line.split()[1:6] == ["-inf", "0", "0", f"{row['upper']:.3f}", f"{row['pvalue']:.3f}"]


@pytest.mark.parametrize(("engine", "more"), [(lpsfrail, "+ frailty(id)"), (coxfrail, "")])
def test_contrasts_do_not_depend_on_the_reference_level(engine, more):
    data, formula = with_empty_levels(), "Surv(time, status) ~ z2 + {}" + more
    fits = (separated(engine, formula.format(g), data) for g in ("g", "relevel(g, 'n')"))
    first, second = (fit.contrast("g", list("bcmn"), pairwise=True).iloc[:, 1:] for fit in fits)
    np.testing.assert_allclose(first, second, atol=1e-3)
    np.testing.assert_allclose(first.loc["n", "m"], [0, np.inf, 1], atol=1e-3)


@ENGINES
def test_an_empty_level_expects_half_the_cutoff_at_its_limit(engine):
    """With no events its deviance is twice its expected events, as for a Poisson count of 0."""
    data = with_empty_levels()
    fit = separated(engine, "Surv(time, status) ~ n", data)
    times = np.sort(data.loc[data["n"] == 1, "time"])
    lowest = fit.standardize("n", times, levels=[1])["lower"]
    assert -np.log(lowest).sum() == pytest.approx(CUTOFF / 2, rel=0.02)


def test_a_large_sample_keeps_its_empty_levels_apart():
    data = with_empty_levels()
    fit = separated(lpsfrail, "Surv(time, status) ~ z2 + g", data)
    small, large = (
        fit.standardize("z2", 40, levels=[0], newdata=rows)
        for rows in (data, pd.concat([data] * 15, ignore_index=True))
    )
    pd.testing.assert_frame_equal(small, large, rtol=1e-6)


@ENGINES
def test_robust_errors_have_no_profile(engine):
    fit = separated(engine, "Surv(time, status) ~ n + cluster(id)", with_empty_levels())
    with pytest.raises(FormulaError, match="no robust version"):
        fit.conf_int(method="profile")
    np.testing.assert_array_equal(fit.hazard_ratios().iloc[0, 1:], [0, np.inf, np.nan])
    assert "no robust limits or test" in " ".join(str(fit.summary()).split())


def test_pools_and_unknown_methods_are_refused(cgd_fit):
    with pytest.raises(FormulaError, match="no profile"):
        pool([cgd_fit, cgd_fit]).hazard_ratios(method="profile")
    with pytest.raises(ValueError, match="Choose one of 'auto', 'wald', 'profile'"):
        cgd_fit.conf_int(method="exact")


def test_few_clusters_are_warned_of():
    data = simulate(6, 50, seed=1).eval("arm = id % 2")
    fit = lpsfrail("Surv(time, status) ~ z2 + arm + frailty(id)", data)
    with pytest.warns(DataWarning, match="profile limits of 'arm' are probably too narrow"):
        fit.conf_int(method="profile")


def exact_profile(x, status, sd=np.inf):
    """Return the deviance of one coefficient, for rows in order of time, and where it is least."""

    def minus_log_posterior(value):
        risk_sets = np.logaddexp.accumulate(value * x[::-1])[::-1]
        return (risk_sets - value * x) @ status + (value / sd) ** 2 / 2

    mode = optimize.minimize_scalar(minus_log_posterior, bounds=(0, 1e4), method="bounded")
    return lambda value: 2 * (minus_log_posterior(value) - mode.fun), mode.x


@pytest.mark.parametrize("sd", [2.5, 10, 100, 1000])
def test_a_coefficient_that_only_the_prior_bounds_is_profiled(sd):
    x = np.arange(60) % 3 > 0
    data = pd.DataFrame({"time": np.arange(1.0, 61), "status": x * 1, "x": x * 1.0})
    deviance, mode = exact_profile(data["x"].to_numpy(), x, sd)
    expected = [
        optimize.brentq(lambda value: deviance(value) - CUTOFF, mode, end)
        for end in (0, 3 * sd + 9)
    ]
    for engine, tolerance in ((coxfrail, 0.03 if sd > 100 else 0.002), (lpsfrail, 0.05)):
        fit = engine("Surv(time, status) ~ x", data, prior={"x": (0, sd)})
        np.testing.assert_allclose(fit.conf_int().loc["x"], expected, rtol=tolerance)
        if engine is coxfrail:
            assert fit.pvalues["x"] == pytest.approx(stats.chi2.sf(deviance(0), 1), rel=0.01)
        if fit.params["x"] < 10:  # a larger one is reported as infinite
            assert "Only the prior bounds x" in " ".join(str(fit.summary()).split())


@ENGINES
def test_a_vague_prior_keeps_the_limits_of_the_flat_one(engine):
    data, formula = with_empty_levels(), "Surv(time, status) ~ g + frailty(id)"
    flat, vague = separated(engine, formula, data), engine(formula, data, prior={"g": (0, 100)})
    np.testing.assert_allclose(vague.conf_int().iloc[:, 1], flat.conf_int().iloc[:, 1], atol=0.02)
    times = [data["time"].median()]
    with pytest.warns(DataWarning, match="runs to infinity"):
        expected = flat.standardize("g", times)
    np.testing.assert_allclose(vague.standardize("g", times)["lower"], expected["lower"], atol=0.01)
    assert vague.pvalues["g[T.c]"] == pytest.approx(vague.t_test("g[T.c] = 0").pvalue)


def test_draws_and_pools_warn_where_only_the_prior_bounds():
    data = with_empty_levels()
    fits = [
        lpsfrail("Surv(time, status) ~ n", d, prior="weak")
        for d in (data, data.eval("time = 2 * time"))
    ]
    with pytest.warns(DataWarning, match="Only the prior bounds 'n'.* reach too far"):
        fits[0].draws(5, seed=1)
    with pytest.warns(DataWarning, match="Only the prior bounds"):
        pool(fits)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("n", "events", "seed"), [(8, 8, 0), (40, 2, 2), (100, 2, 4), (30, 30, 1)])
def test_a_covariate_that_orders_the_events_has_one_limit(n, events, seed, sign):
    x, status = -np.sort(np.random.default_rng(seed).normal(size=n)), np.arange(n) < events
    data = pd.DataFrame({"time": np.arange(1.0, n + 1), "status": status, "x": sign * x})
    deviance, _ = exact_profile(x, status)
    limit = optimize.brentq(lambda value: deviance(value) - CUTOFF, 0, 1e4)
    fit = separated(coxfrail, "Surv(time, status) ~ x", data)
    np.testing.assert_allclose(np.sort(sign * fit.conf_int().loc["x"]), [limit, np.inf], rtol=0.01)


def test_an_empty_reference_level_shows_as_infinite():
    fit = separated(lpsfrail, "Surv(time, status) ~ I(1 - n)", with_empty_levels())
    with pytest.warns(DataWarning):
        ratio = fit.marginal_hazard_ratio("n", times=[0.5], levels=[1, 0])
        printed = str(fit.compare_cox())
    assert ratio["upper"].item() == np.inf
    rows = [line for line in printed.splitlines() if line.startswith("I(1 - n)")]
    assert [row.count("inf") for row in rows] == [4, 4]
