"""R's common spellings give R's values, or a message that says what to write."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import FormulaError, coxfrail, datasets
from tests.helpers import assert_same_fit

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung()
LUNG["day"] = pd.Timestamp("1970-01-01") + pd.to_timedelta(LUNG["age"], unit="D")


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("pmin(wt.loss, 10, na.rm=TRUE)", LUNG["wt.loss"].clip(upper=10).fillna(10)),
        ("pmax(wt.loss, 10, na.rm=FALSE)", LUNG["wt.loss"].clip(lower=10)),
        ("round(age / 7, digits=1)", (LUNG["age"] / 7).round(1)),
        ("log(as.numeric(day))", np.log(LUNG["age"])),
        ("I(day + 30 > '1970-04-01')", LUNG["age"] > 60),
        ("as.numeric(day - sex)", LUNG["age"] - LUNG["sex"]),
        (
            "factor(ph.ecog, labels=c('a', 'b', 'c', 'c'))",
            LUNG["ph.ecog"].clip(0, 2).astype("category"),
        ),
        ("I(sex.astype(str) == '1')", LUNG["sex"] == 1),
        ("I(sex.astype('string') %in% c('1'))", LUNG["sex"] == 1),
    ],
)
def test_values(term, values):
    fit = coxfrail(LEFT + term, LUNG)
    assert_same_fit(fit, coxfrail(LEFT + "x", LUNG.assign(x=values)))
    np.testing.assert_allclose(fit.linear_predictor(LUNG[1:4]), fit.linear_predictor().loc[1:3])


@pytest.mark.parametrize(
    ("term", "phrase"),
    [
        ("I(max(age, 60))", "max(x, na.rm=). For the larger value in each row, write pmax()"),
        ("factor(ph.ecog, exclude=3)", "factor(x, levels=, labels=, ordered=)"),
        ("poly(age, ph.karno, degree=2)", "poly(x, degree=, raw=). For two variables"),
        ("poly(age, ph.karno)", "takes one variable"),
        ("sqrt(age, sex)", "do not match sqrt(x)"),
        ("ifelse(age > 60, 1)", "ifelse(test, yes, no)"),
        ("cut(age, c(0, 60, 99), digits=2)", "cut(x, breaks, labels=, include.lowest=, right="),
        ("bs(age, dof=4)", "do not match bs(x, df="),
        ("I(ph.ecog == NA)", "is.na(x)"),
        ("I(np.nan != ph.ecog)", "is.na(x)"),
        ("I(sex.astype(str) == 1)", "text is compared with a number"),
    ],
)
def test_refusals(term, phrase):
    with pytest.raises(FormulaError) as caught:
        coxfrail(LEFT + term, LUNG)
    assert phrase in str(caught.value)
