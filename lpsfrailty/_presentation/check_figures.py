"""Gather what the plots of residuals and of calibration show."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import short_names
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._inference import residuals, validation
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._prediction.times import read_time
from lpsfrailty._presentation.curve_figures import GroupOptions, plot_survival
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting.calibration_plot import draw_calibration
from lpsfrailty._reporting.residual_plots import Panel, cox_snell_panel, draw_panels, scatter_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_SCHOENFELD_PANELS = 6


def plot_calibration(
    submodel: Submodel[Fit],
    sample: validation.ValidationSample,
    time: float,
    groups: int | None,
    alpha: float,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the observed against the predicted risk by one time."""
    time = read_time(time, "time")
    table = validation.calibrate(submodel, sample, time, groups, alpha)
    return draw_calibration(ax, table, time_in_words(time, UserLabels(labels), submodel.design))


def time_in_words(time: float, labels: UserLabels, design: Design) -> str:
    """Name a time, with the user's label for its unit if there is one."""
    unit = labels.time_axis(design)
    return f"time {time:g}" if unit == design.time_label else f"{time:g} ({unit})"


def plot_diagnostics(
    submodel: Submodel[Fit], labels: Mapping[Any, str] | None, ax: Any
) -> "Figure":
    """Draw the residual plots that the kind of censoring allows."""
    fit = submodel.fit
    if submodel.design.rows.upper is not None:
        panels = [
            _linear_predictor_panel(submodel, "martingale"),
            lambda axes: plot_survival(
                Analysis([fit]), GroupOptions(labels=labels), "survival", True, False, axes
            ),
        ]
    else:
        panels = [
            _linear_predictor_panel(submodel, "deviance"),
            *_schoenfeld_panels(submodel, UserLabels(labels)),
        ]
        if not fit.frailty.changes_with_time:  # the curve needs each row's one frailty
            panels.insert(0, cox_snell_panel(residuals.cox_snell_curve(submodel)))
    return draw_panels(panels, ax)


def _linear_predictor_panel(submodel: Submodel[Fit], kind: str) -> Panel:
    rows = submodel.population
    return scatter_panel(
        submodel.linear_predictor(rows.predictors),
        residuals.residuals(submodel, kind).to_numpy(),
        rows.weight,
        "Linear predictor",
        f"{kind.capitalize()} residual",
        with_band=submodel.fit.sandwich is None,
    )


def _schoenfeld_panels(submodel: Submodel[Fit], words: UserLabels) -> Iterator[Panel]:
    """Yield the residuals against time, scaled by the inverse of the information per event."""
    design, rows = submodel.design, submodel.population
    if not design.names:
        return
    events = residuals.event_order(submodel)
    unscaled = residuals.residuals(submodel, "schoenfeld").to_numpy()
    times, weight = rows.stop[events], rows.weight[events]
    robust = submodel.fit.sandwich is not None
    if robust:  # a sandwich covariance is not the inverse of the information
        scale = np.linalg.pinv((unscaled.T * weight) @ unscaled / weight.sum(), hermitian=True)
    else:
        scale = submodel.coefficient_covariance * rows.n_events
    names = short_names(design)[:_MAX_SCHOENFELD_PANELS]
    for name, scaled in zip(names, (unscaled @ scale).T, strict=False):
        y_label = f"Scaled Schoenfeld residual\n{words.coefficient(name, design)}"
        yield scatter_panel(times, scaled, weight, words.time_axis(design), y_label, not robust)
