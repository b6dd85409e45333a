"""Terms that R, formulaic and lme4 read in different ways. Figures are those of R's coxph."""

import numpy as np
import pytest

from lpsfrailty import DataWarning, FormulaError, coxfrail, cross_validate, datasets, lpsfrail
from tests.helpers import assert_same_fit

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung().dropna(subset=["inst", "ph.ecog"])
LUNG = LUNG.assign(old=1 + (LUNG["age"] > 62), ward=np.resize(["a", "b", "c"], len(LUNG)))


def fit(terms, data=LUNG, **options):
    return coxfrail(LEFT + terms, data, **options)


def test_the_first_argument_of_contr_treatment_is_the_number_of_levels():
    with pytest.warns(DataWarning, match=r"reference is the level 1.*contr.treatment\(base=2\)"):
        found = fit("C(factor(sex), contr.treatment(2))", datasets.load_lung())
    assert found.params.iloc[0] == pytest.approx(-0.531, abs=5e-4)


@pytest.mark.parametrize(
    ("term", "coded"),
    [
        ("C(sex, contr.treatment(base=2))", ["1"]),
        ("C(ward, contr.treatment('b'))", ["a", "c"]),
        ("C(sex - 1, contr.treatment(1))", ["0"]),
        ("C(sex, Treatment(2))", ["1"]),
    ],
)
def test_a_call_that_r_would_refuse_names_the_reference(term, coded):
    assert [name.split("[T.")[1][:-1] for name in fit(term).params.index] == coded


def test_a_number_of_levels_that_a_subset_has_outdated_is_questioned():
    with pytest.warns(DataWarning, match="have only 3 levels"):
        fit("C(k, contr.treatment(4))", LUNG.assign(k=np.resize([1, 2, 3, 4], 226)), subset="k > 1")


@pytest.mark.parametrize("nested", ["inst/sex", "inst/ward", "(inst/sex)/old", "inst/(sex:old)"])
def test_nested_clusters_are_independent_at_the_outer_level(nested):
    with pytest.warns(DataWarning, match="only 18 clusters of inst"):
        found, expected = (fit(f"age + cluster({groups})") for groups in (nested, "inst"))
    np.testing.assert_array_equal(found.bse, expected.bse)


@pytest.mark.parametrize("operator", ["+", "-", "*", "/", "^"])
def test_arithmetic_on_the_labels_of_strata_is_done_with_a_warning(operator):
    with pytest.warns(DataWarning, match=r"arithmetic on the labels.*strata\(sex, old\)"):
        found = fit(f"wt.loss + strata(sex {operator} old)")
    assert_same_fit(found, fit(f"wt.loss + strata(I(sex {operator} old))"))


@pytest.mark.parametrize("groups", ["inst + age", "inst * age", "100 * inst + age"])
def test_arithmetic_on_the_labels_of_clusters_is_warned_of(groups):
    with pytest.warns(DataWarning, match=r"cluster\(interaction\(inst, age\)\)"):
        fit(f"sex + cluster({groups})")


@pytest.mark.parametrize("term", ["strata(sex - 1)", "strata(sex %in% c(1, 3))", "strata(sex / 2)"])
def test_arithmetic_with_a_constant_is_no_cause_for_a_warning(term):
    assert_same_fit(fit(f"age + {term}"), fit("age + strata(sex)"))


def test_b_splines_can_be_cross_validated():
    found = cross_validate(LEFT + "bs(age, 4) + frailty(inst)", LUNG, [365], seed=1)
    assert np.isfinite(found.to_numpy()).all()  # one fold lacks the oldest, and one the youngest


def test_b_splines_warn_far_beyond_their_boundary():
    found = fit("bs(age, 4)")
    with pytest.warns(DataWarning, match="100 lie well outside the boundary knots, 39 and 82"):
        found.linear_predictor({"age": [60, 100]})
    assert np.isfinite(found.linear_predictor({"age": [38, 83]})).all()
    with pytest.raises(FormulaError, match="beyond upper"):
        fit("bs(age, 4, extrapolation='raise')").linear_predictor({"age": 83})


def test_b_splines_do_not_go_beyond_a_boundary_that_is_also_a_knot():
    with pytest.warns(DataWarning, match="Left out"):
        found = fit("bs(pmax(wt.loss, 0) + (wt.loss < -50) * wt.loss, 7)")
    with pytest.raises(FormulaError, match="a knot lies on that boundary"):
        found.linear_predictor({"wt.loss": -60})


def test_a_closed_top_interval_says_so_in_its_name():
    found = fit("cut(age, quantile(age), include.lowest=TRUE, right=FALSE)")
    assert found.params.index[-1].endswith("[T.[69.0, 82.0]]")
    assert "age[T.[69,82]]" in str(found.summary())
    predicted = found.linear_predictor({"age": [70, 82]})
    np.testing.assert_array_equal(predicted, [found.params.iloc[-1]] * 2)


def test_a_backslash_in_a_pattern_is_kept():
    data = LUNG.assign(code=np.where(LUNG["sex"] == 2, "a1", "bb"))
    assert_same_fit(fit(r"code.str.contains('\d')", data), fit("sex"))


@pytest.mark.parametrize(
    ("terms", "phrase"),
    [
        ("(. | inst)", "A dot cannot stand for the slopes"),
        ("(offset(age) | inst)", "cannot be a random slope"),
        ("(age + (1 | sex) | inst)", "not of the form"),
        ("-age * sex", "(nothing) * (sex)"),
    ],
)
def test_terms_without_a_meaning_are_refused(terms, phrase):
    with pytest.raises(FormulaError) as caught:
        lpsfrail(LEFT + terms, LUNG)
    assert phrase in str(caught.value)


def test_a_fourth_argument_of_factor_is_taken_only_where_r_would_ignore_it():
    lung = datasets.load_lung()
    plain = fit("factor(sex, c(2, 1))", lung).params.to_numpy()
    assert fit("factor(sex, c(2, 1), NULL, TRUE)", lung).params.to_numpy() == pytest.approx(plain)
    with pytest.raises(FormulaError, match="exclude is not supported"):
        fit("factor(sex, c(2, 1), NULL, 1)", lung)
