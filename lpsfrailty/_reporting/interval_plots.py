"""Draw estimates with their intervals: the forest plot and the caterpillar plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas
from lpsfrailty._reporting.formatting import format_level, format_pvalue
from lpsfrailty._reporting.manuscript_layout import RatioName, TableEntry, table_lines
from lpsfrailty._reporting.section import INDENT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LABELLED_CLUSTERS, _MOST_NAMES = 40, 10
_MAX_INTERVALS, _SAMPLED_INTERVALS = 200, 100
_LABEL_LETTERS, _NOTE_LETTERS = 36, 80
_GAP_POINTS = 10


def _draw_labelled_intervals(
    ax: "Axes | None", bands: Array, labels: list[str], right_points: float, note_lines: int = 0
) -> tuple["Axes", Array]:
    """Draw a horizontal interval for each label, the first on top, and return their heights.

    A new figure gets ``right_points`` of room on the right, and ``note_lines`` lines below. An
    interval that runs off the axis ends in an arrow.
    """
    row_sizes = np.array([1 + 0.75 * label.count("\n") for label in labels])
    heights = np.cumsum(row_sizes) - row_sizes / 2 - 0.5
    colour = canvas.COLOURS[0]
    width = max(3.6 + (canvas.text_width(labels) + right_points) / 72, 6.4)
    ax = canvas.axes(ax, min(1.2 + 0.26 * row_sizes.sum() + 0.18 * note_lines, 100), width)
    low, high = canvas.ratio_range(bands)
    estimate, lower, upper = np.clip(bands, low, high).T
    ax.axvline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.hlines(heights, lower, upper, color=colour, linewidth=1.6)
    inside = estimate == bands[:, 0]
    ax.plot(estimate[inside], heights[inside], "o", color=colour)
    for edge, beyond, arrow in ((low, bands[:, 1] < low, "<"), (high, bands[:, 2] > high, ">")):
        if beyond.any():
            edges = np.full(beyond.sum(), edge)
            ax.plot(edges, heights[beyond], arrow, color=colour, clip_on=False)
    ax.set(xscale="log", xlim=(low, high), ylim=(row_sizes.sum() - 0.4, -0.6))
    ax.set_yticks(heights, labels)
    canvas.log_ticks(ax.xaxis, low, high)
    return ax, heights


def _write_column(
    ax: "Axes", heights: Array, heading: str, texts: list[str], offset: float
) -> None:
    """Write a column of text, ``offset`` points to the right of the axes."""
    style: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}
    ax.annotate(heading, (1, 1), (offset, 4), "axes fraction", weight="bold", va="bottom", **style)
    for height, text in zip(heights, texts, strict=True):
        ax.annotate(text, (1, height), (offset, 0), ("axes fraction", "data"), va="center", **style)


def draw_forest(
    ax: "Axes | None",
    entries: Sequence[TableEntry],
    ratio: RatioName,
    alpha: float,
    digits: int,
    note: str,
) -> "Axes":
    """Draw hazard ratios on a log axis, between their labels and their numbers, over any note."""
    lines = list(table_lines([entries]))
    rows = [line.entries[0] for line in lines]
    labels = [
        canvas.wrapped(line.label, _LABEL_LETTERS, 2 * INDENT if line.indented else "")
        for line in lines
    ]
    numbers = [row.text(digits) if row else "" for row in rows]
    pvalues = [format_pvalue(row.pvalue) if row else "" for row in rows]
    bands = [row.value if row and not isinstance(row.value, str) else [np.nan] * 3 for row in rows]
    heading = f"{ratio.short} ({format_level(alpha)} CI)"
    numbers_width = canvas.text_width([*numbers, heading + " " * 3]) + 2 * _GAP_POINTS
    note = canvas.wrapped(note, _NOTE_LETTERS)
    ax, heights = _draw_labelled_intervals(
        ax, np.array(bands), labels, numbers_width + 40, len(note.splitlines())
    )
    references = heights[[row is not None and row.is_reference for row in rows]]
    ax.plot(np.ones(len(references)), references, "s", color=canvas.GREY, markerfacecolor="white")
    for height, row, band in zip(heights, rows, bands, strict=True):
        if row and row.is_overall:
            ax.plot(band[0], height, "D", color=canvas.COLOURS[1], markersize=8)
    _write_column(ax, heights, heading, numbers, _GAP_POINTS)
    _write_column(ax, heights, "p", pvalues, numbers_width)
    labels_width = canvas.text_width(labels) + _GAP_POINTS
    ax.tick_params(axis="y", length=0, pad=labels_width)
    ax.set_yticks(heights, labels, ha="left")
    ax.set_ylabel("Variable", rotation=0, ha="left", va="bottom", weight="bold")
    ax.yaxis.set_label_coords(0, 1, canvas.offset_transform(ax, -labels_width, 4))
    ax.set_xlabel(f"{ratio.full.capitalize()} (log scale)")
    if note:
        under_label = "axes fraction", ax.xaxis.label
        style: dict[str, Any] = {"va": "top", "size": "small", "annotation_clip": False}
        ax.annotate(note, (0, 0), (-labels_width, -6), under_label, "offset points", **style)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def _name_outliers(ranked: pd.DataFrame, grouping: str) -> str:
    """Name the clusters whose intervals exclude 1, the most extreme first, or else the two ends."""
    lower, upper = ranked.iloc[:, 1], ranked.iloc[:, 2]
    sentences = []
    for side, names in ("above", ranked.index[lower > 1][::-1]), ("below", ranked.index[upper < 1]):
        if len(names):
            *first, last = names[:_MOST_NAMES]
            comma = "; " if any("," in name for name in names) else ", "
            listed = " or ".join(filter(None, [comma.join(first), last]))
            more = f", and in {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
            sentences.append(f"The interval is {side} 1 where {grouping} is {listed}{more}.")
    ends = f"No interval excludes 1. Lowest: {ranked.index[0]}. Highest: {ranked.index[-1]}."
    return "\n".join(canvas.wrapped(text, _NOTE_LETTERS) for text in sentences or [ends])


def draw_caterpillar(
    ax: "Axes | None", table: pd.DataFrame, quantity: str, grouping: str, alpha: float
) -> "Axes":
    """Draw ranked frailties: labelled if few, and with a sample of the intervals if very many."""
    table = table.sort_values("estimate", kind="stable")
    axis_label = canvas.wrapped(f"{quantity} with {format_level(alpha)} interval (log scale)", 48)
    bands, n_clusters = table.iloc[:, :3].to_numpy(), len(table)
    if n_clusters <= _MAX_LABELLED_CLUSTERS:
        labels = [canvas.wrapped(text, _LABEL_LETTERS) for text in table.index[::-1]]
        ax, _ = _draw_labelled_intervals(ax, bands[::-1], labels, 0)
        ax.set(xlabel=axis_label, ylabel=canvas.wrapped(f"Cluster ({grouping})", 30))
        return ax
    ax = canvas.axes(ax)
    colour = canvas.COLOURS[0]
    sampled = n_clusters > _MAX_INTERVALS
    n_shown = _SAMPLED_INTERVALS if sampled else n_clusters
    shown = np.linspace(0, n_clusters - 1, n_shown).round().astype(int)
    rank = np.arange(1, n_clusters + 1)
    low, high = canvas.ratio_range(bands[shown])
    estimate, lower, upper = np.clip(bands, low, high).T
    bars = ax.vlines(rank[shown], lower[shown], upper[shown], color=colour, lw=0.8, alpha=0.5)
    (line,) = ax.plot(rank, estimate, "-" if sampled else ".", color=colour, markersize=4, lw=2)
    if sampled:
        sample = f"Intervals at {_SAMPLED_INTERVALS} evenly spaced ranks"
        canvas.legend(ax, [(line, f"All {n_clusters:,} clusters"), (bars, sample)], above=True)
    ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(low, high), ylabel=axis_label)
    ax.set_xlabel(canvas.wrapped(f"Cluster ({grouping}), in rank order", 60))
    style: dict[str, Any] = {"va": "top", "size": "small", "annotation_clip": False}
    under_label = "axes fraction", ax.xaxis.label
    ax.annotate(
        _name_outliers(table, grouping), (0, 0), (0, -6), under_label, "offset points", **style
    )
    canvas.log_ticks(ax.yaxis, low, high)
    return ax
