"""Pickles of the reports and tests that a fit returns, and of a model without its fit.

Run under the release that wrote format 2, this wrote pickles.zip: each pickle, with what
``described`` said of it.
"""

import json
import pickle
import zipfile
from pathlib import Path

import lpsfrailty

FILE = Path(__file__).with_name("pickles.zip")


def described(result):
    if hasattr(result, "as_text"):
        return [result.as_text(), result.as_html(), result.as_latex(), result.as_csv()]
    return [float(result.statistic), float(result.pvalue)]


if __name__ == "__main__":
    data = lpsfrailty.datasets.load_cgd()
    formula = "Surv(time, status) ~ treat + frailty(id)"
    fit = lpsfrailty.lpsfrail(formula, data)
    joint = lpsfrailty.jointfrail(
        "Surv(start, stop, event) ~ z1 + frailty(id)",
        lpsfrailty.simulate_joint(60, seed=1),
        terminal="death ~ z1",
    )
    results = {
        "summary": fit.summary(),
        "joint_summary": joint.summary(),
        "table": lpsfrailty.hazard_ratio_table(fit, lpsfrailty.coxfrail(formula, data)),
        "test_frailty": fit.test_frailty(),
        "test_power": joint.test_power(),
        "wald_test": fit.wald_test([[1.0]]),
    }
    with zipfile.ZipFile(FILE, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, result in results.items():
            archive.writestr(name, pickle.dumps(result))
        archive.writestr("model", pickle.dumps(lpsfrailty.LPSFrailty.from_formula(formula, data)))
        expected = {name: described(result) for name, result in results.items()}
        archive.writestr("expected.json", json.dumps(expected))
