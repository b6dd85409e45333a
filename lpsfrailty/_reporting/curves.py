"""Plots of curves over time or along a covariate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS, _RISK_LETTERS = 400, 26


def groups_of(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """Split a table by a column, if it has it."""
    if column not in table:
        return {"": table}
    return {str(k): part for k, part in table.groupby(column, sort=False, observed=True)}


def _band(ax: "Axes", table: pd.DataFrame, number: int, shade: float) -> Any:
    style, along = canvas.line_style(number), table.iloc[:, 0]
    (line,) = ax.plot(along, table["estimate"], linewidth=2, **style)
    ax.fill_between(along, table["lower"], table["upper"], color=style["color"], alpha=shade, lw=0)
    return line


def draw_curves(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    title: str | None = None,
    steps: Mapping[str, pd.DataFrame] | None = None,
    names: tuple[str, ...] = (),
) -> "Axes":
    """Draw curves with bands, and any step estimates beside them.

    ``labels`` are those of the axes, ``title`` names the groups, and ``names`` say what
    the curves, the steps and, if they are to be drawn, the steps' limits are.
    """
    ax, entries = canvas.axes(ax), []
    for number, (label, table) in enumerate(curves.items()):
        entries.append((_band(ax, table, number, 0.18 if len(curves) < 3 else 0.09), label))
        if steps and label in steps:
            observed, colour = steps[label], canvas.line_style(number)["color"]
            for column in observed.columns.intersection(LIMITS if names[2:] else LIMITS[:1]):
                width, dash = (1, "--") if column == "estimate" else (0.6, ":")
                ax.step(
                    observed["time"], observed[column], where="post", c=colour, lw=width, ls=dash
                )
    entries = entries if len(entries) > 1 else []
    if steps:
        entries += [(canvas.key(lw=2), names[0]), (canvas.key(lw=1, ls="--"), names[1])]
        entries += [(canvas.key(lw=0.8, ls=":"), name) for name in names[2:]]
    canvas.legend(ax, entries, title if len(curves) > 1 else None)
    ax.set(xlabel=canvas.wrapped(labels[0], 60), ylabel=canvas.wrapped(labels[1], 40))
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


def draw_effect(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    labels: tuple[str, str],
    rug: Array,
    as_ratios: bool,
) -> "Axes":
    """Draw log hazard ratios, or the ratios on a log axis, over a rug of at most 400 quantiles."""
    if as_ratios:
        curves = {k: t.assign(**{c: exp(t[c]) for c in LIMITS}) for k, t in curves.items()}
    ax = draw_curves(ax, curves, labels)
    ax.axhline(float(as_ratios), color=canvas.GREY, linewidth=0.8, zorder=0)
    marks = np.unique(np.sort(rug)[np.linspace(0, len(rug) - 1, _MOST_MARKS).round().astype(int)])
    ax.plot(
        marks,
        np.full(len(marks), 0.015),
        "|",
        color="black",
        alpha=0.5,
        markeredgewidth=0.6,
        transform=ax.get_xaxis_transform(),
    )
    if as_ratios:
        values = np.vstack([table[LIMITS] for table in curves.values()])
        # A band that explodes where the data are thin must not flatten the curve.
        values = np.clip(values, values[:, 0].min() / 20, values[:, 0].max() * 20)
        low, high = canvas.ratio_range(values)
        ax.set(yscale="log", ylim=(low, high))
        canvas.log_ticks(ax.yaxis, low, high)
    return ax


def room_for_counts(ax: "Axes | None", labels: list[str]) -> "Axes":
    """Return the given axes, or those of a new figure with room for the numbers at risk."""
    texts = [canvas.wrapped(label, _RISK_LETTERS) for label in labels]
    lines = sum(1 + text.count("\n") for text in texts)
    return canvas.axes(ax, 4.6 + 0.2 * lines, 6 + max(canvas.text_width(texts) / 72, 0.6))


def ticks_within(ax: "Axes") -> Array:
    """Return the times that the axis marks."""
    (low, high), ticks = ax.get_xlim(), np.asarray(ax.get_xticks())
    return ticks[(ticks >= low) & (ticks <= high)]


def write_counts(ax: "Axes", times: Array, counts: Mapping[str, Array]) -> None:
    """Write each group's numbers at risk under the axis, whose ticks become these times."""
    ax.set_xticks(times)
    size, colour = ax.xaxis.label.get_fontproperties().get_size_in_points(), "black"

    def write(text: str, x: float, along: str, offset: tuple[float, float], **style: Any) -> None:
        # They hang from the axis label, so that they clear it whatever its size.
        style |= {"va": "top", "color": colour, "size": 0.9 * size, "annotation_clip": False}
        ax.annotate(text, (x, 0), offset, (along, ax.xaxis.label), "offset points", **style)

    rows = {label: [f"{count:,.0f}" for count in own] for label, own in counts.items()}
    left, down = -size - canvas.text_width(row[0] for row in rows.values()) / 2, -0.3 * size
    write("Number at risk", 0, "axes fraction", (left, down), ha="right", weight="bold")
    down -= 1.4 * size
    for number, (label, row) in enumerate(rows.items()):
        colour, text = canvas.line_style(number)["color"], canvas.wrapped(label, _RISK_LETTERS)
        write(text, 0, "axes fraction", (left, down), ha="right")
        for time, count in zip(times, row, strict=True):
            write(count, time, "data", (0, down), ha="center")
        down -= size * (1.4 + 1.1 * text.count("\n"))
