"""Fits whose terms the first release labelled or read otherwise.

Run under that release, this wrote fits.zip: each fit, and its linear predictor on ``NEW``.
"""

import json
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from lpsfrailty import coxfrail, datasets

FILE = Path(__file__).with_name("fits.zip")
_LUNG = datasets.load_lung().dropna().reset_index(drop=True)
_LUNG = _LUNG.assign(
    dose=np.resize(np.float32([0.1, 0.2, 0.3]), len(_LUNG)),
    admit=pd.date_range("2020-01-01", periods=len(_LUNG), freq="37h", tz="America/New_York"),
    band=pd.Categorical(np.where(_LUNG["age"] > 62, "old", "young"), ["young", "old"]),
    half=_LUNG["sex"] * 1.0,
)
OLD, NEW = _LUNG[:70], _LUNG[70:90]
SAME_MEANING = [
    "age + I((age-60)^2):sex",
    "I((ph.karno/age)^2) + I(ph.karno/age^2)",
    "interaction(band, half)",
    "age + strata(interaction(band, sex))",
    "factor(dose) + I(age * (dose <= 0.2))",
    "I(admit.dt.hour >= 18)",
]
WRONG_MEANING = [
    "I(10 * age %/% 10)",
    "bs(age, knots=c(70,50,60))",
    "wt.loss:cut(age, c(0,60,70,Inf), labels=FALSE)",
    "age + offset(2 * age %% 10 / 50)",
    "age + frailty(inst * sex)",
]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(FILE, "x") as archive:
        expected = {}
        for k, terms in enumerate(SAME_MEANING + WRONG_MEANING):
            fit = coxfrail(f"Surv(time, status) ~ {terms}", OLD)
            fit.save(Path(folder, "fit"))
            archive.write(Path(folder, "fit"), f"{k}.fit", zipfile.ZIP_DEFLATED)
            expected[terms] = fit.linear_predictor(NEW if terms in SAME_MEANING else OLD).tolist()
        archive.writestr("expected.json", json.dumps(expected), zipfile.ZIP_DEFLATED)
