"""Functions with R's names give R's columns, which functions.R wrote, or refuse the call."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataWarning, FormulaError, coxfrail, hazard_ratio_table

FROM_R = json.loads(Path(__file__).with_name("functions.json").read_text())
DATA, NEW = pd.DataFrame(FROM_R["data"]), pd.DataFrame(FROM_R["new"])

pytestmark = pytest.mark.filterwarnings("ignore:There are very few events")


def fit(term):
    return coxfrail(f"Surv(time, status) ~ {term}", DATA)


def assert_same(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("term", FROM_R["columns"])
def test_columns(term):
    model, expected = fit(term).model, FROM_R["columns"][term]["matrix"]
    assert_same(model.exog, expected)
    assert_same(model.model_spec.get_model_matrix(DATA[:3]), expected[:3])


@pytest.mark.parametrize("term", [k for k, v in FROM_R["columns"].items() if v.get("levels")])
def test_tables_print_r_s_levels(term):
    levels = FROM_R["columns"][term]["levels"]
    first_words = [line.split()[:1] for line in str(hazard_ratio_table(fit(term))).splitlines()]
    assert [words[0] for words in first_words if words and words[0] in levels] == levels


@pytest.mark.parametrize("term", FROM_R["bases"])
def test_bases_go_on_beyond_the_data(term):
    model, expected = fit(term).model, FROM_R["bases"][term]
    assert_same(model.exog, expected["matrix"])
    assert_same(model.model_spec.get_model_matrix(NEW), expected["new"])


@pytest.mark.parametrize("term", FROM_R["ambiguous"])
def test_calls_that_python_reads_otherwise_follow_r_with_a_warning(term):
    with pytest.warns(DataWarning, match="is read as in R"):
        model = fit(term).model
    assert_same(model.exog, FROM_R["ambiguous"][term]["matrix"])


@pytest.mark.parametrize("term", FROM_R["corrected"])
def test_too_few_degrees_of_freedom_are_raised_with_a_warning(term):
    with pytest.warns(DataWarning, match="is too few for degree"):
        model = fit(term).model
    assert_same(model.exog, FROM_R["corrected"][term]["matrix"])


def test_the_caller_s_own_contrasts_come_before_r_s_short_names():
    helmert = np.array([[0, 0], [1, 0], [1, 1]])
    treatment = "drug"  # noqa: F841
    own = coxfrail("Surv(time, status) ~ C(stage, helmert) + C(sex, treatment)", DATA).model.exog
    assert_same(own, np.c_[helmert[DATA["stage"] - 1], DATA["sex"] == 2])


@pytest.mark.filterwarnings("ignore:Left out of the model")
@pytest.mark.parametrize("term", FROM_R["spans"])
def test_a_basis_with_an_intercept_spans_r_s_columns(term):
    ours = np.column_stack([np.ones(len(DATA)), fit(term).model.exog])
    theirs = np.array(FROM_R["spans"][term]["matrix"])
    assert ours.shape == theirs.shape
    assert_same(ours @ np.linalg.lstsq(ours, theirs, rcond=None)[0], theirs)


@pytest.mark.parametrize(
    ("term", "phrase"),
    [
        ("factor(stage, 1:3, 1:3, 2)", "exclude is not supported"),
        ("factor(stage, exclude=NULL)", "do not match factor("),
        ("factor(stage, nmax=3)", "do not match factor("),
        ("C(factor(f), contr.poly, 1)", "is how.many"),
        ("C(factor(f), 'contr.summ')", "not among the contrasts"),
        ("round(z, c(1, 2))", "a value for each row"),
        ("C(factor(f), contr.poly, how.many=1)", "only all 2 of them"),
        ("C(factor(f), contr.sum, base=2)", "only with contr.treatment"),
        ("C(factor(f), contr.treatment(4))", "do not fit the 3 levels 'a', 'b', 'c'"),
        ("C(factor(f), contr.sum(2))", "do not fit the 3 levels"),
        ("C(factor(f), contr.treatment(3, base=4))", "from 1 to 3"),
        ("C(factor(f), contr.treatment(3, contrasts=FALSE))", "needs a reference"),
        ("C(factor(f), contr.helmert(3, FALSE))", "needs a reference"),
        ("C(factor(f), contr.treatment(3, ref=2))", "takes n, base"),
        ("C(factor(f), c(1, 0, -1))", "cannot be coded"),
        ("cut(x, 3)", "give the breaks themselves"),
        ("cut(x, c(0, 60, 99), NULL, 4)", "include.lowest must be TRUE or FALSE"),
        ("I(x - mean(x, z))", "second argument of mean() is trim"),
        ("I(x - sd(x, z))", "na.rm must be TRUE or FALSE"),
        ("I(x - quantile(x, 0.25, 0.75))", "na.rm must be TRUE or FALSE"),
        ("I(x - quantile(x, 0.3, type=3))", "type must be one of"),
        ("I(x - min(x, z))", "write pmin()"),
        ("bs(x, df=5, knots=60)", "both"),
        ("poly(x, 2, simple=TRUE)", "do not match poly("),
        ("strata(f, na.group=TRUE)", "'na.group' is not supported"),
        ("pspline(x, 4)", "takes one argument"),
        ("frailty(stage, by=sex)", "one variance for all clusters"),
    ],
)
def test_other_arguments_are_refused(term, phrase):
    with pytest.raises(FormulaError) as caught:
        fit(term)
    assert phrase in str(caught.value)
