"""Lay out estimates as the tables of a summary."""

import math
from collections.abc import Iterable, Sequence

import pandas as pd

from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._reporting.formatting import (
    format_df,
    format_level,
    format_number,
    format_pvalue,
    format_ratios,
)
from lpsfrailty._reporting.section import Section

FEW_DF = 30
"""Below this, the degrees of freedom of a coefficient matter enough to get a column."""


def limit_headings(alpha: float, prefix: str = "") -> list[str]:
    """Return the headings of the lower and upper limits."""
    return [f"{prefix}{side} {format_level(alpha)}" for side in ("lower", "upper")]


def format_hazard_ratios(log_ratios: Iterable[float], digits: int | None = None) -> list[str]:
    """Format the exponentials of a log hazard ratio and its limits."""
    ratios = [math.inf if value > 700 else math.exp(value) for value in log_ratios]
    return format_ratios(ratios, digits)


def coefficient_section(
    heading: str,
    names: Sequence[str],
    short_names: Sequence[str],
    coefficients: Estimate,
    alpha: float,
    digits: int | None,
    ratio: str,
) -> Section:
    """Lay out regression coefficients with their hazard ratios and tests."""
    bands = coefficients.printed_band(alpha).T.tolist()
    errors, pvalues = coefficients.standard_error.tolist(), coefficients.pvalue.tolist()
    rows = [
        [
            name,
            format_number(band[0], digits),
            format_number(error, digits) if math.isfinite(band[0]) else "",
            *format_hazard_ratios(band, digits),
            format_pvalue(pvalue),
        ]
        for name, band, error, pvalue in zip(names, bands, errors, pvalues, strict=True)
    ]
    header = [heading, "coef", "std err", ratio, *limit_headings(alpha, f"{ratio} "), "p"]
    section = Section(rows, header, short_names)
    if (coefficients.df < FEW_DF).any():
        section = section.with_column("df", [format_df(df) for df in coefficients.df])
    return _with_fmi(section, coefficients)


def interval_section(
    heading: str, labels: Sequence[str], estimate: Estimate, alpha: float, digits: int | None
) -> Section:
    """Lay out estimates with their limits."""
    rows = [
        [label, *(format_number(value, digits) for value in band)]
        for label, band in zip(labels, estimate.band(alpha).T.tolist(), strict=True)
    ]
    return _with_fmi(Section(rows, [heading, "estimate", *limit_headings(alpha)]), estimate)


def _with_fmi(section: Section, estimate: Estimate) -> Section:
    """Add a column for the fraction of missing information, if the estimate is a pooled one."""
    if (fractions := estimate.missing_information) is None:
        return section
    cells = ["" if math.isnan(fraction) else f"{fraction:.2f}" for fraction in fractions]
    return section.with_column("fmi", cells)


def smooth_term_section(heading: str, table: pd.DataFrame) -> Section:
    """Lay out the pspline and tvc terms, from the table of ``smooth_terms()``."""
    rows = [
        [
            name,
            f"{edf:.2f}",
            format_number(smoothing),
            f"{statistic:.2f}",
            f"{df:.1f}",
            format_pvalue(pvalue),
            format_pvalue(shape_pvalue),
        ]
        for name, (edf, smoothing, statistic, df, pvalue, shape_pvalue) in zip(
            table.index, table.to_numpy().tolist(), strict=True
        )
    ]
    return Section(rows, [heading, "edf", "lambda", "chi2", "df", "p", "p (shape)"])


def cox_comparison_sections(
    table: pd.DataFrame, labels: list[str], short_labels: list[str], alpha: float, robust: bool
) -> list[Section]:
    """Lay out the table of ``compare_cox()``: both models' estimates, then their hazard ratios."""
    estimates, hazard_ratios = [], []
    for label, (_, row) in zip(labels, table.iterrows(), strict=True):
        cells, ratio_cells = [], []
        for model in ("lps", "cox"):
            band = [row[model], row[f"{model}_lower"], row[f"{model}_upper"]]
            cells += _bracketed([format_number(value) for value in band])
            if not math.isnan(row[f"{model}_hazard_ratio"]):
                ratio_cells += _bracketed(format_hazard_ratios(band))
        difference = round(row["difference_se"], 2) + 0  # adding 0 turns -0.0 into 0.0
        estimates.append([label, *cells, "" if math.isnan(difference) else f"{difference:.2f}"])
        if ratio_cells:
            hazard_ratios.append([label, *ratio_cells])
    level = format_level(alpha)
    header = ["LPS", f"{level} {'CI' if robust else 'CrI'}", "Cox", f"{level} CI"]
    return [
        Section(estimates, ["", *header, "diff/SE"], short_labels),
        Section(hazard_ratios, ["Hazard ratio", *header], short_labels[: len(hazard_ratios)]),
    ]


def _bracketed(cells: list[str]) -> list[str]:
    """Turn an estimate and two limits into the estimate and one cell for the interval."""
    estimate, lower, upper = cells
    return [estimate, f"[{lower}, {upper}]" if estimate else ""]
