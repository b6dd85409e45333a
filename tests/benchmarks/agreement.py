"""Print the gaps to the paper's tables and to other software, which the tests only bound.

    python -m tests.benchmarks.agreement

Data sets that cannot be shipped are left out unless LPSFRAILTY_OUTSIDE is set.
"""

import warnings

import numpy as np

from lpsfrailty import coxfrail, lpsfrail
from tests.helpers import available, formula_of, shared_data, shared_reference
from tests.test_references import GAMMA, OTHERS, PAPER, errors_apart


def row(*cells):
    print("|", " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells), "|")


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def paper():
    header("Data", "Estimate", "Published", "Its equations", '`method="paper"`', "Default", "Cox")
    for name in available(PAPER):
        entry, data = shared_reference("paper_tables", name), shared_data(name)
        formula = formula_of(entry["terms"])
        fits = [lpsfrail(formula, data, method=method) for method in ("paper", "adaptive")]
        fits.append(coxfrail(formula, data, ties="breslow"))
        columns = [[*entry[key]["coef"], entry[key]["gamma"]] for key in ("published", "equations")]
        columns += [[*fit.params, 1 / fit.frailty_variance] for fit in fits]
        for cells in zip([*entry["terms"], "gamma"], *columns, strict=True):
            row(name, *cells)


def coxph():
    header(
        "Data", "Rows", "Clusters", "Largest gap, SE", "Variance", "In `coxph`", "`coxfrail`, SE"
    )
    for name in available(GAMMA):
        entry, data = shared_reference("cox_gamma", name)["efron"], shared_data(name)
        fit, cox = (fitter(formula_of(entry["terms"]), data) for fitter in (lpsfrail, coxfrail))
        gap, cox_gap = (errors_apart(f.params, entry["coef"], entry["se"]) for f in (fit, cox))
        variances = fit.frailty_variance, float(entry["frailty_variance"])
        row(f"`{name}`", f"{fit.nobs:,}", fit.n_clusters, gap, *variances, f"{cox_gap:.0e}")


def others():
    header("Fit", "By", "Largest gap, SE", "Measure", "Ours", "Theirs")
    for name, source in OTHERS.items():
        if available([source]):
            entry = shared_reference("other_models", name)
            formula = entry["call"].replace("cluster(", "frailty(")
            fit = lpsfrail(formula, shared_data(source), distribution=entry["distribution"])
            measure = "kendall_tau" if "kendall_tau" in entry else "log_variance"
            theirs = entry.get("kendall_tau", entry.get("log_frailty_variance", np.nan))
            gap = errors_apart(fit.params, entry["coef"], entry["se"])
            row(name, entry["by"], gap, measure, fit.frailty_summary()["estimate"][measure], theirs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paper()
    coxph()
    others()
