"""Reference values, and checks that many tests share."""

import csv
import io
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import PVF, datasets

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = "LPSFRAILTY_OUTSIDE"
"""The environment variable that names the folder of files that cannot be shipped."""
FROM_R = json.loads((ROOT / "tests" / "reference" / "survival.json").read_text())
_PUBLISHED = json.loads((ROOT / "tests" / "reference" / "published.json").read_text())
CGD = "Surv(time, status) ~ treat + sex + frailty(id)"
DISTRIBUTIONS = ["gamma", "inverse_gaussian", "positive_stable", "lognormal", PVF(-0.3), PVF(0.8)]


def _cgd():
    data = datasets.load_cgd().rename(columns={"start": "tstart", "stop": "tstop"})
    return data.assign(treat=data["treat"].cat.codes, female=data["sex"].cat.codes)


def _lung():
    data = datasets.load_lung().dropna(subset="inst")
    return data.assign(id=data["inst"], status=data["status"] - 1)


_SHIPPED = {
    "cgd": _cgd,
    "cgd_calendar": _cgd,
    "rats2": datasets.load_rat_tumors,
    "kidney": datasets.load_catheter,
    "lung": _lung,
}


def _outside(*parts):
    """Skip where no folder is named. One that is named must hold the file."""
    if not (folder := os.environ.get(OUTSIDE)):
        pytest.skip(f"{parts[-1]} cannot be shipped: set {OUTSIDE}, as docs/testing.md explains")
    return Path(folder, *parts)


def shared_data(name):
    """Return a public data set, with the columns that its reference values use."""
    return _SHIPPED[name]() if name in _SHIPPED else pd.read_csv(_outside("data", f"{name}.csv"))


def shared_reference(source, name):
    """Return what the paper or other software gets for one data set or model."""
    entries = (FROM_R | _PUBLISHED).get(source, {})
    if name not in entries:
        entries = json.loads(_outside("reference", f"{source}.json").read_text())
    return entries[name]


def available(names):
    """Return the data sets that can be read here, for the benchmarks."""
    return [name for name in names if name in _SHIPPED or os.environ.get(OUTSIDE)]


def formula_of(terms):
    return f"Surv(time, status) ~ {' + '.join(terms)} + frailty(id)"


def summary_entry(fit, label):
    """Return what the summary prints beside a label, or "" if it has no such line."""
    rows = csv.reader(io.StringIO(fit.summary().as_csv()))
    return next((row[1] for row in rows if row[0] == label), "")


def saved_file(fit):
    """Return what ``save`` writes, as a stream."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "saved.fit"))
        return io.BytesIO(path.read_bytes())


def frailty_parameter(fit):
    """Return the variance; that of log U for the lognormal; or 1 / index - 1 for the stable."""
    estimates = fit.frailty_summary()["estimate"]
    if "index" in estimates:
        return 1 / estimates["index"] - 1
    return estimates.get("log_variance", estimates["variance"])


def uncorrected_covariance(fit):
    """Return the coefficients' covariance before any averaging, which is private."""
    return fit._fit.submodels[0].coefficient_covariance


def penalised_llf(fit):
    """Return the log-likelihood plus the log prior, which profiles and tests compare."""
    fit = fit._fit
    return fit.point.penalised(fit.objective.prior.precision(fit.posterior.log_lambda))


def assert_same_fit(one, other, scale=1.0, atol=1e-5):
    """Check the coefficients (``one``'s times ``scale``), their errors and the frailty."""
    np.testing.assert_allclose(one.params * scale, other.params, rtol=0, atol=atol)
    np.testing.assert_allclose(one.bse * np.abs(scale), other.bse, rtol=0, atol=atol)
    assert one.frailty_variance == pytest.approx(other.frailty_variance, abs=atol)
    if np.isinf(one.frailty_variance):
        assert frailty_parameter(one) == pytest.approx(frailty_parameter(other), abs=atol)
    assert (one.n_events, one.n_clusters) == (other.n_events, other.n_clusters)


def central_difference(function, x, step=1e-5):
    """Return the derivative of a function of a vector, with the vector's axis last."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], axis=-1)


def has_ordered_limits(table, estimate="estimate"):
    return bool(((table["lower"] <= table[estimate]) & (table[estimate] <= table["upper"])).all())


def concordance_by_pairs(start, stop, event, score):
    """Compare each event with every row that is then at risk and does not fail with it."""
    start, stop, event, score = np.broadcast_arrays(start, stop, event, score)
    time = stop[event == 1, None]
    comparable = (start < time) & ((stop > time) | ((stop == time) & (event == 0)))
    return np.mean((1 + np.sign(score[event == 1, None] - score))[comparable]) / 2
