"""The plot of clusters' frailties over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._reporting import canvas
from lpsfrailty._reporting.curve_plots import draw_curves
from lpsfrailty._reporting.formatting import format_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_BACKGROUND = 100


def draw_paths(
    ax: "Axes | None",
    named: Mapping[str, pd.DataFrame],
    others: Array,
    time_label: str,
    grouping: str,
    alpha: float,
) -> "Axes":
    """Draw the ``named`` paths with their bands, over the (clusters, times) ``others`` in grey.

    Each table has ``time, estimate, lower, upper``. Many others are thinned to evenly spaced ranks.
    """
    y_label = f"Frailty with {format_level(alpha)} band (log scale)"
    ax = draw_curves(ax, named, time_label, y_label)
    entries = list(zip(ax.lines[-len(named) :], named, strict=True))
    times = next(iter(named.values()))["time"].to_numpy()
    if count := len(others):
        ranks = np.unique(np.linspace(0, count - 1, _MOST_IN_BACKGROUND).round().astype(int))
        others = others[np.argsort(np.log(others).mean(axis=1), kind="stable")[ranks]]
        opacity = 0.45 if count < 30 else 0.2
        lines = ax.plot(times, others.T, color=canvas.GREY, lw=0.6, alpha=opacity, zorder=1)
        label = "The others" if len(ranks) == count else f"{len(ranks)} of the {count:,} others"
        entries.append((lines[0], label))
    canvas.legend(ax, entries, f"Cluster ({grouping})", above=True)
    ax.axhline(1, color="black", linewidth=0.8, zorder=0)
    bands = [table[LIMITS].to_numpy().ravel() for table in named.values()]
    low, high = canvas.ratio_range(np.concatenate([*bands, others.ravel()]))
    ax.set(yscale="log", ylim=(low, high))
    canvas.log_ticks(ax.yaxis, low, high)
    return ax
