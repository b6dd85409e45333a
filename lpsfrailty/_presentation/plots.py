"""Gather the tables that each plot of an LPS fit needs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._errors import check_choice
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference import residuals, smooths
from lpsfrailty._prediction import observed, predict
from lpsfrailty._prediction.curves import Forecast
from lpsfrailty._reporting import curves, diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SCHOENFELD = 6


def _given(tables: Mapping[str, pd.DataFrame]) -> str:
    """Say on what survival the curves are conditional."""
    starts = {float(table["time"].iloc[0]) for table in tables.values()}
    if starts == {0}:
        return ""
    return f", given survival to {f'{starts.pop():.4g}' if len(starts) == 1 else 'first entry'}"


def baseline(
    fit: LPSFit,
    kind: str,
    alpha: float,
    start: Any,
    ax: "Axes | None",
    breslow: pd.DataFrame | None = None,
) -> "Axes":
    """Draw each stratum's baseline, over any Breslow steps."""
    table = predict.baseline(Forecast(fit, "conditional", alpha, start=start), None, kind)
    groups, steps = curves.groups_of(table, "stratum"), None
    if breslow is not None:
        steps = {
            label: pd.concat([groups[label][["time", "estimate"]].head(1), part], ignore_index=True)
            for label, part in curves.groups_of(breslow, "stratum").items()
        }
    label = f"Baseline {kind.replace('_', ' ')}" + ("" if kind == "hazard" else _given(groups))
    title = None if fit.design.strata is None else str(fit.design.strata.name)
    ax = curves.draw_curves(
        ax, groups, (fit.design.time_label, label), title, steps, ("LPS", "Breslow")
    )
    curves.fit_vertical(ax, groups, kind)
    return ax


def survival(
    forecast: Forecast, by: str | None, km: bool, at: Mapping[str, Any], ax: "Axes | None"
) -> "Axes":
    """Draw the marginal survival of each group, beside its nonparametric estimate."""
    check_choice("km", km, (True, False))
    design, found = forecast.fit.design, observed.survival_by_group(forecast, by, at)
    fitted = {label: pair[0] for label, pair in found.items()}
    steps = {label: pair[1] for label, pair in found.items()} if km else None
    title = by or (None if design.strata is None else str(design.strata.name))
    names = "Model (marginal)", "Kaplan-Meier" if design.rows.upper is None else "Turnbull"
    ax = curves.draw_curves(
        ax, fitted, (design.time_label, "Survival" + _given(fitted)), title, steps, names
    )
    curves.fit_vertical(ax, fitted, "survival")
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
        panels.append(lambda own: survival(Forecast(fit), None, True, {}, own))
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
