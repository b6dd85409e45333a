"""Draw clusters' ratios of observed to expected events between their control limits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _NAME_LETTERS, _NAME_POINTS = 20, 24, 8
_LINE_STYLES: tuple[dict[str, Any], ...] = (
    {"color": canvas.GREY, "linestyle": "--", "linewidth": 1.1},
    {"color": canvas.COLOURS[0], "linestyle": "-", "linewidth": 1.3},
)
_POINT_STYLES: tuple[dict[str, Any], ...] = (
    {"marker": "o", "color": canvas.GREY, "markersize": 4, "alpha": 0.7},
    {"marker": "o", "color": canvas.COLOURS[1], "markersize": 5.5, "markerfacecolor": "white"},
    {"marker": "D", "color": canvas.COLOURS[1], "markersize": 5.5},
)


class FunnelPoints(NamedTuple):
    """The clusters, the most extreme first.

    ``n_crossed`` is 0 for one within all the limits, and else the number of the last pair that it
    lies outside.
    """

    names: list[str]
    expected: Array
    ratio: Array
    n_crossed: Array


def draw_funnel(
    ax: "Axes | None", points: FunnelPoints, grid: Array, limits: Mapping[str, Array], x_label: str
) -> "Axes":
    """Draw the points, and each named pair of ``limits`` along a ``grid`` of expected events."""
    ax, entries = canvas.axes(ax, 4.8), []
    ax.axhline(1, color=canvas.GREY, linewidth=0.8, zorder=0)
    for (label, pair), style in zip(limits.items(), _LINE_STYLES, strict=False):
        entries.append((ax.plot(grid, pair.T, **style)[0], label))
    kinds = ["", "Outside the Poisson limits", "Outside those with the frailty"]
    for n_crossed, (label, style) in enumerate(zip(kinds, _POINT_STYLES, strict=True)):
        if np.any(chosen := points.n_crossed == n_crossed):
            (line,) = ax.plot(
                points.expected[chosen], points.ratio[chosen], ls="", clip_on=False, **style
            )
            entries += [(line, label)] if label else []
    top = 1.12 * max(points.ratio.max(), *(pair[1, len(grid) // 2] for pair in limits.values()))
    ax.set(xlim=(0, grid[-1]), ylim=(-0.03 * top, top), ylabel="Observed / expected events")
    outliers = np.flatnonzero(points.n_crossed)
    if len(outliers) > _MOST_NAMES:
        x_label += f". The {_MOST_NAMES} most extreme of {len(outliers):,} outliers are named"
    ax.set_xlabel(canvas.wrapped(x_label, 60))
    canvas.legend(ax, entries, above=True)
    _name_points(ax, points, outliers[:_MOST_NAMES])
    return ax


def _name_points(ax: "Axes", points: FunnelPoints, named: Array) -> None:
    """Write each name beside its point, in the first place where it covers no other name."""
    from matplotlib.transforms import Bbox

    to_points = 72 / ax.figure.dpi
    places = ax.transData.transform(np.column_stack([points.expected, points.ratio])) * to_points
    taken = [Bbox.from_bounds(x - 3, y - 3, 6, 6) for x, y in places[named]]
    for k in named:
        name = canvas.wrapped(points.names[k], _NAME_LETTERS)
        width = 0.8 * canvas.text_width([name])
        height = (_NAME_POINTS + 1.5) * (1 + name.count("\n"))
        away = 1 if points.ratio[k] > 1 else -1
        offsets = [
            (right, rise * away * height - height / 2)
            for rise in (0, 1, -1, 2, -2, 3, -3)
            for right in (5, -5 - width)
        ]
        boxes = [Bbox.from_bounds(x, y, width, height) for x, y in places[k] + np.array(offsets)]
        frame = np.asarray(ax.bbox.extents) * to_points
        crowding = [
            box.count_overlaps(taken) + np.sum(box.min < frame[:2]) + np.sum(box.max > frame[2:])
            for box in boxes
        ]
        best = int(np.argmin(crowding))
        taken.append(boxes[best])
        leader = {"arrowstyle": "-", "color": canvas.GREY, "linewidth": 0.5, "shrinkA": 0}
        ax.annotate(
            name,
            (points.expected[k], points.ratio[k]),
            offsets[best],
            textcoords="offset points",
            va="bottom",
            fontsize=_NAME_POINTS,
            arrowprops=leader if best > 1 else None,
        )
