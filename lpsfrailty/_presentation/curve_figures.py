"""Gather what the plots of curves over time show, and the words on their axes."""

import re
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.gaps import gaps_in_risk
from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._prediction.groups import curves_by_group, read_by
from lpsfrailty._prediction.predict import plotted_baseline
from lpsfrailty._prediction.tables import baseline_table, long_table
from lpsfrailty._prediction.times import read_times
from lpsfrailty._presentation.model_reports import report_class
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting import curve_plots
from lpsfrailty._reporting.curve_plots import StepCurves
from lpsfrailty._reporting.formatting import format_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class GroupOptions(NamedTuple):
    """The options that ``plot_survival`` and ``plot_expected_events`` share."""

    by: Any = None
    at: Mapping[str, Any] | None = None
    alpha: float = 0.05
    start: float | None = None
    at_risk: Any = False
    labels: Mapping[Any, str] | None = None


def read_observed(observed: bool | None, other_name: str, other_value: bool) -> bool:
    """Return whether to draw the nonparametric curve, for which an option has two names."""
    check_choice(other_name, other_value, (True, False))
    if observed is None:
        return bool(other_value)
    check_choice("observed", observed, (True, False))
    if observed and not other_value:
        raise ValueError(f"observed=True contradicts {other_name}=False. Give only one of them.")
    return bool(observed)


def _from_when(tables: Mapping[str, pd.DataFrame], kind: str) -> str:
    """Return the end of an axis label that says from when the curves run, if not from 0."""
    starts = {float(table["time"].iloc[0]) for table in tables.values()}
    if starts == {0} or kind == "hazard":
        return ""
    start = f"{starts.pop():.4g}" if len(starts) == 1 else "first entry"
    return f" since {start}" if kind == "expected_events" else f", given survival to {start}"


def _whose(fit: Fit) -> str:
    """Return the end of an axis label that says whose curves they are, under left truncation."""
    submodel = fit.submodels[-1]
    rows = submodel.design.rows
    if not submodel.left_truncated or rows.cluster is None or rows.start is None:
        return ""
    if fit.has_terminal_event:  # a cluster is then one subject, so the usual label is right
        return ""
    entry = f"{rows.start.min():.4g}" if rows.n_strata == 1 else "first entry"
    return f", in clusters wholly alive at {entry}"


def risk_table_label(label: str, variable: str) -> str:
    """Name a group's row of numbers at risk, so that a code such as 0 is not read as a count."""
    return f"{variable} = {label}" if re.fullmatch(r"[-\d., ]+", label) else label


def distinct_labels(labels: list[str]) -> list[str]:
    """Return the labels of some curves, and refuse two that are the same."""
    if len(set(labels)) < len(labels):
        raise DataError(f"Two groups have the same label, among {labels}: change labels=.")
    return labels


def plot_baseline(
    part: Analysis,
    kind: str,
    alpha: float,
    start: float | None,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
    breslow: pd.DataFrame | None = None,
) -> "Axes":
    """Draw each stratum's baseline, over the steps of any table of Breslow's estimate."""
    design, words = part.design, UserLabels(labels)
    estimate = part.curves(
        lambda each, at: plotted_baseline(each, at, kind, alpha, start), None, alpha
    )
    tables = curve_plots.split_by(baseline_table(estimate, alpha), "stratum")
    strata = "" if design.strata is None else str(design.strata.name)
    shown = dict(
        zip(tables, distinct_labels([words.level(strata, k) for k in tables]), strict=True)
    )
    steps = None
    if breslow is not None:
        from_start = {
            shown[label]: pd.concat(
                [tables[label][["time", "estimate"]][:1], jumps], ignore_index=True
            )
            for label, jumps in curve_plots.split_by(breslow, "stratum").items()
        }
        steps = StepCurves(from_start, "LPS", "Breslow")
    y_label = f"Baseline {kind.replace('_', ' ')}{_from_when(tables, kind)}"
    ax = curve_plots.draw_curves(
        ax,
        {shown[label]: table for label, table in tables.items()},
        words.time_axis(design),
        y_label,
        words.find(strata) or None,
        steps,
        not part.fit.has_smooth_baseline,
    )
    curve_plots.set_vertical_range(ax, tables, kind)
    return ax


