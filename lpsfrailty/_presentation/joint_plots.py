"""The curves of a joint fit, beside their nonparametric estimates."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, check_choice
from lpsfrailty._prediction.curves import read_times
from lpsfrailty._prediction.joint.curves import curves_by_group
from lpsfrailty._prediction.joint.outlook import Outlook
from lpsfrailty._presentation.entries import Labels
from lpsfrailty._presentation.plots import Groups
from lpsfrailty._reporting import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORDS = {
    "survival": ("Survival", "Kaplan-Meier"),
    "risk": ("Risk of death", "Kaplan-Meier"),
    "expected_events": ("Mean number of events, allowing for death", "Nonparametric mean"),
}


def plot(outlook: Outlook, groups: Groups, observed: bool, ax: "Axes | None") -> "Axes":
    """Draw each group's mean curve, beside its nonparametric estimate if that is wanted."""
    kind, labels, by = outlook.kind, Labels(groups.labels), groups.by
    check_choice("observed" if kind == "expected_events" else "km", observed, (True, False))
    by = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    by_levels = curves_by_group(outlook, by, groups.at or {})
    found = {", ".join(map(labels.level, by, k)) or "All": own for k, own in by_levels.items()}
    if len(found) < len(by_levels):
        raise DataError(f"Two groups have the same label, among {list(found)}: change labels=.")
    marks = None if isinstance(groups.at_risk, bool | np.bool_) else read_times(groups.at_risk)
    if counted := marks is not None or groups.at_risk:
        ax = curves.room_for_counts(ax, list(found))
    fitted = {label: own.fitted for label, own in found.items()}
    steps = {label: _turned(own.observed, kind) for label, own in found.items() if observed}
    axes = labels.find(outlook.fit.parts[1].design.time_label), _WORDS[kind][0]
    names = "Model (marginal)", _WORDS[kind][1]
    ax = curves.draw_curves(ax, fitted, axes, ", ".join(map(labels.find, by)), steps, names)
    curves.fit_vertical(ax, fitted, kind)
    if counted:
        marks = curves.ticks_within(ax) if marks is None else marks
        curves.write_counts(ax, marks, {label: own.at_risk(marks) for label, own in found.items()})
    return ax


def _turned(steps: pd.DataFrame, kind: str) -> pd.DataFrame:
    return steps.assign(estimate=1 - steps["estimate"]) if kind == "risk" else steps
