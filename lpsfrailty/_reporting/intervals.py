"""Plots of estimates with intervals: the forest and the caterpillar."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas
from lpsfrailty._reporting.layout import INDENT
from lpsfrailty._reporting.manuscript import REFERENCE, Entry, outline
from lpsfrailty._reporting.numbers import level, pvalue

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS, _MOST_BARS, _SAMPLED_BARS = 40, 200, 100
_LABEL_LETTERS, _NOTE_LETTERS, _GAP = 36, 80, 10


def _labelled(
    ax: "Axes | None", values: Array, labels: list[str], beside: float, below: int = 0
) -> tuple["Axes", Array]:
    """Draw a horizontal interval for each label, the first on top, and return their heights.

    ``beside`` is the room in points that a new figure needs on the right, and ``below`` that in
    lines. An interval that runs off the axis ends in an arrow.
    """
    sizes = np.array([1 + 0.75 * label.count("\n") for label in labels])
    rows, colour = np.cumsum(sizes) - sizes / 2 - 0.5, canvas.COLOURS[0]
    width = max(3.6 + (canvas.text_width(labels) + beside) / 72, 6.4)
    ax = canvas.axes(ax, min(1.2 + 0.26 * sizes.sum() + 0.18 * below, 100), width)
    low, high = canvas.ratio_range(values)
    estimate, lower, upper = np.clip(values, low, high).T
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.hlines(rows, lower, upper, color=colour, linewidth=1.6)
    inside = estimate == values[:, 0]
    ax.plot(estimate[inside], rows[inside], "o", color=colour)
    for edge, beyond, arrow in ((low, values[:, 1] < low, "<"), (high, values[:, 2] > high, ">")):
        if beyond.any():
            ax.plot(np.full(beyond.sum(), edge), rows[beyond], arrow, color=colour, clip_on=False)
    ax.set(xscale="log", xlim=(low, high), ylim=(sizes.sum() - 0.4, -0.6))
    ax.set_yticks(rows, labels)
    canvas.log_ticks(ax.xaxis, low, high)
    return ax, rows


def _column(ax: "Axes", rows: Array, heading: str, texts: list[str], offset: float) -> None:
    """Write a column of text to the right of the axes."""
    style: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}
    ax.annotate(heading, (1, 1), (offset, 4), "axes fraction", weight="bold", va="bottom", **style)
    for row, text in zip(rows, texts, strict=True):
        ax.annotate(text, (1, row), (offset, 0), ("axes fraction", "data"), va="center", **style)


def forest(
    ax: "Axes | None", entries: Sequence[Entry], alpha: float, digits: int, note: str
) -> "Axes":
    """Draw hazard ratios on a log axis, between their labels and their numbers, over any note."""
    lines = [(label, entry) for label, (entry,) in outline([entries])]
    labels = [
        canvas.wrapped(label, _LABEL_LETTERS, 2 * INDENT * label.startswith(INDENT))
        for label, _ in lines
    ]
    numbers = [entry.text(digits) if entry else "" for _, entry in lines]
    heading = f"HR ({level(alpha)} CI)"
    width = canvas.text_width([*numbers, heading + " " * 3]) + 2 * _GAP
    values = [e.value if e and not isinstance(e.value, str) else [np.nan] * 3 for _, e in lines]
    note = canvas.wrapped(note, _NOTE_LETTERS)
    ax, rows = _labelled(ax, np.array(values), labels, width + 40, len(note.splitlines()))
    references = rows[np.array(numbers) == REFERENCE]
    ax.plot(np.ones(len(references)), references, "s", color=canvas.GREY, markerfacecolor="white")
    _column(ax, rows, heading, numbers, _GAP)
    _column(ax, rows, "p", [pvalue(entry.p) if entry else "" for _, entry in lines], width)
    pad = canvas.text_width(labels) + _GAP
    ax.tick_params(axis="y", length=0, pad=pad)
    ax.set_yticks(rows, labels, ha="left")
    ax.set_ylabel("Variable", rotation=0, ha="left", va="bottom", weight="bold")
    ax.yaxis.set_label_coords(0, 1, canvas.shifted(ax, -pad, 4))
    ax.set_xlabel("Hazard ratio (log scale)")
    if note:
        place = "axes fraction", ax.xaxis.label
        style: dict[str, Any] = {"va": "top", "size": "small", "annotation_clip": False}
        ax.annotate(note, (0, 0), (-pad, -6), place, "offset points", **style)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def caterpillar(ax: "Axes | None", table: pd.DataFrame, name: str, alpha: float) -> "Axes":
    """Draw ranked frailties: labelled if few, and with a sample of the intervals if very many."""
    table = table.sort_values("estimate", kind="stable")
    label = f"Frailty with {level(alpha)} interval (log scale)"
    values, rank = table.iloc[:, :3].to_numpy(), np.arange(1, len(table) + 1)
    if len(table) <= _MOST_LABELS:
        labels = [canvas.wrapped(text, _LABEL_LETTERS) for text in table.index[::-1]]
        ax = _labelled(ax, values[::-1], labels, 0)[0]
        ax.set(xlabel=label, ylabel=canvas.wrapped(f"Cluster ({name})", 30))
        return ax
    ax, colour, many = canvas.axes(ax), canvas.COLOURS[0], len(table) > _MOST_BARS
    shown = (
        np.linspace(0, len(table) - 1, _SAMPLED_BARS if many else len(table)).round().astype(int)
    )
    low, high = canvas.ratio_range(values[shown])
    estimate, lower, upper = np.clip(values, low, high).T
    bars = ax.vlines(rank[shown], lower[shown], upper[shown], color=colour, lw=0.8, alpha=0.5)
    (line,) = ax.plot(rank, estimate, "-" if many else ".", color=colour, markersize=4, lw=2)
    if many:
        sample = f"Intervals at {_SAMPLED_BARS} evenly spaced ranks"
        canvas.legend(ax, [(line, f"All {len(table):,} clusters"), (bars, sample)], above=True)
    ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(low, high), ylabel=label)
    ax.set_xlabel(canvas.wrapped(f"Cluster ({name}), ranked by frailty", 60))
    canvas.log_ticks(ax.yaxis, low, high)
    return ax