def plot_survival(
    analysis: Analysis,
    options: GroupOptions,
    kind: str,
    km: bool,
    km_limits: bool,
    ax: "Axes | None",
) -> "Axes":
    """Draw the marginal survival or risk of each group, beside its nonparametric estimate."""
    fit = analysis.fit
    check_choice("kind", kind, ("survival", "risk"))
    check_choice("km_limits", km_limits, (True, False))
    if fit.design.rows.upper is not None and (km_limits or options.at_risk is not False):
        raise FormulaError("at_risk= and km_limits= are not available for interval-censored data.")
    if km_limits and not km:
        raise ValueError("km_limits=True needs km=True.")
    if km_limits:
        fit.require_model_errors("km_limits=True", "The fitted curve's limits are robust.")
    return _plot_groups(analysis, options, kind, km, km_limits, ax)


def plot_expected_events(
    analysis: Analysis, options: GroupOptions, observed: bool, ax: "Axes | None"
) -> "Axes":
    """Draw the mean number of events in each group, beside its nonparametric estimate."""
    if analysis.fit.follow_up_design.rows.start is None:
        raise FormulaError(
            "plot_expected_events() needs recurrent events in calendar time: fit "
            "Surv(start, stop, event)."
        )
    return _plot_groups(analysis, options, "expected_events", observed, False, ax)


def _plot_groups(
    analysis: Analysis,
    options: GroupOptions,
    kind: str,
    observed: bool,
    observed_limits: bool,
    ax: "Axes | None",
) -> "Axes":
    fit, labels, alpha = analysis.fit, UserLabels(options.labels), options.alpha
    by = read_by(options.by)
    ask = partial(
        curves_by_group, kind=kind, by=by, at=options.at or {}, alpha=alpha, start=options.start
    )
    curves = analysis.grouped_curves(lambda each, times: ask(each, group_times=times), alpha)
    has_limits = all("lower" in group.observed for group in curves.groups.values())
    if observed_limits and analysis.is_pooled and not has_limits:
        raise FormulaError(
            "The groups differ between imputations, so Kaplan-Meier's curves are averaged and have "
            "no limits. Leave out km_limits=. The fitted curve's limits are pooled."
        )
    group_labels = distinct_labels(
        [", ".join(map(labels.level, curves.names, key)) for key in curves.groups]
    )
    groups = dict(zip(group_labels, curves.groups.values(), strict=True))
    fitted = {label: long_table(group.fitted, alpha) for label, group in groups.items()}

    report = report_class(fit)
    steps = None
    if observed:
        steps = StepCurves(
            {label: group.observed for label, group in groups.items()},
            "Model (marginal)",
            report.nonparametric_name(fit, kind),
            f"Its {format_level(alpha)} limits" if observed_limits else None,
        )
    times_given = not isinstance(options.at_risk, bool | np.bool_ | None)
    risk_times = read_times(options.at_risk) if times_given else None
    title = ", ".join(map(labels.find, curves.names))
    at_risk = {risk_table_label(label, title): group.at_risk for label, group in groups.items()}
    if with_risk_table := times_given or options.at_risk:
        ax = curve_plots.axes_with_risk_table(ax, list(at_risk))
    y_label = report.curve_names[kind] + _from_when(fitted, kind) + _whose(fit)
    if kind == "expected_events" and len(gaps_in_risk(fit.follow_up_design)[0]):
        y_label += ", for someone always at risk"
    ax = curve_plots.draw_curves(
        ax,
        fitted,
        labels.time_axis(fit.follow_up_design),
        y_label,
        title,
        steps,
        not fit.has_smooth_baseline,
    )
    curve_plots.set_vertical_range(ax, fitted, kind)
    if with_risk_table:
        times = curve_plots.visible_ticks(ax) if risk_times is None else risk_times
        counts = {label: count(times) for label, count in at_risk.items()}
        curve_plots.draw_risk_table(ax, times, counts)
    return ax
