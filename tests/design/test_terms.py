"""Terms on the lung data. The figures are those of R's coxph, in survival 3.5-3."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataWarning, FormulaError, coxfrail, datasets, lpsfrail
from tests.helpers import assert_same_fit

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung()


def fit(terms, data=LUNG, **options):
    return coxfrail(LEFT + terms, data, **options)


@pytest.mark.parametrize(
    ("terms", "expected", "places"),
    [
        ("I(10 * age %/% 10)", [0.0192], 4),
        ("I(2 * age %% 10)", [-0.0144], 4),
        ("I(wt.loss * sex %in% 2)", [-0.028908], 6),
        ("I(ph.karno/age^2) + I((ph.karno/age)^2)", [47.015, -0.735], 3),
        ("I(ph.karno %in% (c(8,9)*10))", [-0.171855], 6),
        ("wt.loss:cut(age, c(0,60,70,Inf), labels=FALSE)", [0.0018], 4),
        ("ns(age, 3)", [0.158862, 2.001179, 1.250794], 5),
        ("ns(age, knots=c(65,55), Boundary.knots=c(45,75))", [-0.055522, 1.100712, 0.441939], 5),
        ("age:strata(sex)", [0.019064, 0.010711], 6),
        ("age * strata(sex)", [0.019064, -0.008353], 6),
        ("factor(ph.ecog > 0):strata(sex)", [0.505769, 0.654370], 5),
    ],
)
def test_coefficients(terms, expected, places):
    np.testing.assert_allclose(fit(terms).params, expected, rtol=0, atol=10.0**-places)


def test_in_binds_more_tightly_than_a_sum_or_a_product():
    known = LUNG.dropna(subset="ph.ecog")
    assert fit("I(1 - ph.ecog %in% c(0,1))", known).params.iloc[0] == pytest.approx(0.691, abs=5e-4)
    assert len(fit("age * wt.loss %in% factor(sex)").params) == 5
    assert fit("cut(age, c(0, 5:7*10, Inf))").llf == fit("cut(age, [0, 50, 60, 70, Inf])").llf


def test_rows_are_missing_only_where_r_s_answer_is():
    assert fit("age", subset="!(wt.loss %in% c(0))").nobs == 194
    assert coxfrail("Surv(time, status==2 | wt.loss>10) ~ age", LUNG).nobs == 227
    found = fit('interaction(ifelse(wt.loss>5,"hi","lo"), sex)')
    assert found.nobs == 214
    assert [name[-5:-1] for name in found.params.index] == ["lo.1", "hi.2", "lo.2"]


def test_an_interaction_keeps_the_order_of_the_levels():
    names = fit("interaction(factor(sex, levels=c(2, 1)), age > 60, sep='_')").params.index
    assert [name.split("[T.")[1] for name in names] == ["1_False]", "2_True]", "1_True]"]


def test_knots_in_any_order():
    assert fit("bs(age, knots=c(70,50,60))").llf == pytest.approx(-745.164, abs=5e-4)


def test_natural_splines_go_on_straight_as_in_r():
    found = fit("ns(age, 3)")
    basis = [[0.32950196, -0.87082660, 0.54132464], [-1.70105062, 0.63849093, 2.06255969]]
    expected = basis @ found.params.to_numpy()
    np.testing.assert_allclose(found.linear_predictor({"age": [20, 100]}), expected, atol=1e-7)


@pytest.mark.parametrize("knots", ["", ", 5", ", c(75, 45.35, 57, 63, 69)"])
def test_restricted_splines_span_the_natural_ones_with_harrell_s_knots(knots):
    found = fit(f"rcs(age{knots})")
    assert found.llf == pytest.approx(-746.52464, abs=1e-5)
    slope, bend = found.params.iloc[:2]  # below the second knot only these two columns act
    expected = [40 * slope, 55 * slope + bend * (55 - 45.35) ** 3 / (75 - 45.35) ** 2]
    np.testing.assert_allclose(found.linear_predictor({"age": [40, 55]}), expected)


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_covariates_by_strata(fitter):
    data = LUNG.assign(old=LUNG["age"] > 62, women=LUNG["age"] * (LUNG["sex"] == 2))
    found = fitter(LEFT + "age * strata(sex) + frailty(inst)", data)
    assert list(found.params.index) == ["age", "age:strata(sex)[T.2]"]
    assert_same_fit(found, fitter(LEFT + "age + women + strata(sex) + frailty(inst)", data))
    new = {"age": [50, 50], "sex": [2, 1]}
    np.testing.assert_allclose(found.linear_predictor(new), 50 * np.cumsum(found.params)[::-1])
    names = fitter(LEFT + "wt.loss:strata(sex, old)", data).params.index
    assert len(names) == 4 and names[1] == "wt.loss:strata(sex, old)[2, False]"


@pytest.mark.parametrize(
    ("terms", "same_as", "phrase"),
    [
        ("as.numeric(factor(ph.karno))", "ph.karno", "R would take their positions"),
        ("as.integer(factor(ph.karno))", "ph.karno", "R would take their positions"),
        ("relevel(factor(ph.karno %/% 30), ref=2)", None, None),
        ("relevel(factor(pmin(ph.ecog, 2)), ref=2)", None, "a position, and take the level 1"),
        ("as.numeric(factor(sex))", "sex", None),
        ("age:I(sex == 2)", "age:as.numeric(sex == 2)", "factor(I(sex == 2))"),
        ("age:I(sex == 1) + age:I(sex == 2)", "age:factor(sex)", None),
    ],
)
def test_a_reading_that_is_not_r_s_is_warned_of(terms, same_as, phrase):
    if phrase is None:
        found = fit(terms)
    else:
        with pytest.warns(DataWarning) as caught:
            found = fit(terms)
        assert phrase in str(caught[0].message)
    if same_as is None:
        assert not any(name.endswith("[T.2.0]") for name in found.params.index)
    else:
        assert_same_fit(found, fit(same_as))


def test_a_statistic_is_of_the_rows_used():
    used = LUNG.dropna(subset="meal.cal")
    expected = fit(f"I(age > {used['age'].median()}) + meal.cal")
    assert_same_fit(fit("I(age > median(age)) + meal.cal"), expected)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(2 * age % 10)", lambda d: 2 * d["age"] % 10),
        ("I(3 * age // 10)", lambda d: 3 * d["age"] // 10),
        ("I(~(age > 60) & (sex not in [2]))", lambda d: (d["age"] <= 60) & (d["sex"] == 1)),
        ("I(sex in {2,})", lambda d: d["sex"] == 2),
        ("sex.map({1: 0.5, 2: 2})", lambda d: 1.5 * d["sex"]),
        ("age.astype(str).str[:1].astype(int)", lambda d: d["age"] // 10),
        ("age.apply(lambda a: a if a > 60 else 60)", lambda d: d["age"].clip(60)),
        (
            "age.astype(str).apply(lambda s: '7' in s)",
            lambda d: d["age"].astype(str).str.count("7") > 0,
        ),
        ("np.clip(age, *[50] + [70])", lambda d: d["age"].clip(50, 70)),
        ("age.clip(**{'upper': 70})", lambda d: d["age"].clip(upper=70)),
        ("np.where((age > 60) | (sex == 1), 1, 0)", lambda d: (d["age"] > 60) | (d["sex"] == 1)),
    ],
)
def test_python_s_spellings(term, values):
    found = fit(term)
    assert_same_fit(found, fit("x", LUNG.assign(x=values(LUNG))))
    pd.testing.assert_series_equal(found.linear_predictor(LUNG[:3]), found.linear_predictor()[:3])


@pytest.mark.parametrize(
    ("terms", "phrase"),
    [
        ("frailty(inst/sex)", "several levels"),
        ("frailty(inst*sex)", "arithmetic on the labels"),
        ("frailty(inst+sex)", "arithmetic on the labels"),
        ("(1 | (inst - sex))", "arithmetic on the labels"),
        ("(1 + age || inst)", "random slope"),
        ("I(ph.karno %in% ([8, 9] * 10))", "write c(...)"),
        ("I(age:sex)", "for a product write *"),
        ("age:1", "has no term"),
        ("ns(ph.ecog, 6)", "lower df"),
        ("rcs(ph.ecog, 5)", "distinct knots"),
        ("rcs(age, 100000)", "at most 200"),
        ("bs(age, knots=c(10, 60))", "within the range"),
    ],
)
def test_refusals(terms, phrase):
    with pytest.raises(FormulaError) as caught:
        fit(terms)
    assert phrase in str(caught.value)
