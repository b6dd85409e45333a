"""Draw clusters' ratios of observed to expected events between their control limits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

_MOST_NAMES, _NAME_LETTERS, _NAME_POINTS = 20, 24, 8
_REACH = 2.0
"""The axis ends at this multiple of the upper limit for a typical cluster, unless a large one
lies higher."""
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
    top = _top_of_axis(points, grid, limits)
    shown = np.minimum(points.ratio, top)
    kinds = ["", "Outside the Poisson limits", "Outside those with the frailty"]
    for n_crossed, (label, style) in enumerate(zip(kinds, _POINT_STYLES, strict=True)):
        if np.any(chosen := points.n_crossed == n_crossed):
            (line,) = ax.plot(points.expected[chosen], shown[chosen], ls="", clip_on=False, **style)
            entries += [(line, label)] if label else []
    if np.any(above := points.ratio > top):
        arrows: dict[str, Any] = {"color": "black", "markersize": 5, "clip_on": False}
        (line,) = ax.plot(points.expected[above], 1.03 * shown[above], "^", **arrows)
        entries.append((line, "Above the scale"))
    top *= 1.05
    ax.set(xlim=(0, grid[-1]), ylim=(-0.03 * top, top), ylabel="Observed / expected events")
    outliers = np.flatnonzero(points.n_crossed)
    if len(outliers) > _MOST_NAMES:
        x_label += f". The {_MOST_NAMES} most extreme of {len(outliers):,} outliers are named"
    ax.set_xlabel(canvas.wrapped(x_label, 60))
    canvas.legend(ax, entries, above=True)
    named = outliers[:_MOST_NAMES]
    _name_points(ax, points, named[~above[named]], _list_points(ax, points, named[above[named]]))
    return ax


def _top_of_axis(points: FunnelPoints, grid: Array, limits: Mapping[str, Array]) -> float:
    """Return the highest ratio to show. One event in a tiny cluster must not flatten the rest."""
    upper = np.max([pair[1] for pair in limits.values()], axis=0)
    # Half of all the expected events are in clusters above this size.
    sizes = np.sort(points.expected)
    typical = sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]
    cap = _REACH * np.interp(typical, grid, upper)
    in_reach = points.ratio[(points.ratio <= cap) | (points.expected >= typical / 2)]
    return float(1.07 * max(in_reach.max(), upper[len(grid) // 2], min(cap, points.ratio.max())))


def _list_points(ax: "Axes", points: FunnelPoints, named: Array) -> list["Bbox"]:
    """List outliers above the scale in the top right corner, and return the room that takes."""
    from matplotlib.transforms import Bbox

    if not len(named):
        return []
    lines = ["Outliers above the scale (ratio)"]
    for k in named[np.argsort(points.expected[named], kind="stable")]:
        lines.append(f"{canvas.wrapped(points.names[k], _NAME_LETTERS)} ({points.ratio[k]:,.1f})")
    text = "\n".join(lines)
    ax.text(0.99, 0.98, text, ha="right", va="top", size=_NAME_POINTS, transform=ax.transAxes)
    corner = np.asarray(ax.bbox.max) * 72 / ax.figure.dpi
    size = 0.8 * canvas.text_width(lines), (_NAME_POINTS + 2) * (2 + text.count("\n"))
    return [Bbox(np.array([corner - size, corner]))]


def _name_points(ax: "Axes", points: FunnelPoints, named: Array, taken: list["Bbox"]) -> None:
    """Write each name beside its point, in the first place where it covers no other name."""
    from matplotlib.transforms import Bbox

    to_points = 72 / ax.figure.dpi
    places = ax.transData.transform(np.column_stack([points.expected, points.ratio])) * to_points
    taken = [*taken, *(Bbox.from_bounds(x - 3, y - 3, 6, 6) for x, y in places[named])]
    for k in named:
        name = canvas.wrapped(points.names[k], _NAME_LETTERS)
        width = 0.8 * canvas.text_width([name])
        height = (_NAME_POINTS + 1.5) * (1 + name.count("\n"))
        away = 1 if points.ratio[k] > 1 else -1
        offsets = [
            (right, rise * away * height - height / 2)
            for reach in (5, 25, 45)
            for rise in (0, 1, -1, 2, -2, 3, -3, 4, -4)
            for right in (reach, -reach - width)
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
