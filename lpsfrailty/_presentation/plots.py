"""Gather the tables that each plot of an LPS fit needs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.term_labels import short_names
from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference import residuals
from lpsfrailty._prediction import observed, predict
from lpsfrailty._prediction.curves import read_times
from lpsfrailty._prediction.query import Query
from lpsfrailty._presentation.entries import Labels
from lpsfrailty._reporting import curves, diagnostics
from lpsfrailty._reporting.numbers import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SCHOENFELD = 6
_SCALES = {
    "survival": "Survival",
    "risk": "Risk (1 - survival)",
    "expected_events": "Mean number of events",
}


def _given(tables: Mapping[str, pd.DataFrame], kind: str) -> str:
    """Say from when the curves run."""
    starts = {float(table["time"].iloc[0]) for table in tables.values()}
    if starts == {0}:
        return ""
    start = f"{starts.pop():.4g}" if len(starts) == 1 else "first entry"
    return f" since {start}" if kind == "expected_events" else f", given survival to {start}"


def baseline(
    fit: LPSFit,
    kind: str,
    alpha: float,
    start: Any,
    ax: "Axes | None",
    breslow: pd.DataFrame | None = None,
) -> "Axes":
    """Draw each stratum's baseline, over any Breslow steps."""
    table = predict.baseline(Query(fit, "conditional", alpha, start=start), None, kind)
    groups, steps = curves.groups_of(table, "stratum"), None
    if breslow is not None:
        steps = {
            label: pd.concat([groups[label][["time", "estimate"]].head(1), part], ignore_index=True)
            for label, part in curves.groups_of(breslow, "stratum").items()
        }
    label = f"Baseline {kind.replace('_', ' ')}" + (
        "" if kind == "hazard" else _given(groups, kind)
    )
    title = None if fit.design.strata is None else str(fit.design.strata.name)
    ax = curves.draw_curves(
        ax, groups, (fit.design.time_label, label), title, steps, ("LPS", "Breslow")
    )
    curves.fit_vertical(ax, groups, kind)
    return ax


class Groups(NamedTuple):
    """The options that plots of groups' curves share."""

    by: Any = None
    at: Mapping[str, Any] | None = None
    at_risk: Any = False
    labels: Mapping[Any, str] | None = None


def survival(
    query: Query, groups: Groups, kind: str, km: bool, km_limits: bool, ax: "Axes | None"
) -> "Axes":
    """Draw the marginal survival or risk of each group, beside its nonparametric estimate."""
    check_choice("kind", kind, ("survival", "risk"))
    check_choice("km", km, (True, False))
    check_choice("km_limits", km_limits, (True, False))
    rows = query.fit.design.rows
    if rows.upper is not None and (km_limits or groups.at_risk is not False):
        raise FormulaError("at_risk= and km_limits= cannot be had for interval-censored data.")
    if km_limits and not km:
        raise ValueError("km_limits=True needs km=True.")
    if km_limits:
        query.fit.require_model_errors("km_limits=True", "The model's own band is robust.")
    name = "Kaplan-Meier" if rows.upper is None else "Turnbull"
    name += " (first event)" * bool(rows.subjects.after_event.any() and rows.start is None)
    names = [name] * bool(km) + [f"Its {level(2 * special.ndtr(-query.quantile))} limits"] * bool(
        km_limits
    )
    return _beside(query, groups, kind, names, ax)


def expected_events(query: Query, groups: Groups, nelson_aalen: bool, ax: "Axes | None") -> "Axes":
    """Draw the mean number of events in each group, beside its nonparametric estimate."""
    check_choice("nelson_aalen", nelson_aalen, (True, False))
    if query.fit.design.rows.start is None:
        raise FormulaError(
            "plot_expected_events() needs recurrent events in calendar time: fit "
            "Surv(start, stop, event)."
        )
    return _beside(query, groups, "expected_events", ["Nelson-Aalen"] * bool(nelson_aalen), ax)


def _on_scale(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    if kind != "risk":
        return table
    turned = (1 - table).rename(columns={"lower": "upper", "upper": "lower"})
    return turned.assign(time=table["time"])


def _labelled(
    query: Query, groups: Groups, kind: str, labels: Labels
) -> tuple[str, dict[str, observed.Group]]:
    """Return the legend's title, and the groups under their labels."""
    strata, by = query.fit.design.strata, groups.by
    by = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    found = observed.curves_by_group(query, kind.replace("risk", "survival"), by, groups.at or {})
    names = by or ["" if strata is None else str(strata.name)]
    texts = [", ".join(map(labels.level, names, levels)) for levels in found]
    if len(set(texts)) < len(texts):
        raise DataError(f"Two groups have the same label, among {texts}: change labels=.")
    return ", ".join(map(labels.find, names)), dict(zip(texts, found.values(), strict=True))


def _beside(query: Query, groups: Groups, kind: str, names: list[str], ax: "Axes | None") -> "Axes":
    """Draw the groups' mean curves, with the steps and their limits where these are named."""
    labels, wanted = Labels(groups.labels), groups.at_risk
    title, found = _labelled(query, groups, kind, labels)
    fitted = {label: _on_scale(group.fitted, kind) for label, group in found.items()}
    steps = {label: _on_scale(group.observed, kind) for label, group in found.items() if names}
    times = None if isinstance(wanted, bool | np.bool_ | None) else read_times(wanted)
    if counted := times is not None or wanted:
        ax = curves.room_for_counts(ax, list(found))
    axes = labels.find(query.fit.design.time_label), _SCALES[kind] + _given(fitted, kind)
    ax = curves.draw_curves(ax, fitted, axes, title, steps, ("Model (marginal)", *names))
    curves.fit_vertical(ax, fitted, kind)
    if counted:
        times = curves.ticks_within(ax) if times is None else times
        curves.write_counts(ax, times, {k: group.at_risk(times) for k, group in found.items()})
    return ax


def residual_panels(fit: LPSFit, ax: Any) -> "Figure":
    """Draw the checks that apply to this fit."""
    rows, design, banded = fit.population, fit.design, fit.sandwich is None
    kind = "deviance" if rows.upper is None else "martingale"
    values, score = residuals.residuals(fit, kind).to_numpy(), fit.score(rows.predictors)
    labels = "Linear predictor", f"{kind.capitalize()} residual"
    panels = [diagnostics.scatter(score, values, rows.weight, *labels, banded)]
    if rows.upper is not None:
        panels.append(lambda own: survival(Query(fit), Groups(), "survival", True, False, own))
        return diagnostics.figure(panels, ax)
    panels.insert(0, diagnostics.cox_snell(residuals.cox_snell_curve(fit)))
    if design.names:
        events = residuals.event_order(fit)
        plain, weight = residuals.residuals(fit, "schoenfeld").to_numpy(), rows.weight[events]
        scale = fit.covariance * rows.n_events
        if fit.sandwich:  # its covariance is not the inverse of the information
            scale = np.linalg.pinv((plain.T * weight) @ plain / weight.sum(), hermitian=True)
        names = [f"Scaled Schoenfeld residual\n{name}" for name in short_names(design)]
        panels += [
            diagnostics.scatter(rows.stop[events], column, weight, design.time_label, name, banded)
            for name, column in zip(names[:_MOST_SCHOENFELD], (plain @ scale).T, strict=False)
        ]
    return diagnostics.figure(panels, ax)
