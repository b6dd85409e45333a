"""What the results classes of all the models have in common."""

import copy
import gc
import inspect
import pickle
import pydoc
import weakref

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    CoxFrailtyResults,
    FormulaError,
    JointFrailtyResults,
    LPSFrailtyResults,
    PooledResults,
    anova,
    coxfrail,
    datasets,
    jointfrail,
    lpsfrail,
    pool,
)

COUNTING = "Surv(start, stop, recurrence) ~ number + frailty(id)"
KINDS = ["lps", "cox", "joint", "part", "pooled", "pooled joint", "pooled part"]
PUBLIC = LPSFrailtyResults, CoxFrailtyResults, JointFrailtyResults, PooledResults
NAMES = sorted({name for kind in PUBLIC for name in dir(kind) if not name.startswith("_")})


@pytest.fixture(scope="module")
def imputed():
    bladder = datasets.load_bladder()
    return [bladder, bladder.assign(number=bladder["number"].clip(upper=6))]


@pytest.fixture(scope="module")
def joint_fits(imputed):
    return [jointfrail(COUNTING, data, terminal="death ~ number", power=1) for data in imputed]


@pytest.fixture(scope="module")
def fits(imputed, joint_fits):
    single = [lpsfrail(COUNTING, data) for data in imputed]
    pooled_joint = pool(joint_fits)
    results = [single[0], coxfrail(COUNTING, imputed[0]), joint_fits[0], joint_fits[0].terminal]
    results += [pool(single), pooled_joint, pooled_joint.terminal]
    return dict(zip(KINDS, results, strict=True))


@pytest.mark.parametrize("kind", KINDS)
def test_every_name_is_offered_or_refused_with_a_reason(fits, kind):
    fit = fits[kind]
    for name in NAMES:
        assert hasattr(fit, name) == hasattr(type(fit), name) == (name in dir(fit))
        if not hasattr(fit, name):
            with pytest.raises(FormulaError, match=name):
                getattr(fit, name)


@pytest.mark.parametrize("kind", KINDS)
def test_copies_and_pickles_keep_their_class_and_answers(fits, kind):
    fit = fits[kind]
    for other in (copy.copy(fit), copy.deepcopy(fit), pickle.loads(pickle.dumps(fit))):
        assert type(other) is type(fit) and repr(other) == repr(fit)
        pd.testing.assert_frame_equal(other.hazard_ratios(), fit.hazard_ratios())


def test_help_shows_what_a_class_has():
    text = pydoc.plain(pydoc.render_doc(CoxFrailtyResults))
    assert "hazard_ratios(self" in text and "smooth_terms(self" not in text
    for kind in PUBLIC:
        members = [member for name, member in inspect.getmembers(kind) if name in NAMES]
        assert all(member.__doc__ for member in members)


@pytest.mark.parametrize("kind", ["joint", "pooled joint"])
def test_a_joint_model_lists_both_parts(fits, kind):
    fit = fits[kind]
    for part in ("recurrent", "terminal"):
        for name in ("params", "bse", "tvalues", "pvalues", "df_params"):
            pd.testing.assert_series_equal(
                getattr(fit, name)[part], getattr(getattr(fit, part), name)
            )
        pd.testing.assert_frame_equal(fit.conf_int(0.1).loc[part], getattr(fit, part).conf_int(0.1))


def test_a_pool_of_parts_is_a_part_of_the_pool(fits, joint_fits):
    pooled = pool(fit.terminal for fit in joint_fits)
    pd.testing.assert_frame_equal(pooled.hazard_ratios(), fits["pooled part"].hazard_ratios())
    for unlike in ([joint_fits[0].terminal, joint_fits[1].recurrent], [pooled, pooled]):
        with pytest.raises(ValueError, match="two or more"):
            pool(unlike)


def test_anova_of_joint_fits_is_close_to_the_test_of_the_power(imputed):
    unrelated, free = (
        jointfrail(COUNTING, imputed[0], terminal="death ~ number", power=power)
        for power in (0, None)
    )
    row = anova(unrelated, free).iloc[1]
    assert row["df"] == 1
    assert row["statistic"] == pytest.approx(free.test_power().statistic, abs=0.01)


def test_a_cox_fit_describes_its_one_random_term(fits):
    cox = fits["cox"]
    variance = cox.frailty_summary().loc["variance"]
    assert cox.variance_components().loc["id"].tolist() == [*variance, "gamma"]
    np.testing.assert_allclose(cox.random_effects()["upper"], np.log(cox.frailties()["upper"]))
    first, second = np.random.default_rng(1).gamma(1 / variance["estimate"], size=(2, 200_000))
    median = np.median(np.maximum(first / second, second / first))
    assert cox.median_hazard_ratio().loc["id", "estimate"] == pytest.approx(median, rel=0.02)


@pytest.mark.parametrize("kind", ["lps", "joint"])
def test_both_names_for_the_nonparametric_curve_work(fits, kind):
    fit = fits[kind]
    for plot, name in ((fit.plot_survival, "km"), (fit.plot_expected_events, "nelson_aalen")):
        assert len(plot().lines) == len(plot(observed=True).lines) == 2
        assert len(plot(observed=False).lines) == len(plot(**{name: False}).lines) == 1
        with pytest.raises(ValueError, match="contradicts"):
            plot(observed=True, **{name: False})


def test_dropped_results_are_freed_without_the_garbage_collector(imputed):
    fit = jointfrail(COUNTING, imputed[0], terminal="death ~ number", power=1)
    fit.terminal.summary()
    reference = weakref.ref(fit)
    gc.disable()
    try:
        del fit
        assert reference() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("kind", ["lps", "cox", "joint", "pooled", "pooled joint"])
def test_both_names_for_the_values_to_compare_work(fits, kind):
    fit = fits[kind]
    table = fit.standardize("number", 12, values=[1, 3])
    pd.testing.assert_frame_equal(table, fit.standardize("number", 12, levels=[1, 3]))
    assert table["level"].tolist() == [1, 3]
    with pytest.raises(ValueError, match="only one"):
        fit.standardize("number", 12, values=[1, 3], levels=[1, 3])
