"""Plots of estimates with intervals: the forest and the caterpillar."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas
from lpsfrailty._reporting.numbers import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _MOST_BARS = 40, 300


def _visible_range(values: Array) -> tuple[float, float]:
    """Return limits for a log axis that hold 1, and that a runaway estimate does not stretch."""
    usable = np.log(np.append(values[(values > 1e-8) & (values < 1e8)], 1))
    margin = 0.06 * np.ptp(usable) or 0.1
    return float(np.exp(usable.min() - margin)), float(np.exp(usable.max() + margin))


def _labelled(ax: "Axes | None", table: pd.DataFrame, xlabel: str, ylabel: str) -> "Axes":
    """Draw one labelled horizontal interval for each row, the first on top."""
    ax = canvas.axes(ax, height=min(1.4 + 0.26 * len(table), 30))
    values, rows = table.iloc[:, :3].to_numpy(), np.arange(len(table))
    low, high = _visible_range(values)
    estimate, lower, upper = np.clip(values, low, high).T
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.hlines(rows, lower, upper, color=canvas.COLOURS[0], linewidth=1.6)
    inside = estimate == values[:, 0]
    ax.plot(estimate[inside], rows[inside], "o", color=canvas.COLOURS[0])
    ax.set(xscale="log", xlim=(low, high), ylim=(len(table) - 0.4, -0.6), xlabel=xlabel)
    ax.set_ylabel(canvas.plain(ylabel))
    ax.set_yticks(rows, [canvas.plain(label) for label in table.index])
    canvas.log_ticks(ax.xaxis, low, high)
    return ax


def forest(ax: "Axes | None", table: pd.DataFrame, alpha: float) -> "Axes":
    """Draw hazard ratios on a log axis."""
    return _labelled(ax, table, f"Hazard ratio with {level(alpha)} interval (log scale)", "Term")


def caterpillar(ax: "Axes | None", table: pd.DataFrame, alpha: float) -> "Axes":
    """Draw ranked frailties: labelled if few, as bars if many, and as a band if very many."""
    table, label = (
        table.sort_values("estimate", kind="stable"),
        f"Frailty with {level(alpha)} interval",
    )
    name = ", ".join(map(str, table.index.names))
    if len(table) <= _MOST_LABELS:
        return _labelled(ax, table[::-1], f"{label} (log scale)", f"Cluster ({name})")
    ax, colour = canvas.axes(ax), canvas.COLOURS[0]
    values, rank = table.iloc[:, :3].to_numpy(), np.arange(1, len(table) + 1)
    low, high = _visible_range(values)
    estimate, lower, upper = np.clip(values, low, high).T
    if len(table) <= _MOST_BARS:
        ax.vlines(rank, lower, upper, color=colour, linewidth=0.8, alpha=0.45)
        ax.plot(rank, estimate, ".", color=colour, markersize=4)
    else:
        shown = np.unique(np.linspace(0, len(table) - 1, 5000).astype(int))
        ax.vlines(rank[shown], lower[shown], upper[shown], color=colour, lw=0.3, alpha=0.12)
        ax.plot(rank[shown], estimate[shown], color=colour, linewidth=2)
    ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(low, high), ylabel=f"{label} (log scale)")
    ax.set_xlabel(canvas.plain(f"Cluster ({name}), ranked by frailty"))
    canvas.log_ticks(ax.yaxis, low, high)
    return ax
