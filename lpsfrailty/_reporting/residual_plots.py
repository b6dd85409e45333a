"""Draw a figure of residual plots."""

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
"""A function that draws one plot on the axes that it is given."""
_MAX_POINTS = 4000


def draw_panels(panels: Sequence[Panel], ax: Any) -> "Figure":
    """Draw the panels on a new figure, or as many of them as there are axes in ``ax``."""
    if ax is None:
        from matplotlib import pyplot

        n_rows = (len(panels) + 1) // 2
        figure = pyplot.figure(figsize=(9.6, 3.5 * n_rows), layout="constrained")
        ax = [figure.add_subplot(n_rows, 2, k + 1) for k in range(len(panels))]
    for panel, axes in zip(panels, np.ravel(ax), strict=False):
        panel(axes)
    return np.ravel(ax)[0].figure


def _binned_means(x: Array, y: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return the means of x and y, and the standard error of the latter, in 2 to 10 equal bins."""
    n_bins = int(np.clip(len(x) // 12, 2, 10))
    edges = np.quantile(x, np.linspace(0, 1, n_bins + 1)[1:-1])
    bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    sizes = np.bincount(bins, weight)
    x_means, y_means = (np.bincount(bins, weight * values) / sizes for values in (x, y))
    squares = np.bincount(bins, weight * (y - y_means[bins]) ** 2)
    # Each bin gets one extra row's worth of the pooled variance, so that no error is 0.
    return x_means, y_means, np.sqrt(squares + squares.sum() / sizes.sum()) / sizes


def scatter_panel(
    x: Array, y: Array, weight: Array, x_label: str, y_label: str, with_band: bool
) -> Panel:
    """Return a panel of residuals with their binned means, and perhaps a 95% band for these."""

    def draw(ax: "Axes") -> None:
        shown = np.argsort(x, kind="stable")[:: 1 + len(x) // _MAX_POINTS]
        opacity = float(np.clip(150 / len(shown), 0.15, 0.5))
        ax.plot(x[shown], y[shown], ".", color=canvas.COLOURS[0], alpha=opacity, markeredgewidth=0)
        x_means, y_means, errors = _binned_means(x, y, weight)
        colour = canvas.COLOURS[1]
        ax.plot(x_means, y_means, "o-", color=colour, markersize=4, label="Binned mean")
        if with_band:
            lower, upper = y_means - 1.96 * errors, y_means + 1.96 * errors
            ax.fill_between(x_means, lower, upper, color=colour, alpha=0.18, lw=0, label="95% band")
        ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        ax.set(xlabel=canvas.wrapped(x_label, 50))
        ax.set_ylabel("\n".join(canvas.wrapped(line, 34) for line in y_label.split("\n")))
        ax.legend(
            frameon=False,
            fontsize="small",
            ncols=2,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
        )

    return draw


def cox_snell_panel(survival: pd.DataFrame) -> Panel:
    """Return a panel of the Cox-Snell residuals' cumulative hazard, ideally the diagonal."""

    def draw(ax: "Axes") -> None:
        shown = survival[survival["estimate"] > 0.02]  # the far tail rests on a few rows
        ax.step(shown["time"], -np.log(shown["estimate"]), where="post", color=canvas.COLOURS[0])
        ax.axline((0, 0), slope=1, color=canvas.GREY, linewidth=0.8, zorder=0)
        ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")

    return draw
