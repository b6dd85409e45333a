"""Reference values from scikit-survival, for Cox models fitted to part of the lung data.

Run from the top of the repository: python tests/reference/metrics.py
"""

import json
from pathlib import Path

import sksurv
from sksurv import metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv

from lpsfrailty import datasets

TIMES, COLUMNS = [100, 200, 365, 500], ["age", "sex"]

lung = datasets.load_lung()
outcomes = Surv.from_arrays(lung["status"] == 2, lung["time"])
model = CoxPHSurvivalAnalysis(ties="breslow", tol=1e-12).fit(lung[COLUMNS][::2], outcomes[::2])
new, held_out = lung[COLUMNS][1::2], outcomes[1::2]
survival = [curve(TIMES).tolist() for curve in model.predict_survival_function(new)]
risks = [[1 - value for value in row] for row in survival]
found = {
    "version": sksurv.__version__,
    "times": TIMES,
    "first_rows": survival[:2],
    "brier": metrics.brier_score(held_out, held_out, survival, TIMES)[1].tolist(),
    "auc": metrics.cumulative_dynamic_auc(held_out, held_out, risks, TIMES)[0].tolist(),
    "concordance": model.score(new, held_out),
}
Path("tests/reference/metrics.json").write_text(json.dumps(found, indent=2) + "\n")
