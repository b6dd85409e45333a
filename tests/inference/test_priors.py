"""Normal priors on coefficients, against R's ridge() and against identities."""

import json

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    DataWarning,
    FormulaError,
    anova,
    coxfrail,
    cross_validate,
    datasets,
    hazard_ratio_table,
    jointfrail,
    lpsfrail,
    pool,
    simulate,
)
from tests.helpers import CGD, ROOT, shared_data, shared_reference

FROM_R = json.loads((ROOT / "tests" / "reference" / "priors.json").read_text())
LUNG = "Surv(time, status) ~ age + sex + ph.ecog"
LUNG_PRIOR = {"sex": (-0.2, 0.15), "ph.ecog": (0, 0.1)}
BLADDER = "Surv(start, stop, recurrence) ~ treatment + frailty(id)"
ENGINES = pytest.mark.parametrize("engine", [lpsfrail, coxfrail])


@pytest.fixture(scope="module")
def lung():
    return datasets.load_lung().dropna(subset=["inst", "ph.ecog"])


def test_a_cox_fit_is_that_of_ridge(lung):
    fit = coxfrail(LUNG, lung, prior=LUNG_PRIOR)
    np.testing.assert_allclose(fit.params, FROM_R["mode"], atol=1e-7)
    np.testing.assert_allclose(fit.bse, FROM_R["se"], rtol=1e-6)
    assert fit.llf == pytest.approx(FROM_R["log_likelihood"][0], abs=1e-6)
    information = np.reshape(FROM_R["information"], (3, 3))
    penalised = information + np.diag([0, 0.15**-2, 0.1**-2])
    assert fit.df_model == pytest.approx(np.trace(np.linalg.solve(penalised, information)))


@pytest.mark.parametrize("sd", [1, 2.5])
def test_a_prior_makes_a_separated_coefficient_finite(sd):
    expected = shared_reference("priors", "breast_separated")["normal_prior"][f"sd_{sd}"]
    data, formula = shared_data("breast_separated"), "Surv(TIME, CENS) ~ T + N + G + CD"
    prior = "weak" if sd == 2.5 else dict.fromkeys(expected["mode"], (0, sd))
    for engine, tolerance in ((coxfrail, 1e-5), (lpsfrail, 0.05)):
        fit = engine(formula, data, prior=prior)
        np.testing.assert_allclose(fit.params, pd.Series(expected["mode"]), atol=tolerance)
        np.testing.assert_allclose(fit.bse, pd.Series(expected["se"]), atol=tolerance)


@pytest.mark.parametrize(
    ("engine", "more", "options"),
    [
        (lpsfrail, "frailty(id)", {"smoothing": 100}),
        (lpsfrail, "frailty(id)", {"smoothing": 100, "method": "paper"}),
        (lpsfrail, "frailty(id) + (1 | centre)", {"smoothing": 100}),
        (lpsfrail, "cluster(id)", {"smoothing": 100}),
        (coxfrail, "frailty(id)", {}),
        (coxfrail, "cluster(id)", {}),
    ],
)
def test_a_narrow_prior_is_an_offset_and_a_wide_one_is_flat(engine, more, options):
    data = simulate(60, 5, seed=1).eval("centre = id // 4")
    formula = f"Surv(time, status) ~ z1 + z2 + {more}"
    flat = engine(formula, data, **options)
    wide = engine(formula, data, prior={"z2": (0.4, 1e4)}, **options)
    np.testing.assert_allclose(wide.hazard_ratios(), flat.hazard_ratios(), atol=1e-4)
    if "method" in options:  # the published equations have no offset
        return
    narrow = engine(formula, data, prior={"z2": (0.4, 1e-7)}, **options)
    held = engine(formula.replace("z2", "offset(0.4 * z2)"), data, **options)
    np.testing.assert_allclose(narrow.params, [held.params["z1"], 0.4], atol=1e-4)
    np.testing.assert_allclose(narrow.bse, [held.bse["z1"], 1e-7], rtol=5e-3)
    assert narrow.aic == pytest.approx(held.aic, abs=1e-3)
    curves = (fit.predict(data[:2], [data["time"].median()]) for fit in (narrow, held))
    pd.testing.assert_frame_equal(*curves, atol=1e-3)


@ENGINES
@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_a_large_sample_gives_the_conjugate_posterior(engine, cov_type):
    data, formula = simulate(1000, 4, seed=2), "Surv(time, status) ~ z1"
    flat = engine(formula, data)
    estimate, error = flat.params["z1"], flat.bse["z1"]
    fit = engine(formula, data, prior={"z1": (estimate + 2 * error, error)}, cov_type=cov_type)
    assert fit.params["z1"] == pytest.approx(estimate + error, abs=0.02 * error)
    of_scores = engine(formula, data, cov_type=cov_type).bse["z1"] ** 2
    assert fit.bse["z1"] ** 2 == pytest.approx((of_scores + error**2) / 4, rel=0.02)


@ENGINES
def test_the_weak_prior_is_scaled_to_each_column(engine, cgd):
    formula = "Surv(time, status) ~ treat + age + frailty(id)"
    spelt_out = {"treat": (0, 2.5), "age": (0, 2.5 / (2 * cgd["age"].std()))}
    fits = (engine(formula, cgd, prior=prior).hazard_ratios() for prior in ("weak", spelt_out))
    pd.testing.assert_frame_equal(*fits, rtol=1e-6)


