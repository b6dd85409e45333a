"""The studies that the tests of ``msfrail`` share, and what R gets for them."""

import json
from functools import cache

import numpy as np

from lpsfrailty import datasets, msfrail
from tests.helpers import ROOT

FROM_R = json.loads((ROOT / "tests" / "reference" / "states.json").read_text())
MGUS = "Surv(time, status) ~ age + sex"
COLON = "Surv(start, stop, to) ~ rx + node4"


@cache
def mgus_fit():
    return msfrail(MGUS, datasets.load_mgus())


def fit_rows(formula, rows, **options):
    """Fit rows that have the columns ``id`` and ``from``."""
    return msfrail(formula, rows, **{"subject": "id", "state": "from"} | options)


@cache
def colon_fit():
    return fit_rows(COLON, datasets.load_colon())


def assert_near(fit, coef, se, within=0.3, se_within=0.05):
    """Check coefficients to some standard errors, and those errors to a share of themselves."""
    np.testing.assert_allclose((fit.params - np.array(coef)) / se, 0, atol=within)
    np.testing.assert_allclose(fit.bse, se, rtol=se_within)
