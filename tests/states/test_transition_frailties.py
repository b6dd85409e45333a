"""Fits with a frailty for each transition: independent, correlated or shared."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lpsfrailty import FormulaError, anova, lpsfrail, msfrail, simulate_states
from lpsfrailty._hazard import hazard
from tests.helpers import has_ordered_limits, penalised_llf, shared_data, shared_reference
from tests.states.studies import fit_rows

CAUSES = "Surv(stop, to) ~ z1 + frailty(centre)"
STATES = "Surv(start, stop, to) ~ z1 + frailty(centre)"
DEPENDENCES = ["independent", "correlated", "shared"]
LIMITS = ["estimate", "lower", "upper"]

# A shared frailty that is fitted to independent ones follows one transition, maybe not the first.
pytestmark = pytest.mark.filterwarnings("ignore:The shared frailty's variance is that of")


@cache
def causes(variances=(0.4, 0.6), seed=1):
    names = list("abc")[: len(variances)]
    rows = simulate_states(15, 40, transitions=names, frailty_variance=variances, seed=seed)
    return rows.assign(to=rows["to"].cat.codes)


@cache
def fit_causes(dependence):
    return msfrail(CAUSES, causes(), dependence=dependence)


@cache
def small_centres():
    """Rows of an illness-death model in which nobody falls ill in some centres."""
    rows = simulate_states(60, 4, frailty_variance=0.6, dependence="correlated", seed=2)
    assert rows.query("`from` == 'ill'")["centre"].nunique() < 55
    return rows


@pytest.mark.parametrize("distribution", ["gamma", "positive_stable"])
def test_independent_frailties_equal_the_separate_fits(distribution):
    rows = small_centres()
    fit = fit_rows(STATES, rows, distribution=distribution)
    for name, (origin, end) in fit.transitions[["from", "to"]].iterrows():
        own = rows[rows["from"] == origin].assign(event=lambda each, end=end: each["to"] == end)
        formula = STATES.replace("to)", "event)")
        alone = lpsfrail(formula, own, subject="id", distribution=distribution)
        np.testing.assert_allclose(fit[name].params, alone.params, atol=1e-6)
        np.testing.assert_allclose(fit[name].bse, alone.bse, rtol=1e-4)
        np.testing.assert_allclose(fit[name].frailty_summary(), alone.frailty_summary(), rtol=1e-3)
        np.testing.assert_allclose(fit[name].test_frailty(), alone.test_frailty(), atol=1e-4)
        expected = alone.frailties()
        np.testing.assert_allclose(fit[name].frailties().loc[expected.index], expected, rtol=1e-3)


@pytest.mark.parametrize("dependence", [*DEPENDENCES, None])
@pytest.mark.parametrize("cov_type", ["model", "robust"])
@pytest.mark.filterwarnings("ignore:These data do not settle .power")
def test_batches_without_any_row_of_a_transition_change_nothing(dependence, cov_type, monkeypatch):
    rows = small_centres()
    options = {"dependence": dependence} if dependence else {}
    options |= {"cov_type": cov_type} if cov_type == "robust" else {}
    formula = STATES if dependence else "Surv(start, stop, to) ~ z1"
    likelihood = (fit := fit_rows(formula, rows, **options))._analysis.fit.likelihood
    parameters = fit._analysis.fit.parameters
    monkeypatch.setattr(hazard, "rows_per_batch", lambda *_: 3)
    structures = [each.structure for each in likelihood.hazards]
    in_batches = fit._analysis.fit.specification.likelihood(structures)
    assert any(not len(batch.at_risk.rows) for batch in in_batches.hazards[2].batches)
    found, expected = in_batches.expand(parameters), likelihood.expand(parameters)
    assert found.value == pytest.approx(expected.value)
    np.testing.assert_allclose(found.hessian, expected.hessian, atol=1e-7)
    assert np.isfinite(fit.conf_int()).all(axis=None)


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_the_whole_likelihood_has_its_numerical_derivatives_under_left_truncation(dependence):
    rows = small_centres().assign(entry=lambda each: each["id"] % 3 * 0.2)
    kept = rows.query("start == 0 and stop > entry")["id"]
    rows = rows[rows["id"].isin(kept)].assign(
        start=lambda each: each[["start", "entry"]].max(axis=1)
    )
    fit = fit_rows(STATES, rows, dependence=dependence, left_truncated=True)._analysis.fit
    assert [each.left_truncated for each in fit.submodels] == [True, True, False]
    direction = np.append(np.random.default_rng(0).normal(size=len(fit.parameters) - 1), 0)
    below, here, above = (
        fit.likelihood.expand(fit.parameters + (0.05 + step) * direction)
        for step in (-1e-5, 0, 1e-5)
    )
    assert here.gradient @ direction == pytest.approx((above.value - below.value) / 2e-5, rel=1e-5)
    change = (above.gradient - below.gradient) / 2e-5
    np.testing.assert_allclose(here.hessian @ direction, change, rtol=0.01, atol=0.02)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize(
    ("study", "correlation"),
    [("bladder_causes", 1.0), ("transplant_causes", -1.0), ("simulated_causes", None)],
)
def test_correlated_causes_agree_with_an_independent_quadrature(study, correlation):
    reference = shared_reference("competing", study)
    formula = f"Surv(time, status) ~ {' + '.join(reference['covariates'])} + frailty(center)"
    fit = msfrail(formula, shared_data(study), dependence="correlated")
    table, expected = fit.variance_components(), reference["correlated_quadrature"]
    assert fit.converged and has_ordered_limits(table)
    errors = (table["upper"] - table["lower"]) / 4
    values = [*np.diag(expected["covariance"]), expected["correlation"]]
    np.testing.assert_allclose((table["estimate"] - values) / errors, 0, atol=0.3)
    if correlation:
        assert table.loc["correlation(center[1], center[2])", "estimate"] == correlation


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_three_correlated_transitions_agree_with_glmmtmb():
    expected = shared_reference("multistate", "gastric_states")["correlated_glmmTMB"]
    formula, rows = "Surv(start, stop, to) ~ trt + frailty(center)", shared_data("gastric_states")
    fit = fit_rows(formula, rows, censored="censor", dependence="correlated")
    found = [each.value for each in fit._analysis.fit.frailty.parameters.values()]
    np.testing.assert_allclose(found[:3], np.diag(expected["covariance"]), rtol=0.05)
    correlations = np.array(expected["correlation"])[np.triu_indices(3, 1)]
    np.testing.assert_allclose(found[3:], correlations, atol=0.03)
    assert fit.test_frailty("center[well -> ill]").pvalue < 1e-10


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([(0, 0.5, 0.5), (0.4, 0.4, 0), (0, 0, 0)]))
@pytest.mark.filterwarnings("ignore:The powers are not identified")
def test_results_do_not_depend_on_the_order_of_the_transitions(seed, variances):
    rows = causes(variances, seed)
    reversed_rows = rows.assign(to=(4 - rows["to"]) % 4)
    for dependence in ("shared", "correlated"):
        one, other = (
            msfrail(CAUSES, each, dependence=dependence, distribution="lognormal")
            for each in (rows, reversed_rows)
        )
        assert one.converged and one.llf == pytest.approx(other.llf, abs=1e-3)
        np.testing.assert_allclose(one.params, other.params[::-1], atol=1e-4)
        np.testing.assert_allclose(one.bse, other.bse[::-1], rtol=1e-3)
    first, last = (each.variance_components()[LIMITS] for each in (one, other))
    np.testing.assert_allclose(first, last.iloc[[2, 1, 0, 5, 4, 3]], atol=5e-3, rtol=5e-3)
    assert first[LIMITS[1:]].notna().all(axis=None)


def test_a_profile_limit_is_where_a_fit_with_that_power_loses_the_critical_value():
    options = {"dependence": "shared", "smoothing": 1e9}  # so that no penalty is left to differ
    rows = simulate_states(15, 40, transitions=["a", "b"], dependence="shared", seed=3)
    fit = msfrail(CAUSES, rows, **options)
    for limit in fit.frailty_summary().loc["power[b]", ["lower", "upper"]]:
        held = msfrail(CAUSES, rows, power=limit, **options)
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.02)


def test_the_tests_of_no_frailty_and_of_no_correlation_compare_likelihoods():
    rows, stiff = causes(), {"smoothing": 1e9}
    none = msfrail("Surv(stop, to) ~ z1", rows, **stiff)
    independent, correlated, shared = fits = [
        msfrail(CAUSES, rows, dependence=each, distribution="lognormal", **stiff)
        for each in DEPENDENCES
    ]
    tails = [[0.5, 0.25, 0], [0, 0.5, 0.5], [0, 1, 0]]
    for fit, weights in zip(fits, tails, strict=True):
        statistic, pvalue = fit.test_frailty()
        assert statistic == pytest.approx(2 * (penalised_llf(fit) - penalised_llf(none)), abs=0.01)
        assert pvalue / (stats.chi2.sf(statistic, [1, 2, 3]) @ weights) == pytest.approx(1)
    correlation = correlated._analysis.fit.frailty.parameters["correlation(centre[1], centre[2])"]
    statistic, pvalue = correlation.test()
    assert statistic == pytest.approx(2 * (correlated.llf - independent.llf), abs=0.01)
    assert anova(independent, correlated)["pvalue"].iloc[-1] == pytest.approx(pvalue, rel=0.02)
    assert anova(none, shared)["df"].iloc[-1] == 2


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_weights_count_identical_subjects_with_their_own_frailties(dependence):
    options = {"transitions": ["a -> b", "b -> a"], "scale": 1.0, "dependence": "correlated"}
    rows = simulate_states(60, 1, frailty_variance=0.5, seed=4, **options)
    rows["copies"] = 1 + rows["id"] % 2
    again = rows.query("copies == 2").eval("id = id + 1000")
    formula = STATES.replace("centre", "id")
    weighted = fit_rows(formula, rows, weights="copies", dependence=dependence)
    repeated = fit_rows(formula, pd.concat([rows, again], ignore_index=True), dependence=dependence)
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-3)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-3)
    tables = (each.variance_components()[LIMITS] for each in (weighted, repeated))
    np.testing.assert_allclose(*tables, atol=2e-3)


def test_many_subjects_with_an_event_or_two_recover_their_frailties():
    options = {"transitions": ["a -> b", "b -> a"], "dependence": "correlated", "correlation": -0.5}
    rows = simulate_states(3000, 1, frailty_variance=np.e - 1, scale=2.0, seed=5, **options)
    fit = fit_rows(STATES.replace("z1", "z1 + z2"), rows, dependence="correlated")
    for parameter, truth in zip(
        fit._analysis.fit.frailty.parameters.values(), (1, 1, -0.5), strict=True
    ):
        assert abs(parameter.value - truth) < 3 * parameter.standard_error < 0.6


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_each_cluster_has_a_frailty_in_each_transition(dependence):
    fit = fit_causes(dependence)
    table = fit.frailties()
    assert table.index.names == ["transition", "centre"] and has_ordered_limits(table)
    events = causes().query("to > 0").groupby(["to", "centre"]).size()
    assert table["n_events"][table["n_events"] > 0].tolist() == events.tolist()
    pd.testing.assert_frame_equal(table.loc["2"], fit["2"].frailties())
    np.testing.assert_allclose(np.exp(fit["2"].random_effects()[LIMITS]), table.loc["2", LIMITS])
    assert fit["2"].plot_frailties().has_data()
    draws = fit.draws(400, seed=1)["frailty"]
    components = fit.variance_components()
    assert np.isfinite(draws).all(axis=None)
    assert draws[components.index].median().between(components["lower"], components["upper"]).all()


def test_correlated_frailties_of_large_centres_are_close_to_independent_ones():
    rows = simulate_states(15, 300, transitions=["a", "b"], seed=6)
    one, other = (
        msfrail(CAUSES, rows, dependence=each, distribution="lognormal") for each in DEPENDENCES[:2]
    )
    found, expected = (each.random_effects("centre[b]")[LIMITS] for each in (other, one))
    np.testing.assert_allclose(found, expected, atol=0.06)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_no_variance_has_a_larger_statistic_than_all_together_with_one_event_to_a_cluster():
    options = {"transitions": ["a", "b"], "frailty_variance": 1.0, "dependence": "correlated"}
    rows = simulate_states(600, 1, seed=1, **options)
    fit = msfrail(CAUSES.replace("z1", "z1 + z2"), rows, dependence="correlated")
    assert fit.test_frailty("centre[a]").statistic <= fit.test_frailty().statistic + 0.01


def test_questions_about_one_frailty_need_a_transition():
    fit = fit_causes("correlated")
    for question in (fit.frailty_summary, fit.plot_frailties, lambda: fit.frailty_variance):
        with pytest.raises(FormulaError, match=r"use fit\[name\]"):
            question()
    log_variance = fit.variance_components().loc["centre[2]", "estimate"]
    assert fit["2"].frailty_variance == pytest.approx(np.expm1(log_variance))


def test_too_many_correlated_transitions_are_refused():
    rows = simulate_states(6, 50, transitions=list("abcdef"), seed=1)
    with pytest.raises(FormulaError, match="at most 5 transitions"):
        msfrail(CAUSES, rows, dependence="correlated")
