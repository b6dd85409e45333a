"""Gather what the plot of changing frailties shows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list
from lpsfrailty._inference import frailties
from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting.path_plot import draw_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS, _MOST_NAMED = 100, 8


def plot_paths(
    fit: Fit,
    term: str | None,
    times: Any,
    clusters: Any,
    alpha: float,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the clusters' paths, a few of them with names and bands."""
    design, words, rows = fit.design, UserLabels(labels), fit.design.rows
    frailties.require_paths(fit, "plot_frailties() with times= or clusters=")
    assert design.clusters is not None
    chosen = None if clusters is None else _positions(design.clusters, clusters)
    if times is None:
        first = 0 if rows.start is None else rows.start.min()
        times = np.linspace(first, rows.stop.max(), _GRID_POINTS)
    paths = frailties.paths(fit, term, times, alpha, "plot_frailties()")
    bands = paths.band(alpha).reshape(3, len(design.clusters), -1)
    if bands.shape[2] < 2:
        raise DataError("plot_frailties() needs two or more values in times= to draw the paths.")
    assert paths.index is not None
    shown = paths.index.get_level_values(-1)[: bands.shape[2]]
    chosen = _notable(bands[0]) if chosen is None else chosen
    columns, named = list(map(str, design.clusters.names)), {}
    for k, key in zip(chosen, design.clusters[chosen], strict=True):
        name = ", ".join(map(words.level, columns, key if isinstance(key, tuple) else [key]))
        named[name] = pd.DataFrame(
            {"time": shown} | dict(zip(LIMITS, exp(bands[:, k]), strict=True))
        )
    others = exp(np.delete(bands[0], chosen, axis=0))
    grouping = ", ".join(map(words.find, columns))
    return draw_paths(ax, named, others, words.time_axis(design), grouping, alpha)


def _notable(paths: Array) -> Array:
    """Return the clusters that are highest and lowest on average, and another that varies most."""
    level, change = paths.mean(axis=1).round(9), np.ptp(paths, axis=1).round(9)
    candidates = [level.argmax(), level.argmin(), *np.argsort(-change, kind="stable")[:3]]
    return np.array(list(dict.fromkeys(candidates))[:3])


def _positions(labels: pd.Index, clusters: Any) -> Array:
    """Return the places of the clusters that the user names."""
    is_one = not pd.api.types.is_list_like(clusters)
    is_one |= isinstance(clusters, tuple) and labels.nlevels > 1
    wanted = list(dict.fromkeys([clusters] if is_one else clusters))
    if not 0 < len(wanted) <= _MOST_NAMED:
        raise DataError(f"clusters= takes 1 to {_MOST_NAMED} clusters, not {len(wanted):,}.")
    place = {label: k for k, label in enumerate(labels)}
    if unknown := [label for label in wanted if label not in place]:
        raise DataError(
            f"clusters= names {format_list(unknown)}, which the fit does not have. Use the labels "
            "in the index of random_effects()."
        )
    return np.array([place[label] for label in wanted])
