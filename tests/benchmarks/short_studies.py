"""Simulation studies that are short enough to assert their result, yet too slow for the suite.

python -m pytest tests/benchmarks/short_studies.py
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lpsfrailty import coxfrail, lpsfrail, relationship_matrix, simulate
from lpsfrailty._hazard.structure import COMMON
from tests import shapes
from tests.benchmarks import early_risk, levels_pedigree
from tests.benchmarks.clusters import cluster_study
from tests.benchmarks.smooth_terms import DESIGNS, study
from tests.helpers import shared_data, shared_reference
from tests.scenarios import FORMULA, VARIANCE


def small_sets_of_pairs(variance):
    options = {"frailty_variance": variance, "censoring": 0.6}
    return (lpsfrail(FORMULA, simulate(100, 2, seed=seed, **options)) for seed in range(200))


def test_a_stiff_baseline_does_not_pass_for_heterogeneity():
    rejections = sum(fit.test_frailty().pvalue < 0.05 for fit in small_sets_of_pairs(0))
    assert rejections <= stats.binom(200, 0.05).ppf(0.99)


def test_the_variance_interval_covers_in_small_sets_of_pairs():
    rows = (fit.frailty_summary().loc["variance"] for fit in small_sets_of_pairs(VARIANCE))
    covered = sum(row["lower"] <= VARIANCE <= row["upper"] for row in rows)
    assert covered >= stats.binom(200, 0.95).ppf(0.01)


@pytest.mark.filterwarnings("ignore:The model does not reproduce")
def test_the_ph_test_allows_for_the_frailty():
    samples = [simulate(100, 5, frailty_variance=2, seed=seed) for seed in range(40)]
    ours, naive = (
        [lpsfrail(formula, data).test_ph().loc["z1", "pvalue"] for data in samples]
        for formula in (FORMULA, "Surv(time, status) ~ z1 + z2")
    )
    assert stats.kstest(ours, "uniform").pvalue > 0.01 > stats.kstest(naive, "uniform").pvalue


@pytest.mark.parametrize("design", ["tvc straight 2000", "tvc waning clusters", "pspline J 600"])
def test_bands_hold_at_every_point(design):
    """At a true 92%, fewer than 30 of 40 are covered about once in 5,000 times."""
    _, coverage, width, *_ = study(DESIGNS[design], 40)
    assert coverage.min() >= 0.75
    assert width.max() < 2


def test_a_strong_effect_is_not_taken_for_separation():
    strong = DESIGNS["pspline straight"]._replace(effect=lambda x: x)
    protective = DESIGNS["tvc constant 400"]._replace(effect=lambda t: -2.3 + 0 * t, size=1000)
    assert study(strong, 20)[-1] <= 0.1
    assert study(protective, 20)[-1] <= 0.1


def test_a_small_variance_in_few_clusters_is_covered():
    found = [cluster_study("30x20", seed) for seed in range(30)]
    for name in ("frailties", "curves"):
        assert 0.9 < np.mean([each[name] for each in found]) < 0.99


@pytest.mark.parametrize(
    "study",
    ["shape_0.5", "shape_1.3", "shape_2", "shape_5", "days_0.5", "jump_up", "strata", "joint_gaps"],
)
def test_risk_is_unbiased_at_every_time(study):
    """The mean error over some data sets is within 3.5 of its own standard errors."""
    n_sets = 6
    found = pd.concat(early_risk.STUDIES[study](np.random.default_rng(k)) for k in range(n_sets))
    standard_error = np.log(found["upper"] / found["lower"]) / 3.92
    errors = np.log(found["estimate"] / found["truth"]) / standard_error
    assert errors.groupby(errors.index.to_flat_index()).mean().abs().max() < 3.5 / np.sqrt(n_sets)


def test_smooth_data_keep_a_smooth_baseline():
    fits = [lpsfrail(FORMULA, simulate(100, 4, seed=seed)) for seed in range(40)]
    assert sum(len(fit._fit.submodels[0].structure.curve(COMMON).steps) > 0 for fit in fits) <= 2


@pytest.mark.filterwarnings("ignore:strata.id. has no")
def test_small_strata_do_not_inflate_the_coefficients():
    """Separate baselines would add 0.26; the Cox model has no such bias."""
    samples = (shapes.small_strata(np.random.default_rng(seed), 40, 5) for seed in range(8))
    formula = "Surv(time, status) ~ x + z + strata(id)"
    gaps = [lpsfrail(formula, d).params["x"] - coxfrail(formula, d).params["x"] for d in samples]
    assert abs(np.mean(gaps)) < 3 * np.std(gaps) / np.sqrt(len(gaps)) < 0.15


def test_a_pedigree_is_nearer_to_the_exact_maximum_than_coxme():
    """With one event in twelve people, coxme's Laplace approximation is no reference."""
    entry, data = shared_reference("multilevel", "minnbreast_kinship"), shared_data("minnbreast")
    related = relationship_matrix(data["id"], data["fatherid"], data["motherid"])
    fit = lpsfrail(
        levels_pedigree.FORMULA, data, subset=levels_pedigree.SUBSET, correlation={"id": related}
    )
    variances = entry["variances"]["id"], fit._fit.frailty.covariances[0].item()
    theirs, ours = (levels_pedigree.profile(fit, variance, draws=200) for variance in variances)
    assert ours.sampled - theirs.sampled > 1.92
    assert ours.sampled - theirs.sampled == pytest.approx(ours.value - theirs.value, abs=1)
    # At coxme's variance, the coefficient is coxme's.
    error = np.abs(theirs.coefficient - entry["coef"]["parous"])
    assert error < 0.35 * entry["se"]["parous"]
