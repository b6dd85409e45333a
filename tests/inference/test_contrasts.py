"""Contrasts, against the same model written so that each is a coefficient."""

import numpy as np
import pytest

from lpsfrailty import DataError, DataWarning, FormulaError, coxfrail, datasets, lpsfrail

CGD = datasets.load_cgd()


def fitted(terms, fitter=lpsfrail):
    return fitter(f"Surv(time, status) ~ {terms} + frailty(id)", CGD)


@pytest.fixture(scope="module")
def fit():
    return fitted("treat * sex + age + relevel(hos.cat, 'US:other')")


@pytest.fixture(scope="module")
def smooth():
    return fitted("pspline(age) + tvc(treat)")


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_subgroups_and_units_are_coefficients_of_another_coding(fitter):
    one, other = (
        fitted("treat * sex + age", fitter),
        fitted("sex + sex:treat + I(age / 10)", fitter),
    )
    expected = other.hazard_ratios(0.1)
    found = one.contrast("treat", by="sex", alpha=0.1)
    assert found.index.tolist() == [("male", "interferon"), ("female", "interferon")]
    assert found.columns.tolist() == ["hazard_ratio", "lower", "upper", "pvalue"]
    np.testing.assert_allclose(found, expected.filter(like="treat", axis=0), rtol=1e-3)
    decade = one.contrast("age", [50, 60], alpha=0.1)
    np.testing.assert_allclose(decade, expected.filter(like="age", axis=0), rtol=1e-3)
    at = one.contrast("treat", at={"sex": "female"}, alpha=0.1)
    np.testing.assert_allclose(at.loc["interferon"], found.iloc[1])


def test_levels_start_from_the_models_reference(fit):
    expected = fit.hazard_ratios().filter(like="hos.cat", axis=0)
    np.testing.assert_allclose(fit.contrast("hos.cat"), expected)
    pairs = fit.contrast("hos.cat", pairwise=True)
    test = fit.t_test(
        1.0 * (fit.params.index == expected.index[1]) - (fit.params.index == expected.index[0])
    )
    assert len(pairs) == 6
    np.testing.assert_allclose(
        pairs.loc[("Europe:Amsterdam", "US:NIH")],
        np.hstack([np.exp(test.effect), np.exp(test.conf_int()[0]), test.pvalue]),
    )


def test_a_contrast_goes_through_every_term():
    fit = fitted("age + I(age^2) + offset(age / 100)", coxfrail)
    found = fit.contrast("age", [10, 10, 30])
    assert found.loc[10].tolist()[:3] == [1, 1, 1] and np.isnan(found.loc[10, "pvalue"])
    assert np.log(found.loc[30, "hazard_ratio"]) == pytest.approx(fit.params @ [20, 800] + 0.2)
    basis = fitted("poly(age, 2) + offset(age / 100)", coxfrail)
    np.testing.assert_allclose(basis.contrast("age", [10, 10, 30]), found, rtol=1e-4)


def test_smooth_terms_follow_their_curves(smooth):
    curve = smooth.effect("age", [10, 30])["estimate"]
    found = smooth.contrast("age", [10, 30])["hazard_ratio"]
    assert np.log(found[30]) == pytest.approx(curve[1] - curve[0])
    np.testing.assert_allclose(
        np.log(smooth.contrast("treat", at={"time": [30, 200]}).iloc[:, :3]),
        smooth.effect("treat", [30, 200]).iloc[:, 1:],
    )


def test_a_straight_pspline_has_limits_a_little_wider_than_those_of_a_line():
    lung = datasets.load_lung()
    curve, line = (
        lpsfrail(f"Surv(time, status) ~ {x} + sex", lung) for x in ("pspline(age)", "age")
    )
    assert curve.smooth_terms()["pvalue_shape"].iloc[-1] > 0.2
    found, plain = (
        np.log(fit.contrast("age", [55, 70]).to_numpy()[0, :3]) for fit in (curve, line)
    )
    assert abs(found[0] - plain[0]) < np.ptp(plain) / 4
    assert 1 < np.ptp(found) / np.ptp(plain) < 1.5


