"""Gather the tables that each plot of an LPS fit needs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference import residuals, smooths
from lpsfrailty._prediction import observed, predict
from lpsfrailty._prediction.query import Query
from lpsfrailty._reporting import curves, diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SCHOENFELD = 6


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


def survival(
    query: Query, by: str | None, km: bool, at: Mapping[str, Any], ax: "Axes | None"
) -> "Axes":
    """Draw the marginal survival of each group, beside its nonparametric estimate."""
    check_choice("km", km, (True, False))
    rows = query.fit.design.rows
    name = "Kaplan-Meier" if rows.upper is None else "Turnbull"
    name += " (first event)" * bool(rows.who.after_event.any() and rows.start is None)
    return _beside(query, "survival", by, name if km else "", at, ax)


def expected_events(
    query: Query, by: str | None, nelson_aalen: bool, at: Mapping[str, Any], ax: "Axes | None"
) -> "Axes":
    """Draw the mean number of events in each group, beside its nonparametric estimate."""
    check_choice("nelson_aalen", nelson_aalen, (True, False))
    if query.fit.design.rows.start is None:
        raise FormulaError(
            "plot_expected_events() needs recurrent events in calendar time: fit "
            "Surv(start, stop, event)."
        )
    return _beside(query, "expected_events", by, "Nelson-Aalen" if nelson_aalen else "", at, ax)


def _beside(
    query: Query, kind: str, by: str | None, name: str, at: Mapping[str, Any], ax: "Axes | None"
) -> "Axes":
    """Draw the groups' mean curves, with the steps of the estimate that has this name, if any."""
    design, found = query.fit.design, observed.curves_by_group(query, kind, by, at)
    fitted = {label: pair[0] for label, pair in found.items()}
    steps = {label: pair[1] for label, pair in found.items()} if name else None
    title = by or (None if design.strata is None else str(design.strata.name))
    label = "Survival" if kind == "survival" else "Mean number of events"
    labels = design.time_label, label + _given(fitted, kind)
    ax = curves.draw_curves(ax, fitted, labels, title, steps, ("Model (marginal)", name))
    curves.fit_vertical(ax, fitted, kind)
    return ax


def effect(fit: LPSFit, term: str | None, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw the curve of a pspline or tvc term."""
    term = smooths.find_term(fit, term)
    groups = curves.groups_of(smooths.effect(fit, term, None, alpha), "coefficient")
    labels = term[len("pspline(") : -1], "Log hazard ratio against the sample's mean"
    if names := fit.design.varying.get(term):
        labels = (
            fit.design.time_label,
            f"Log hazard ratio of {names[0] if len(names) == 1 else term}",
        )
    return curves.mark_zero(curves.draw_curves(ax, groups, labels))


def residual_panels(fit: LPSFit, ax: Any) -> "Figure":
    """Draw the checks that apply to this fit."""
    rows, design = fit.design.rows, fit.design
    kind = "deviance" if rows.upper is None else "martingale"
    values, score = residuals.residuals(fit, kind).to_numpy(), fit.score(rows.predictors)
    label = f"{kind.capitalize()} residual"
    panels = [diagnostics.scatter(score, values, rows.weight, "Linear predictor", label)]
    if rows.upper is not None:
        panels.append(lambda own: survival(Query(fit), None, True, {}, own))
        return diagnostics.figure(panels, ax)
    panels.insert(0, diagnostics.cox_snell(residuals.cox_snell_curve(fit)))
    if design.names:
        events = residuals.event_order(fit)
        scaled = residuals.residuals(fit, "schoenfeld").to_numpy() @ fit.covariance * rows.n_events
        panels += [
            diagnostics.scatter(
                rows.stop[events],
                column,
                rows.weight[events],
                design.time_label,
                f"Scaled Schoenfeld residual\n{name}",
            )
            for name, column in zip(design.names[:_MOST_SCHOENFELD], scaled.T, strict=False)
        ]
    return diagnostics.figure(panels, ax)
