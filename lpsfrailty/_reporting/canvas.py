"""What all the plots share. matplotlib is imported on first use, and its style is left alone."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
"""Okabe and Ito's colours, which stay apart for colour-blind readers, and a wine red."""
GREY = "#666666"
_DASHES = ("-", "-.", ":")
_LETTERS_PER_INCH = 16.2


def axes(ax: "Axes | None", height: float = 4.2, width: float = 6.4) -> "Axes":
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def inches(ax: "Axes") -> float:
    """Return the present width of the axes."""
    return float(ax.bbox.width / ax.figure.dpi)


def plain(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: Any, letters: int, indent: str = "") -> str:
    """Return a user's text as it is, but on lines of at most so many letters."""
    return plain(
        textwrap.fill(str(text).strip(), letters, initial_indent=indent, subsequent_indent=indent)
    )


def text_width(texts: Iterable[str]) -> float:
    """Return the width in points of the longest line, in the present font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    lines = {line for text in texts for line in text.replace(r"\$", "$").split("\n") if line}
    measure, font = text_to_path.get_text_width_height_descent, FontProperties()
    return max((1.04 * measure(f"|{line}", font, False)[0] for line in lines), default=0)


def shifted(ax: "Axes", right: float, up: float) -> Any:
    """Return the axes' own coordinates, moved by so many points."""
    from matplotlib.transforms import offset_copy

    return offset_copy(ax.transAxes, ax.figure.figure, right, up, "points")


def line_style(number: int) -> dict[str, Any]:
    """Return a group's colour, with another dash each time the colours run out."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def legend(
    ax: "Axes", entries: list[tuple[Any, str]], title: str | None = None, above: bool = False
) -> None:
    """Add a legend. A large one goes above the axes, where it cannot hide a curve.

    Labels are set afterwards, since one that starts with _ would be hidden.
    """
    if 1 < len(entries) <= 24:
        longest = max(len(label) for _, label in entries)
        place: dict[str, Any] = {}
        if above or len(entries) > 4 or longest > 30:
            place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}
            letters = int(min(_LETTERS_PER_INCH * inches(ax), 80))
            columns = min(max(letters // (min(longest, 34) + 6), 1), 4)
            place |= {"ncols": columns, "borderaxespad": 0.2}
        box = ax.legend(
            [handle for handle, _ in entries],
            ["label"] * len(entries),
            title=title and wrapped(title, 60 if place else 30),
            frameon=False,
            alignment="left",
            **place,
        )
        for text, (_, label) in zip(box.get_texts(), entries, strict=True):
            text.set_text(wrapped(label, 36))


def key(**style: Any) -> Any:
    """Return a grey line that stands for a kind of curve in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=GREY, **style)


def ratio_range(values: Array) -> tuple[float, float]:
    """Return limits for a log axis that hold 1, and that a runaway estimate does not stretch."""
    usable = np.log(np.append(values[(values > 1e-5) & (values < 1e5)], 1))
    margin = 0.06 * np.ptp(usable) or 0.1
    return float(np.exp(usable.min() - margin)), float(np.exp(usable.max() + margin))


def _ratio_ticks(low: float, high: float) -> Array:
    """Return a few round numbers, with 1 among them."""
    from matplotlib import ticker

    if high < 5 * low:
        steps = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low - 1, high - 1)
        return np.round(1 + np.asarray(steps), 14)
    stride = int(np.ceil(np.log10(high / low) / 7))
    leading = [1, 2, 5] if high < 100 * low else [1, 3] if high < 1000 * low else [1]
    leading = [1, 2, 3, 5, 7] if high < 12 * low else leading
    return np.outer(10.0 ** (stride * np.arange(-6, 7)), leading).ravel()


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a log axis of ratios with plain numbers."""
    from matplotlib import ticker

    ticks = _ratio_ticks(low, high)
    axis.set_major_locator(ticker.FixedLocator(ticks[(ticks >= low) & (ticks <= high)].tolist()))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
