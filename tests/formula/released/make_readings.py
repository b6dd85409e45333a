"""Fits whose functions a release read as Python does, in every place that a term can stand.

Run under the release that wrote format 2, this wrote readings.zip: each fit, with its
coefficients' names and its survival on ``NEW``, whose values lie on the breaks and on ties.
"""

import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from lpsfrailty import coxfrail, lpsfrail

FILE = Path(__file__).with_name("readings.zip")
NEW = pd.DataFrame(
    {"id": 0, "sex": [1, 2, 1, 2], "x": 1.0, "bmi": [25, 30, 20, 35], "z": [0.15, 0.35, 0.2, 0.4]}
)
TERMS = [
    "sex + (1 + C(sex, contr.treatment(2)) || id)",
    "x + tvc(C(sex, contr.treatment(2)))",
    "C(sex, contr.treatment(2)) * x",
    "cut(bmi, c(18, 25, 30, 40), None, False)",
    "cut(bmi, c(18, 25, 30, 40), NULL, TRUE)",
    "cut(bmi, c(18, 25, 30, 40), NULL, FALSE, include.lowest=TRUE)",
    "x + strata(cut(bmi, c(18, 25, 30, 40), NULL, FALSE))",
    "factor(round(z, 1))",
    "x + strata(round(z, 1)) + offset(round(z, 1) * x)",
    "factor(sex, c(2, 1), NULL, TRUE)",
]


def simulated(size=120):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.arange(size) % 8, "sex": rng.integers(1, 3, size), "status": 1})
    data["x"], data["bmi"] = rng.normal(size=size).round(1), rng.uniform(19, 39, size)
    data["z"] = rng.choice([0.15, 0.2, 0.35, 0.4], size)
    slopes = 1.5 * rng.normal(size=8)[data["id"]] * (data["sex"] == 1)
    return data.assign(time=rng.exponential(np.exp(-slopes - (data["bmi"] > 30))))


def survival(fit, terms):
    frailty = "cluster" if "|" in terms else "marginal"
    return fit.predict(NEW, [0.5], frailty=frailty)["estimate"].tolist()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(FILE, "x") as archive:
        expected = {}
        for k, terms in enumerate(TERMS):
            formula = f"Surv(time, status) ~ {terms}"
            if "|" in terms or "tvc" in terms:
                fit = lpsfrail(formula, simulated(), n_splines=8)
            else:
                fit = coxfrail(formula, simulated())
            fit.save(Path(folder, "fit"))
            archive.write(Path(folder, "fit"), f"{k}.fit", zipfile.ZIP_DEFLATED)
            expected[terms] = {"names": list(fit.params.index), "survival": survival(fit, terms)}
        archive.writestr("expected.json", json.dumps(expected), zipfile.ZIP_DEFLATED)
