"""Finished tables as sections of a report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from lpsfrailty._reporting.numbers import degrees, level, number, pvalue, ratios
from lpsfrailty._reporting.report import Section

Columns: TypeAlias = Mapping[str, Any] | pd.DataFrame

FEW_DEGREES = 30
"""Below this a coefficient's degrees of freedom matter enough to have a column."""
FRAILTY_LABELS = {
    "variance": "variance",
    "kendall_tau": "Kendall's tau",
    "gamma": "gamma (1 / variance)",
    "log_variance": "variance of log frailty",
    "index": "stable index",
}


def _exp(value: float) -> float:
    return math.inf if value > 700 else math.exp(value)


def coefficients(
    names: Sequence[str], table: Columns, alpha: float, digits: int | None, short: Sequence[str]
) -> Section:
    """Lay out the coefficients with their hazard ratios; ``short`` holds plainer names."""
    columns = [table[key].tolist() for key in ("estimate", "lower", "upper", "error", "pvalue")]
    rows = [
        [
            name,
            number(value, digits),
            number(error, digits),
            *ratios([_exp(value), _exp(low), _exp(high)], digits),
            pvalue(p),
        ]
        for name, value, low, high, error, p in zip(names, *columns, strict=True)
    ]
    limits = [f"HR {side} {level(alpha)}" for side in ("lower", "upper")]
    header = ["", "coef", "std err", "HR", *limits, "p"]
    if (table["df"] < FEW_DEGREES).any():
        header.append("df")
        rows = [[*row, degrees(df)] for row, df in zip(rows, table["df"], strict=True)]
    return Section(rows, header, short)


def frailty(measures: Iterable[Sequence[Any]], alpha: float, digits: int | None) -> Section:
    """Lay out the measures of heterogeneity: each a name, an estimate and two limits."""
    rows = [
        [FRAILTY_LABELS.get(name, name), *(number(value, digits) for value in values)]
        for name, *values in measures
    ]
    return Section(rows, ["Frailty", "estimate", f"lower {level(alpha)}", f"upper {level(alpha)}"])


def smooth_terms(table: pd.DataFrame) -> Section:
    """Lay out the pspline and tvc terms."""
    rows = [
        [
            name,
            f"{edf:.2f}",
            number(smoothing),
            f"{statistic:.2f}",
            f"{df:.1f}",
            pvalue(p),
            pvalue(shape),
        ]
        for name, (edf, smoothing, statistic, df, p, shape) in zip(
            table.index, table.to_numpy().tolist(), strict=True
        )
    ]
    return Section(rows, ["Smooth term", "edf", "lambda", "chi2", "df", "p", "p (shape)"])


def comparison(
    table: pd.DataFrame, labels: list[str], short: list[str], alpha: float, robust: bool
) -> list[Section]:
    """Lay out two models' estimates, and then their hazard ratios, side by side."""
    estimates, hazard_ratios = [], []
    for label, (_, row) in zip(labels, table.iterrows(), strict=True):
        cells, ratio_cells = [], []
        for model in ("lps", "cox"):
            values = [row[model], row[f"{model}_lower"], row[f"{model}_upper"]]
            cells += _with_interval([number(value) for value in values])
            if not math.isnan(row[f"{model}_hazard_ratio"]):
                ratio_cells += _with_interval(ratios([_exp(value) for value in values]))
        gap = row["difference_se"]
        estimates.append([label, *cells, "" if math.isnan(gap) else f"{round(gap, 2) + 0:.2f}"])
        if ratio_cells:
            hazard_ratios.append([label, *ratio_cells])
    header = ["LPS", f"{level(alpha)} {'CI' if robust else 'CrI'}", "Cox", f"{level(alpha)} CI"]
    return [
        Section(estimates, ["", *header, "diff/SE"], short),
        Section(hazard_ratios, ["Hazard ratio", *header], short[: len(hazard_ratios)]),
    ]


def _with_interval(cells: list[str]) -> list[str]:
    return [cells[0], f"[{cells[1]}, {cells[2]}]" if cells[0] else ""]