@pytest.mark.parametrize(
    ("arguments", "options", "error", "cause"),
    [
        (["treat"], {}, FormulaError, "depends on 'sex'"),
        (["age"], {}, DataError, "many values"),
        (["age", [50]], {}, DataError, "at least two"),
        (["age", [50, np.nan]], {}, DataError, "none missing"),
        (["id", [1, 2]], {}, FormulaError, "not a covariate"),
        (["agee", [1, 2]], {}, DataError, "agee"),
        (["treat", ["placebo", "aspirin"]], {"by": "sex"}, DataError, "aspirin"),
        (["treat"], {"by": "treat"}, DataError, "only one of"),
        (["treat"], {"at": {"sex": "male", "agee": 1}}, DataError, "agee"),
        (["age", range(1000)], {"pairwise": True}, DataError, "fewer values"),
    ],
)
def test_refusals(fit, arguments, options, error, cause):
    with pytest.raises(error, match=cause):
        fit.contrast(*arguments, **options)


def test_what_has_no_single_ratio_is_refused(smooth):
    with pytest.raises(FormulaError, match="changes with time"):
        smooth.contrast("treat")
    with pytest.raises(DataError, match="fitted from 1 to 44"):
        smooth.contrast("age", [10, 90])
    stratified = fitted("age:strata(sex) + strata(sex)", coxfrail)
    np.testing.assert_allclose(
        stratified.contrast("age", [0, 1], by="sex"), stratified.hazard_ratios()
    )
    with pytest.raises(FormulaError, match="strata"):
        stratified.contrast("sex")


@pytest.mark.parametrize("terms", ["treat * hos.cat", "treat * strata(hos.cat)"])
def test_a_subgroup_that_lacks_a_level_has_no_contrast(terms):
    data = CGD[(CGD["hos.cat"] != "US:NIH") | (CGD["treat"] == "placebo")]
    with pytest.warns(DataWarning, match="Left out"):
        fit = coxfrail(f"Surv(time, status) ~ {terms}", data)
    with pytest.warns(DataWarning, match="cannot estimate .*US:NIH"):
        found = fit.contrast("treat", by="hos.cat").droplevel("treat")
    assert found.loc["US:NIH"].isna().all() and found.drop("US:NIH").notna().all(axis=None)
    with pytest.warns(DataWarning, match="Rows 1 need a column that was left out"):
        fit.predict({"treat": ["placebo", "interferon"], "hos.cat": ["US:NIH"] * 2}, 100)
    if "strata" in terms:
        alone = coxfrail("Surv(time, status) ~ treat", data[data["hos.cat"] == "Europe:other"])
        np.testing.assert_allclose(found.loc[["Europe:other"]], alone.hazard_ratios(), rtol=1e-4)


def test_a_covariate_cannot_move_while_one_that_it_fixes_is_held():
    data = CGD.assign(europe=CGD["hos.cat"].str.startswith("Europe") * 1)
    with pytest.warns(DataWarning, match="Left out"):
        fit = coxfrail("Surv(time, status) ~ europe + hos.cat", data)
    with pytest.warns(DataWarning, match="cannot estimate"):
        found = fit.contrast("hos.cat", pairwise=True)
    expected = coxfrail("Surv(time, status) ~ hos.cat", data).contrast("hos.cat", pairwise=True)
    expected[[one[:2] != other[:2] for one, other in expected.index]] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_column_that_only_repeats_others_costs_no_contrast():
    with pytest.warns(DataWarning, match="Left out"):
        twice = fitted("age + pspline(age) + I(2 * age + 1)")
    expected = fitted("pspline(age)").contrast("age", [5, 20])
    np.testing.assert_allclose(twice.contrast("age", [5, 20]), expected)
