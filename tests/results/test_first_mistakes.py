"""The mistakes of a newcomer, or of someone who comes from R, are answered with what to write."""

import inspect

import numpy as np
import pytest

import lpsfrailty
from lpsfrailty import DataWarning, anova, coxfrail, jointfrail, lpsfrail, msfrail, simulate

DATA = simulate(8, 30, seed=1).assign(start=0.0, death=0, z3=np.arange(240) % 3)
PLAIN = "Surv(time, status) ~ z1"
ROWS = "Surv(start, time, status) ~ z1 + frailty(id)"
ADVICE = {
    "write status == 1": lambda: lpsfrail("Surv(time, status=1) ~ z1", DATA),
    "are 'z1'. The model also needs 'z3'": lambda: lpsfrail(f"{PLAIN} + z2 + z3", DATA).predict(
        {"z1": 1}
    ),
    "write (0 + x | g)": lambda: lpsfrail(f"{PLAIN} + (z1 | id) + frailty(id)", DATA),
    "terminal='death ~ ...'": lambda: lpsfrail(f"{PLAIN} + terminal(death)", DATA),
    "timescale='gap'": lambda: jointfrail(f"{PLAIN} + frailty(id)", DATA, terminal="death ~ 1"),
    "terminal='death ~ 1'": lambda: jointfrail(ROWS, DATA, terminal="death"),
    "Compare a simpler fit": lambda: lpsfrail(f"{PLAIN} + (z1 | id)", DATA).compare_cox(),
    "coxfrail() takes ties=": lambda: lpsfrail(PLAIN, DATA, ties="efron"),
    "subject=": lambda: msfrail(PLAIN, DATA, id="id"),
    "cov_type='robust'": lambda: coxfrail(PLAIN, DATA, robust=True),
    "write cluster(id)": lambda: jointfrail(ROWS, DATA, terminal="death ~ 1", cluster="id"),
    "beta=[-0.36]": lambda: simulate(5, 5, beta=np.log(0.7)),
    "write 'lognormal'": lambda: msfrail(PLAIN, DATA, distribution="gaussian"),
    "write 'probability'": lambda: msfrail("Surv(time, z3) ~ z1", DATA).predict(
        {"z1": [1]}, 50, kind="risk"
    ),
}


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("advice", ADVICE)
def test_an_error_says_what_to_write(advice):
    with pytest.raises((TypeError, ValueError)) as raised:
        ADVICE[advice]()
    assert advice in str(raised.value)


@pytest.mark.parametrize("term", ["frailty(id)", "(1 + z1 || id)"])
def test_strata_that_absorb_a_random_intercept_are_warned_of(term):
    with pytest.warns(DataWarning, match="baselines absorb"):
        lpsfrail(f"{PLAIN} + strata(id) + {term}", DATA)


def test_a_summary_says_which_level_is_taken_to_be_the_subjects():
    formula = "Surv(start, stop, status) ~ treat + (1 | centre/id)"
    summary = lpsfrail(formula, lpsfrailty.datasets.load_cystic_fibrosis()).summary()
    assert "each centre:id group is taken to be one subject" in str(summary)


def test_a_level_given_as_alpha_is_warned_of():
    with pytest.warns(DataWarning, match="gives 5% intervals.*pass alpha=0.05"):
        coxfrail(PLAIN, DATA).hazard_ratios(alpha=0.95)


def test_anova_says_why_a_gamma_frailty_is_not_nested_in_a_random_slope():
    small, large = f"{PLAIN} + z2 + frailty(id)", lpsfrail(f"{PLAIN} + z2 + (1 + z1 | id)", DATA)
    with pytest.warns(DataWarning, match="Refit with distribution='lognormal'"):
        anova(lpsfrail(small, DATA), large)
    assert anova(lpsfrail(small, DATA, distribution="lognormal"), large)["pvalue"][1] > 0


def test_a_fixed_follow_up_censors_the_survivors():
    data = simulate(
        1, 20_000, beta=[], frailty_variance=0, censoring=0, shape=1, scale=1, follow_up=0.5, seed=1
    )
    assert (data.loc[data["status"] == 0, "time"] == 0.5).all()
    assert data["status"].mean() == pytest.approx(1 - np.exp(-0.5), abs=0.01)


def test_power_is_at_the_level_asked_for():
    options = {"beta": [0.3], "n_replicates": 4, "seed": 1}
    strict = lpsfrailty.simulation_study(10, 10, **options, alpha=1e-30)
    assert not strict["power"].any()


def test_help_shows_the_names_of_types_and_not_their_expansions():
    results = lpsfrailty.LPSFrailtyResults, lpsfrailty.MultiStateResults, lpsfrailty.PooledResults
    for owner in (lpsfrailty, lpsfrailty.LPSFrailty, *results):
        for name, function in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith("_"):
                assert "numpy._typing" not in str(inspect.signature(function)), name
