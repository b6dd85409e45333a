"""Fits whose terms a release read otherwise than R does, or could not extend to new data.

Run under the release that wrote format 2, this wrote fits.zip: each fit, with its coefficients'
names and its linear predictor on ``NEW``.
"""

import json
import tempfile
import zipfile
from pathlib import Path

from lpsfrailty import coxfrail, datasets

FILE = Path(__file__).with_name("fits.zip")
_LUNG = datasets.load_lung().dropna().reset_index(drop=True)
OLD, NEW = _LUNG[:70], _LUNG[:70:7]
STILL_PREDICT = [
    "age + C(factor(sex), contr.treatment(2))",
    "cut(age, quantile(age), include.lowest=TRUE)",
    "cut(age, c(0, 60, Inf), include.lowest=TRUE, right=FALSE)",
    "bs(age, 4)",
    "age + strata(sex + I(age > 60)) + cluster(inst/sex)",
]
MISREAD = ["round(age / 20, 1)", "cut(age, c(0, 60, 70, Inf), NULL, FALSE)"]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(FILE, "x") as archive:
        expected = {}
        for k, terms in enumerate(STILL_PREDICT + MISREAD):
            fit = coxfrail(f"Surv(time, status) ~ {terms}", OLD)
            fit.save(Path(folder, "fit"))
            archive.write(Path(folder, "fit"), f"{k}.fit", zipfile.ZIP_DEFLATED)
            expected[terms] = {
                "names": list(fit.params.index),
                "predictor": fit.linear_predictor(NEW).tolist(),
            }
        archive.writestr("expected.json", json.dumps(expected), zipfile.ZIP_DEFLATED)
