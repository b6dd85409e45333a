"""What is asked of the fits in ``tests/fixtures/v2/more``, by their maker and by their test."""

import pickle

import numpy as np
import pandas as pd

from lpsfrailty import load

TIMES = [1.5, 4.0]
NEW = pd.DataFrame(
    {
        "z1": [0, 1, 1],
        "z2": [-0.4, 0.2, 0.9],
        "grade": ["a", "b", "c"],
        "site": ["north", "south", "north"],
        "ward": [0, 1, 2],
        "exposure": [0.0, 0.1, -0.2],
        "age.at.entry": [45.0, 58.0, 66.0],
        "blood pressure": [110.0, 125.0, 140.0],
        "enrolled": pd.to_datetime(["2020-03-01", "2020-09-15", "2021-04-30"]),
        "id": [1, 2, 999],
        "person": [1, 5, 999],
        "centre": [1, 2, 999],
        "surgeon": [1, 2, 999],
    }
)
HISTORY = NEW.iloc[[0, 0]].assign(start=[0.0, 1.0], time=[1.0, 2.5], status=[1, 0], death=0)

QUESTIONS = {
    "counts": lambda fit: [fit.nobs, fit.n_clusters, fit.n_dropped],
    "llf": lambda fit: fit.llf,
    "df_model": lambda fit: fit.df_model,
    "params": lambda fit: fit.params,
    "bse": lambda fit: fit.bse,
    "hazard_ratios": lambda fit: fit.hazard_ratios(),
    "frailty_summary": lambda fit: fit.frailty_summary(),
    "variance_components": lambda fit: fit.variance_components(),
    "frailties": lambda fit: fit.frailties().head(4),
    "random_effects": lambda fit: fit.random_effects(fit.variance_components().index[0]).head(4),
    "test_frailty": lambda fit: fit.test_frailty().pvalue,
    "test_power": lambda fit: fit.test_power().pvalue,
    "test_ph": lambda fit: fit.test_ph(),
    "residuals": lambda fit: fit.residuals().head(4),
    "baseline": lambda fit: fit.baseline(TIMES[0]).head(4),
    "effect": lambda fit: fit.effect("z2", at=[-1, 1]),
    "recurrent_effect": lambda fit: fit.recurrent.effect("z2", at=[-1, 1]),
    "terminal_baseline": lambda fit: fit.terminal.baseline(TIMES),
    "linear_predictor": lambda fit: fit.linear_predictor(NEW),
    "survival": lambda fit: fit.predict(NEW, TIMES),
    "cluster_survival": lambda fit: fit.predict(NEW, TIMES[0], frailty="cluster"),
    "expected_events": lambda fit: fit.predict(NEW[:1], TIMES[0], kind="expected_events"),
    "standardize": lambda fit: fit.standardize("z1", TIMES[0]),
    "forecast": lambda fit: fit.forecast(HISTORY, 4.0, kind="risk"),
}

_ABOUT_UNCERTAINTY = {"bse", "test_frailty", "test_power"}
_ESTIMATE_COLUMNS = {"estimate", "hazard_ratio", "difference", "nobs", "n_events"}
_LIMIT_COLUMNS = {"lower", "upper", "difference_lower", "difference_upper", "pvalue", "fmi"}


def opened(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)


def answer(fit, question):
    """Return one answer's row ``labels``, and its ``estimates`` and ``limits`` by column."""
    value = QUESTIONS[question](fit)
    labels = value.index if isinstance(value, pd.Series | pd.DataFrame) else []
    found = {"labels": [str(label) for label in labels], "estimates": {}, "limits": {}}
    if isinstance(value, pd.DataFrame):
        for kind, columns in (("estimates", _ESTIMATE_COLUMNS), ("limits", _LIMIT_COLUMNS)):
            found[kind] = {name: value[name].tolist() for name in value if name in columns}
    else:
        kind = "limits" if question in _ABOUT_UNCERTAINTY else "estimates"
        found[kind] = {"value": np.ravel(value).tolist()}
    return found