def test_a_coefficient_overrides_its_term(lung):
    formula = "Surv(time, status) ~ factor(ph.ecog)"
    names = coxfrail(formula, lung).params.index
    fit = coxfrail(formula, lung, prior={names[1]: (1, 1e-6), "factor(ph.ecog)": (0.5, 1e-6)})
    np.testing.assert_allclose(fit.params, [0.5, 1, 0.5], atol=1e-8)


def test_a_joint_prior_holds_in_both_parts_or_in_one():
    prior = {"treatment": (0.1, 1e-6), ("terminal", "treatment"): (-0.2, 1e-6)}
    fit = jointfrail(BLADDER, datasets.load_bladder(), terminal="death ~ treatment", prior=prior)
    np.testing.assert_allclose(fit.recurrent.params, 0.1, atol=1e-8)
    np.testing.assert_allclose(fit.terminal.params, -0.2, atol=1e-8)
    assert all(f"mean {mean}, SD 1e-06" in str(fit.summary()) for mean in (0.1, -0.2))


@ENGINES
def test_anova_compares_log_posteriors(engine, lung):
    small = engine("Surv(time, status) ~ age + ph.ecog", lung, prior={"ph.ecog": (0, 0.1)})
    large = engine(LUNG, lung, prior=LUNG_PRIOR)
    statistic = anova(small, large)["statistic"].iloc[1]
    assert statistic == pytest.approx(large.tvalues["sex"] ** 2, rel=0.03)
    assert np.isnan(anova(small, engine(LUNG, lung))["statistic"].iloc[1])


@ENGINES
def test_the_variance_is_profiled_under_the_prior(engine, cgd):
    formula = "Surv(time, status) ~ {} + frailty(id)"
    cgd["treated"] = cgd["treat"].cat.codes
    narrow = engine(formula.format("treated"), cgd, prior={"treated": (0.5, 1e-6)})
    held = engine(formula.format("offset(0.5 * treated)"), cgd)
    np.testing.assert_allclose(narrow.frailty_summary(), held.frailty_summary(), rtol=2e-3)
    assert narrow.test_frailty().statistic == pytest.approx(held.test_frailty().statistic, 1e-3)


def test_cross_validation_keeps_the_prior(cgd):
    cgd["treated"] = cgd["treat"].cat.codes
    options = {"times": [200], "folds": 3, "seed": 1, "model": "coxfrail"}
    formula = "Surv(time, status) ~ {} + frailty(id)"
    narrow = cross_validate(formula.format("treated"), cgd, prior={"treated": (1, 1e-6)}, **options)
    held = cross_validate(formula.format("offset(treated)"), cgd, **options)
    np.testing.assert_allclose(narrow, held, atol=1e-5)


def test_the_cox_comparator_keeps_the_prior(cgd):
    comparison = lpsfrail(CGD, cgd, prior={"treat": (0.5, 1e-6)}).compare_cox()
    assert comparison.cox.params.iloc[0] == pytest.approx(0.5)


def test_a_misfit_names_the_prior_as_a_cause():
    formula, data = "Surv(time, status) ~ z1 + frailty(id)", simulate(300, 4, seed=1)
    with pytest.warns(DataWarning, match="The prior may conflict with the data"):
        lpsfrail(formula, data, prior={"z1": (0, 0.03)})


def test_reports_state_the_prior(cgd):
    fit = lpsfrail(CGD, cgd, prior={"treat": (0, 0.35)})
    table = hazard_ratio_table(fit, labels={"treat": "Arm"})
    for report, name in ((fit.summary(), "treat[T.interferon]"), (table, "Arm (interferon)")):
        stated = f"normal (mean 0, SD 0.35) for {name}; flat for the others"
        assert stated in " ".join(str(report).split())
    assert "rior" not in str(coxfrail(CGD, cgd).summary())


def test_only_fits_with_one_prior_are_pooled(cgd):
    formula = "Surv(time, status) ~ age + frailty(id)"
    imputed = [cgd, cgd.assign(age=cgd["age"].clip(3))]
    weak = [lpsfrail(formula, data, prior="weak") for data in imputed]
    assert "weak" in str(pool(weak).summary())
    with pytest.raises(FormulaError, match="in its prior"):
        pool([weak[0], lpsfrail(formula, imputed[1])])


@ENGINES
@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"traet": (0, 1)}, "'traet', which is not a coefficient.*Did you mean 'treat'"),
        ({"id": (0, 1)}, "not a coefficient"),
        ({0: (0, 1)}, "must be a name"),
        *[({"treat": (0, sd)}, "positive and finite") for sd in (0, -1, np.inf, np.nan)],
        ({"treat": (0, 1e-200)}, "offset"),
        ({"treat": (np.nan, 1)}, "finite mean"),
        ({"treat": (1e4, 1)}, "per unit"),
        *[({"treat": bad}, "a mean and a standard") for bad in (1, (0, 1, 2), ("0", "1"), None)],
        ({"treat": (0, 1), "treat[T.interferon]": (0, 2)}, "two priors"),
        *[(bad, "is not valid") for bad in ("strong", (0, 1), True)],
    ],
)
def test_a_bad_prior_is_refused(engine, prior, message, cgd):
    with pytest.raises(FormulaError, match=message):
        engine(CGD, cgd, prior=prior)


def test_a_smooth_term_takes_no_prior(cgd):
    with pytest.raises(FormulaError, match="smoothing prior of its own"):
        lpsfrail("Surv(time, status) ~ pspline(age)", cgd, prior={"age": (0, 1)})
