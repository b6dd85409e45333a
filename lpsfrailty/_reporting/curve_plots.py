"""Draw curves over time or along a covariate, with their pointwise limits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_RUG_MARKS = 400
_GROUP_LABEL_LETTERS = 26


class StepCurves(NamedTuple):
    """Nonparametric estimates to draw beside the fitted curves.

    Attributes
    ----------
    tables
        Each group's ``time, estimate``, and perhaps ``lower, upper``, under the group's label.
    model_name, name
        What the legend calls the fitted curves, and the steps.
    limits_name
        What it calls the limits of the steps, which are drawn only if they have a name.
    """

    tables: Mapping[str, pd.DataFrame]
    model_name: str
    name: str
    limits_name: str | None = None


def split_by(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """Split a table by the values of a column; a table without that column is one group."""
    if column not in table:
        return {"": table}
    return {str(k): part for k, part in table.groupby(column, sort=False, observed=True)}


def _draw_band(ax: "Axes", table: pd.DataFrame, group: int, opacity: float, stepped: bool) -> Any:
    style = canvas.line_style(group)
    x, estimate, lower, upper = table.iloc[:, 0], *(table[name] for name in LIMITS)
    drawstyle = "steps-post" if stepped else "default"
    (line,) = ax.plot(x, estimate, linewidth=2, drawstyle=drawstyle, **style)
    step: Any = "post" if stepped else None
    ax.fill_between(x, lower, upper, step=step, color=style["color"], alpha=opacity, lw=0)
    return line


def _draw_steps(ax: "Axes", table: pd.DataFrame, group: int, with_limits: bool) -> None:
    colour = canvas.line_style(group)["color"]
    for column in table.columns.intersection(LIMITS if with_limits else LIMITS[:1]):
        width, dash = (1, "--") if column == "estimate" else (0.6, ":")
        ax.step(table["time"], table[column], where="post", c=colour, lw=width, ls=dash)


def draw_curves(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    x_label: str,
    y_label: str,
    legend_title: str | None = None,
    steps: StepCurves | None = None,
    stepped: bool = False,
) -> "Axes":
    """Draw each group's curve with its band, and any step estimates beside them.

    Each table has the x values in its first column, and then ``estimate, lower, upper``.
    ``stepped`` curves hold each value until the next x.
    """
    ax = canvas.axes(ax)
    opacity = 0.18 if len(curves) < 3 else 0.09
    entries = []
    for group, (label, table) in enumerate(curves.items()):
        line = _draw_band(ax, table, group, opacity, stepped)
        if len(curves) > 1:
            entries.append((line, label))
        if steps and label in steps.tables:
            _draw_steps(ax, steps.tables[label], group, steps.limits_name is not None)
    if steps:
        entries.append((canvas.legend_line(lw=2), steps.model_name))
        entries.append((canvas.legend_line(lw=1, ls="--"), steps.name))
        if steps.limits_name is not None:
            entries.append((canvas.legend_line(lw=0.8, ls=":"), steps.limits_name))
    canvas.legend(ax, entries, legend_title if len(curves) > 1 else None)
    ax.set(xlabel=canvas.wrapped(x_label, 60), ylabel=canvas.wrapped(y_label, 40))
    ax.margins(x=0)
    return ax


def set_vertical_range(ax: "Axes", curves: Mapping[str, pd.DataFrame], kind: str) -> None:
    """Start the axis at 0, and keep extremes from flattening the curves.

    These are a very wide band in the tail, and a hazard that falls from a spike at the very start.
    """
    time, estimate, upper = (
        np.concatenate([table[column].to_numpy() for table in curves.values()])
        for column in ("time", "estimate", "upper")
    )
    if kind == "hazard":
        estimate = estimate[time >= time.min() + 0.01 * np.ptp(time)]
    top = 1 if kind == "survival" else min(upper.max(), 2.5 * estimate.max())
    if np.isfinite(top) and top > 0:
        ax.set_ylim(0, 1.03 * top)


def draw_effect(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    x_label: str,
    y_label: str,
    rug: Array,
    as_ratios: bool,
) -> "Axes":
    """Draw log hazard ratios, or the ratios on a log axis, over a rug of at most 400 quantiles."""
    if as_ratios:
        curves = {
            label: table.assign(**{column: exp(table[column]) for column in LIMITS})
            for label, table in curves.items()
        }
    ax = draw_curves(ax, curves, x_label, y_label)
    ax.axhline(1.0 if as_ratios else 0.0, color=canvas.GREY, linewidth=0.8, zorder=0)
    ranks = np.linspace(0, len(rug) - 1, _MAX_RUG_MARKS).round().astype(int)
    marks = np.unique(np.sort(rug)[ranks])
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
        # A very wide band where the data are thin must not flatten the curve.
        values = np.clip(values, values[:, 0].min() / 20, values[:, 0].max() * 20)
        low, high = canvas.ratio_range(values)
        ax.set(yscale="log", ylim=(low, high))
        canvas.log_ticks(ax.yaxis, low, high)
    return ax


def axes_with_risk_table(ax: "Axes | None", labels: list[str]) -> "Axes":
    """Return the given axes, or those of a new figure with room for the numbers at risk."""
    texts = [canvas.wrapped(label, _GROUP_LABEL_LETTERS) for label in labels]
    lines = sum(1 + text.count("\n") for text in texts)
    return canvas.axes(ax, 4.6 + 0.2 * lines, 6 + max(canvas.text_width(texts) / 72, 0.6))


def visible_ticks(ax: "Axes") -> Array:
    """Return the times of the ticks that lie within the horizontal axis."""
    low, high = ax.get_xlim()
    ticks = np.asarray(ax.get_xticks())
    return ticks[(ticks >= low) & (ticks <= high)]


def draw_risk_table(ax: "Axes", times: Array, counts: Mapping[str, Array]) -> None:
    """Write each group's numbers at risk under the axis, whose ticks become these times."""
    ax.set_xticks(times)
    size = ax.xaxis.label.get_fontproperties().get_size_in_points()

    def write(text: str, x: float, system: str, offset: tuple[float, float], **style: Any) -> None:
        # The text is placed relative to the axis label, so that it clears a label of any size.
        style |= {"va": "top", "size": 0.9 * size, "annotation_clip": False}
        ax.annotate(text, (x, 0), offset, (system, ax.xaxis.label), "offset points", **style)

    rows = {label: [f"{count:,.0f}" for count in row] for label, row in counts.items()}
    left = -size - canvas.text_width(row[0] for row in rows.values()) / 2
    height = -0.3 * size
    heading_style = {"ha": "right", "weight": "bold", "color": "black"}
    write("Number at risk", 0, "axes fraction", (left, height), **heading_style)
    height -= 1.4 * size
    for group, (label, row) in enumerate(rows.items()):
        colour = canvas.line_style(group)["color"]
        text = canvas.wrapped(label, _GROUP_LABEL_LETTERS)
        write(text, 0, "axes fraction", (left, height), ha="right", color=colour)
        for time, count in zip(times, row, strict=True):
            write(count, time, "data", (0, height), ha="center", color=colour)
        height -= size * (1.4 + 1.1 * text.count("\n"))
