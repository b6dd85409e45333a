"""Gather what the plots of a multi-state model show, and the words on their axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import DataError, check_choice
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference import state_validation
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.validation import ValidationSample
from lpsfrailty._prediction.groups import GroupCurves, read_by
from lpsfrailty._prediction.states.groups import states_by_group
from lpsfrailty._prediction.tables import long_table
from lpsfrailty._prediction.times import read_time, read_times
from lpsfrailty._presentation.check_figures import time_in_words
from lpsfrailty._presentation.curve_figures import GroupOptions, distinct_labels, risk_table_label
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting import curve_plots, state_plots
from lpsfrailty._reporting.calibration_plot import draw_calibration
from lpsfrailty._reporting.state_plots import StateCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _shown_states(layout: TransitionLayout, states: Any, has_every_state: bool) -> list[int]:
    if states is None:
        return list(range(0 if has_every_state else 1, len(layout.states)))
    if not len(names := np.ravel(np.array(states, dtype=object))):
        raise DataError("states= must name at least one state.")
    return list(dict.fromkeys(map(layout.state_position, names)))


def plot_states(
    analysis: Analysis, options: GroupOptions, states: Any, stacked: bool, observed: bool, ax: Any
) -> "Axes":
    """Draw each group's fitted state probabilities over the Aalen-Johansen estimates."""
    check_choice("stacked", stacked, (True, False))
    check_choice("observed", observed, (True, False))
    layout, labels, alpha = analysis.fit.transitions, UserLabels(options.labels), options.alpha
    assert layout is not None
    by = read_by(options.by)
    shown = _shown_states(layout, states, stacked or not (by or layout.is_competing_risks))
    times_given = not isinstance(options.at_risk, bool | np.bool_ | None)
    risk_times = read_times(options.at_risk) if times_given else None
    curves = analysis.grouped_curves(
        lambda fit, at: states_by_group(fit, by, alpha, options.start, at), alpha
    ).groups

    keys = list(dict.fromkeys(key[:-1] for key in curves))
    group_labels = distinct_labels([", ".join(map(labels.level, by, key)) for key in keys])
    names = distinct_labels([labels.state(analysis.fit, k) for k in range(len(layout.states))])
    groups = {
        label: [curves[(*key, state)] for state in layout.states]
        for label, key in zip(group_labels, keys, strict=True)
    }
    drawn = {
        label: {
            names[k]: StateCurve(
                k, long_table(own[k].fitted, alpha), own[k].observed if observed else None
            )
            for k in shown
        }
        for label, own in groups.items()
    }
    # Each panel's rows of numbers at risk: a row for each state, or else for each group.
    transient = np.flatnonzero(~layout.absorbing)
    title = ", ".join(map(labels.find, by))
    tables: list[dict[str, list[GroupCurves]]] = [
        {risk_table_label(label, title): own for label, own in groups.items()}
    ]
    if stacked or len(groups) == 1:
        tables = [{names[k]: [own[k]] for k in transient} for own in groups.values()]
    has_table = times_given or bool(options.at_risk)
    axes = state_plots.panels(ax, len(tables), list(tables[0]) * has_table)
    if stacked:
        state_plots.draw_stacks(axes, drawn, title)
    else:
        state_plots.draw_lines(axes[0], drawn, title)
    is_incidence = layout.absorbing[shown].all()
    y_label = "Cumulative incidence" if is_incidence else "Probability of being in the state"
    if len(shown) == 1:
        y_label += f": {names[shown[0]]}"
    if options.start:
        y_label += f", from time {read_time(options.start, 'start'):.4g}"
    for panel, table in zip(axes, tables, strict=True):
        state_plots.label_axes(panel, labels.time_axis(analysis.fit.follow_up_design), y_label)
        if has_table:
            times = curve_plots.visible_ticks(panel) if risk_times is None else risk_times
            counts = {
                label: np.sum([each.at_risk(times) for each in parts], axis=0)
                for label, parts in table.items()
            }
            curve_plots.draw_risk_table(panel, times, counts)
    return axes[0]


def plot_calibration(
    fit: Fit,
    sample: ValidationSample,
    time: float,
    cause: Any,
    groups: int | None,
    alpha: float,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the observed against the predicted incidence of one cause, by one time."""
    layout, time, words = fit.transitions, read_time(time, "time"), UserLabels(labels)
    assert layout is not None
    position = state_validation.read_causes(layout, cause)[0]
    table = state_validation.calibrate(fit, sample, time, position, groups, alpha)
    when = time_in_words(time, words, fit.follow_up_design)
    risk = f"risk of {words.state(fit, position)}"
    return draw_calibration(ax, table, when, risk, "Aalen-Johansen")
