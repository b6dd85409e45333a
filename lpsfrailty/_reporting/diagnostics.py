"""A figure of residual plots."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array
from lpsfrailty._reporting import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], Any]
_MOST_POINTS = 4000


def figure(panels: Sequence[Panel], ax: Any) -> "Figure":
    """Draw the panels on the given axes, as many as there are, or on a new figure."""
    if ax is None:
        from matplotlib import pyplot

        rows = (len(panels) + 1) // 2
        made = pyplot.figure(figsize=(9.6, 3.5 * rows), layout="constrained")
        ax = [made.add_subplot(rows, 2, k + 1) for k in range(len(panels))]
    for panel, own in zip(panels, np.ravel(ax), strict=False):
        panel(own)
    return np.ravel(ax)[0].figure


def scatter(x: Array, y: Array, weight: Array, xlabel: str, ylabel: str, banded: bool) -> Panel:
    """Return a panel of residuals, with their means and any 95% band in up to ten equal bins."""

    def draw(ax: "Axes") -> None:
        order = np.argsort(x, kind="stable")
        shown = order[:: 1 + len(order) // _MOST_POINTS]
        fade = float(np.clip(150 / len(shown), 0.15, 0.5))
        ax.plot(x[shown], y[shown], ".", color=canvas.COLOURS[0], alpha=fade, markeredgewidth=0)
        edges = np.quantile(x, np.linspace(0, 1, int(np.clip(len(x) // 12, 2, 10)) + 1)[1:-1])
        bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
        means = [
            np.bincount(bins, weight * values) / np.bincount(bins, weight) for values in (x, y)
        ]
        ax.plot(*means, "o-", color=canvas.COLOURS[1], markersize=4, label="Binned mean")
        sizes = np.bincount(bins, weight)
        squares = np.bincount(bins, weight * (y - means[1][bins]) ** 2)
        # One more row of the overall spread keeps a small or tied bin from having none.
        margin = 1.96 * np.sqrt(squares + squares.sum() / sizes.sum()) / sizes
        band = means[1] - margin, means[1] + margin
        if banded:
            ax.fill_between(
                means[0], *band, color=canvas.COLOURS[1], alpha=0.18, lw=0, label="95% band"
            )
        ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        ax.set(xlabel=canvas.wrapped(xlabel, 50))
        ax.set_ylabel("\n".join(canvas.wrapped(line, 34) for line in ylabel.split("\n")))
        ax.legend(
            frameon=False,
            fontsize="small",
            ncols=2,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
        )

    return draw


def cox_snell(curve: pd.DataFrame) -> Panel:
    """Return a panel of the residuals' own cumulative hazard, which should be the diagonal."""

    def draw(ax: "Axes") -> None:
        alive = curve[curve["estimate"] > 0.02]  # the far tail rests on a few rows
        ax.step(alive["time"], -np.log(alive["estimate"]), where="post", color=canvas.COLOURS[0])
        ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8, zorder=0)
        ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")

    return draw
