"""The contents of the report that sets an LPS fit beside the Cox model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lpsfrailty._data.term_labels import short_names
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation.model_reports import report_for
from lpsfrailty._presentation.model_reports.model_report import measure_label
from lpsfrailty._reporting.estimate_tables import cox_comparison_sections
from lpsfrailty._reporting.section import Section

_NOTABLE_DIFFERENCE = 0.5
"""In standard errors."""


def comparison_report(
    lps: Analysis, cox: Analysis, table: pd.DataFrame, alpha: float
) -> tuple[str, list[Section], list[str]]:
    """Return the title, the sections and the notes, given the table of ``compare_cox()``."""
    fit, design, report = lps.fit, lps.design, report_for(lps, alpha)
    title = "Laplacian-P-splines beside the Cox model"
    if design.clusters is not None:
        title = f"LPS ({fit.family.label} frailty) beside Cox (gamma frailty)"
    measures = [measure_label(name, fit.family) for name in table.index[len(design.names) :]]
    labels = design.names + measures
    facts = [
        *fit.formulas.items(),
        *report.data_facts(),
        ("Ties (Cox)", cox.fit.estimator.capitalize()),
    ]
    tables = cox_comparison_sections(
        _as_printed(table, lps, cox, alpha),
        labels,
        short_names(design) + measures,
        alpha,
        robust=fit.sandwich is not None,
    )
    # The other measures of heterogeneity only repeat the difference of the variance.
    differences = zip(labels[: len(design.names) + 1], table["difference_se"], strict=False)
    disagreeing = [label for label, size in differences if abs(size) > _NOTABLE_DIFFERENCE]
    warnings = dict.fromkeys(report.warnings() + report_for(cox, alpha).warnings())
    return title, [Section(facts), *tables], [*_notes(lps, disagreeing), *warnings]


def _as_printed(table: pd.DataFrame, lps: Analysis, cox: Analysis, alpha: float) -> pd.DataFrame:
    """Return the table with infinite estimates as such, and no difference between them."""
    printed, names = table.copy(), slice(len(lps.design.names))
    for column, analysis in (("lps", lps), ("cox", cox)):
        estimates = printed[column].to_numpy(copy=True)
        estimates[names] = analysis.coefficients.printed_band(alpha)[0]
        printed[column] = estimates
    is_finite = np.isfinite(printed["lps"]) & np.isfinite(printed["cox"])
    printed["difference_se"] = printed["difference_se"].where(
        is_finite | printed["lps_hazard_ratio"].isna()
    )
    return printed


def _notes(lps: Analysis, disagreeing: list[str]) -> Iterator[str]:
    fit = lps.fit
    if fit.design.clusters is not None:
        yield "Hazard ratios are conditional on the frailty."
    key = "CI: robust" if fit.sandwich else "CrI: approximate credible interval. CI:"
    yield (
        f"{key} confidence interval. diff/SE: LPS less Cox, in standard errors of the LPS estimate."
    )
    if fit.uncertainty.average and fit.uncertainty.average.has_finite_df:
        yield (
            "The coefficients' LPS intervals allow for the estimated variance; Cox's take it as "
            "known."
        )
    if fit.family.name != "gamma":
        yield "The Cox frailty is always gamma: compare the two by Kendall's tau."
    if disagreeing:
        yield (
            "The two models disagree by more than half a standard error on "
            f"{', '.join(disagreeing)}. Look at .plot() for a baseline that the spline does not "
            "follow, and for heavy ties."
        )
