"""Any formula and any small data set give a finite fit or one of the package's own errors."""

import io
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lpsfrailty as lps
from tests.helpers import DISTRIBUTIONS, assert_same_fit

EFFORT = int(os.environ.get("LPSFRAILTY_FUZZ", 1))
"""A multiple of the usual number of examples, for a longer search."""
DATA = lps.simulate(12, 4, seed=1).assign(g=np.resize(["a", "b", "c"], 48), start=1.0)
DATA["x.y"] = DATA["z2"].where(DATA["id"] > 1) ** 2
fitters = st.sampled_from([lps.lpsfrail, lps.coxfrail])


def fits_or_refuses(fitter, formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lps.DataWarning)
        warnings.simplefilter("ignore", lps.ConvergenceWarning)
        try:
            fit = fitter(formula, data, **options)
        except (lps.FormulaError, lps.DataError) as error:
            assert len(str(error)) > 20
            return
        assert np.isfinite([*fit.params, *fit.bse, fit.llf]).all()
        assert "Converged" in str(fit.summary())


NAMES = [
    "z1",
    "z2",
    "g",
    "id",
    "time",
    "status",
    "x.y",
    "`x.y`",
    "nope",
    ".",
    "0",
    "1",
    "2",
    "'a'",
    "TRUE",
]
CALLS = "I C log factor relevel bs poly center scale c cut ifelse is.na ns rcs interaction mean"
CALLS += " frailty strata offset pspline tvc cluster Surv"
OPERATORS = ["+", "-", "*", ":", "/", "^", "|", "&", "==", ">", " %in% ", "%%", "||", ",", "=", " "]
expressions = st.recursive(
    st.sampled_from(NAMES),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map("".join),
        st.tuples(st.sampled_from([*CALLS.split(), "", "!"]), inner).map(
            lambda p: f"{p[0]}({p[1]})"
        ),
    ),
    max_leaves=5,
)


@settings(max_examples=150 * EFFORT)
@given(
    fitters,
    st.one_of(st.just("time, status"), st.just("start, time, status"), expressions),
    expressions,
)
def test_generated_formulas(fitter, response, terms):
    fits_or_refuses(fitter, f"Surv({response}) ~ {terms}", DATA)


@settings(max_examples=300 * EFFORT)
@given(
    st.lists(st.sampled_from([*NAMES, *OPERATORS, *"()[]{}`'\"!~$%@\\#\n²é", "I(", "Q(", "Surv("]))
)
def test_jumbled_formulas(pieces):
    fits_or_refuses(lps.coxfrail, "Surv(time, status) ~ " + "".join(pieces), DATA)


rows = st.fixed_dictionaries(
    {
        "time": st.one_of(st.sampled_from([0.0, 1.0, 2.0, 1e-9, 1e9]), st.floats(0, 100)),
        "status": st.sampled_from([0, 1, 1]),
        "x": st.one_of(st.sampled_from([0.0, 1.0, 1e8, np.nan]), st.floats(-3, 3)),
        "g": st.sampled_from(["a", "b", "B"]),
        "id": st.integers(1, 5),
    }
)


@settings(max_examples=30 * EFFORT)
@given(
    st.lists(rows, min_size=1, max_size=14),
    st.sampled_from(
        ["time, status", "time / 2, time + 1, status", "time, time + status, type='interval2'"]
    ),
    st.sampled_from(["1", "x", "x + g", "x + strata(g)"]),
    st.sampled_from([None, *DISTRIBUTIONS[:4]]),
)
def test_awkward_data(records, response, terms, distribution):
    formula, data = f"Surv({response}) ~ {terms} + frailty(id)", pd.DataFrame(records)
    if distribution is None:
        fits_or_refuses(lps.coxfrail, formula, data)
    else:
        fits_or_refuses(lps.lpsfrail, formula, data, distribution=distribution)


SHEET = (
    DATA[["time", "status", "z2", "g", "id"]]
    .round(2)
    .assign(g=DATA["g"].map({"a": "é", "b": "b", "c": "c"}))
)
TEXT = SHEET.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (TEXT.encode("utf-8-sig"), None),
        (TEXT.replace("\n", "\r\n").encode(), None),
        ((TEXT + ",,,,\n\n,,,,\n").encode(), None),
        (SHEET.to_csv(index=False, quoting=1).encode(), None),
        (
            SHEET.assign(status=SHEET["status"] == 1)
            .to_csv(index=False)
            .replace("True", "TRUE")
            .encode(),
            None,
        ),
        (TEXT.replace(",", ";").encode(), "sep=';'"),
        (TEXT.replace(",", "\t").encode(), r"sep='\\t'"),
        (SHEET.to_csv(index=False, decimal=",").encode(), "decimal=','"),
        (TEXT.replace(",", ", ").encode(), "str.strip"),
        (TEXT.upper().encode(), "Did you mean 'TIME'"),
        (("Trial 7,,,,\n" + TEXT).encode(), "skiprows"),
        ((TEXT + TEXT).encode(), "'status'"),
        (TEXT.replace(",b,", ",B ,", 3).encode(), "differ only by case"),
    ],
)
def test_csv_files_as_people_save_them(content, complaint):
    formula, data = "Surv(time, status) ~ z2 + g + frailty(id)", pd.read_csv(io.BytesIO(content))
    if complaint is None:
        assert_same_fit(lps.lpsfrail(formula, data), lps.lpsfrail(formula, SHEET))
    else:
        with pytest.raises((lps.FormulaError, lps.DataError, lps.DataWarning), match=complaint):
            lps.lpsfrail(formula, data)
