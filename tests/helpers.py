"""Reference values, and checks that many tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import PVF

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FROM_R = json.loads((ROOT / "tests" / "reference" / "survival.json").read_text())
CGD = "Surv(time, status) ~ treat + sex + frailty(id)"
DISTRIBUTIONS = ["gamma", "inverse_gaussian", "positive_stable", "lognormal", PVF(-0.3), PVF(0.8)]


def _shared(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip("the folder of outside data and reference values, ../shared, is absent")
    return path


def shared_data(name):
    return pd.read_csv(_shared("data", f"{name}.csv"))


def shared_reference(name):
    return json.loads(_shared("reference", f"{name}.json").read_text())


def formula_of(terms):
    return f"Surv(time, status) ~ {' + '.join(terms)} + frailty(id)"


def assert_same_fit(one, other, scale=1.0, atol=1e-5):
    """Check the coefficients (``one``'s times ``scale``), their errors and the frailty."""
    np.testing.assert_allclose(one.params * scale, other.params, rtol=0, atol=atol)
    np.testing.assert_allclose(one.bse * np.abs(scale), other.bse, rtol=0, atol=atol)
    assert one._fit.v == pytest.approx(other._fit.v, abs=atol)
    assert (one.n_events, one.n_clusters) == (other.n_events, other.n_clusters)


def central_difference(function, x, step=1e-5):
    """Return the derivative of a function of a vector, with the vector's axis last."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], axis=-1)


def has_ordered_limits(table, estimate="estimate"):
    return bool(((table["lower"] <= table[estimate]) & (table[estimate] <= table["upper"])).all())
