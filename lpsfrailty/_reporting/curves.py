"""Plots of curves over time or along a covariate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def groups_of(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """Split a table by a column, if it has it."""
    if column not in table:
        return {"": table}
    return {str(k): part for k, part in table.groupby(column, sort=False, observed=True)}


def _band(ax: "Axes", table: pd.DataFrame, number: int) -> Any:
    style, along = canvas.line_style(number), table.iloc[:, 0]
    (line,) = ax.plot(along, table["estimate"], linewidth=2, **style)
    ax.fill_between(along, table["lower"], table["upper"], color=style["color"], alpha=0.18, lw=0)
    return line


def draw_curves(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    title: str | None = None,
    steps: Mapping[str, pd.DataFrame] | None = None,
    names: tuple[str, str] = ("", ""),
) -> "Axes":
    """Draw curves with bands, and any step estimates beside them.

    ``labels`` are those of the axes, ``title`` names the groups, and ``names`` say what
    the curves and the steps are.
    """
    ax, entries = canvas.axes(ax), []
    for number, (label, table) in enumerate(curves.items()):
        entries.append((_band(ax, table, number), label))
        if steps and label in steps:
            observed, colour = steps[label], canvas.line_style(number)["color"]
            for column in observed.columns.intersection(["estimate", "lower", "upper"]):
                width, dash = (1, "--") if column == "estimate" else (0.6, ":")
                ax.step(
                    observed["time"], observed[column], where="post", c=colour, lw=width, ls=dash
                )
    entries = entries if len(entries) > 1 else []
    if steps:
        entries += [(canvas.key(lw=2), names[0]), (canvas.key(lw=1, ls="--"), names[1])]
    canvas.legend(ax, entries, title if len(curves) > 1 else None)
    ax.set(xlabel=canvas.plain(labels[0]), ylabel=canvas.plain(labels[1]))
    ax.margins(x=0)
    return ax


def fit_vertical(ax: "Axes", curves: Mapping[str, pd.DataFrame], kind: str) -> None:
    """Start at 0, and keep a band that explodes in the tail from flattening the curves."""
    estimate, upper = (
        np.concatenate([table[column].to_numpy() for table in curves.values()])
        for column in ("estimate", "upper")
    )
    top = min(upper.max(), 2.5 * estimate.max()) if kind != "survival" else 1
    if np.isfinite(top) and top > 0:
        ax.set_ylim(0, 1.03 * top)


def mark_zero(ax: "Axes") -> "Axes":
    """Draw the line of no effect."""
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    return ax
