"""The calibration plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_calibration(
    ax: "Axes | None",
    table: pd.DataFrame,
    when: str,
    risk: str = "risk",
    estimator: str = "Kaplan-Meier",
) -> "Axes":
    """Draw each group's observed risk against the predicted, over the line of equality."""
    ax = canvas.axes(ax, height=5.2)
    colour = canvas.COLOURS[0]
    top = min(1.08 * float(np.nanmax(table.to_numpy())), 1) or 1
    ax.plot([0, top], [0, top], color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
    ax.vlines(table["expected"], table["lower"], table["upper"], color=colour, linewidth=1.2)
    ax.plot(table["expected"], table["observed"], "o", color=colour, clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    ax.set_xlabel(canvas.wrapped(f"Predicted {risk} by {when}", 60))
    ax.set_ylabel(f"Observed risk ({estimator})")
    return ax
