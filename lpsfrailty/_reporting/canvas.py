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
_LEADING_DIGITS = (12, [1, 2, 3, 5, 7]), (100, [1, 2, 5]), (1000, [1, 3])
"""The ticks within each power of ten, for an axis that spans less than each factor."""


def axes(ax: "Axes | None", height: float = 4.2, width: float = 6.4) -> "Axes":
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _width_in_inches(ax: "Axes") -> float:
    """Return the present width of the axes."""
    return float(ax.bbox.width / ax.figure.dpi)


def _escape(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: Any, letters: int, indent: str = "") -> str:
    """Escape a user's text, and wrap it to lines of at most so many letters."""
    return _escape(
        textwrap.fill(str(text).strip(), letters, initial_indent=indent, subsequent_indent=indent)
    )


def text_width(texts: Iterable[str]) -> float:
    """Return the width in points of the longest line, in the present font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    lines = {line for text in texts for line in text.replace(r"\$", "$").split("\n") if line}
    measure, font = text_to_path.get_text_width_height_descent, FontProperties()
    return max((1.04 * measure(f"|{line}", font, False)[0] for line in lines), default=0)


def offset_transform(ax: "Axes", right: float, up: float) -> Any:
    """Return the transform of axes coordinates, moved right and up by so many points."""
    from matplotlib.transforms import offset_copy

    return offset_copy(ax.transAxes, ax.figure.figure, right, up, "points")


def line_style(number: int) -> dict[str, Any]:
    """Return a group's colour, with another dash each time the colours run out."""
    cycle, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)]}


def legend(
    ax: "Axes", entries: list[tuple[Any, str]], title: str | None = None, above: bool = False
) -> None:
    """Add a legend of 2 to 24 entries. A large one goes above the axes, clear of the curves.

    The labels are set afterwards, because matplotlib hides a label that starts with _.
    """
    if 1 < len(entries) <= 24:
        longest = max(len(label) for _, label in entries)
        place: dict[str, Any] = {}
        if above or len(entries) > 4 or longest > 30:
            place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}
            letters = int(min(_LETTERS_PER_INCH * _width_in_inches(ax), 80))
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


def legend_line(**style: Any) -> Any:
    """Return a grey line that stands for a kind of curve in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=GREY, **style)


def ratio_range(values: Array) -> tuple[float, float]:
    """Return limits for a log axis of ratios. They include 1, and ignore extreme values."""
    usable = np.log(np.append(values[(values > 1e-5) & (values < 1e5)], 1))
    margin = 0.06 * np.ptp(usable) or 0.1
    return float(np.exp(usable.min() - margin)), float(np.exp(usable.max() + margin))


def _ratio_ticks(low: float, high: float) -> Array:
    """Return round numbers for the ticks of a log axis, with 1 among them."""
    from matplotlib import ticker

    if high < 5 * low:
        steps = ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low - 1, high - 1)
        return np.round(1 + np.asarray(steps), 14)
    stride = int(np.ceil(np.log10(high / low) / 7))
    leading = next((digits for span, digits in _LEADING_DIGITS if high < span * low), [1])
    return np.outer(10.0 ** (stride * np.arange(-6, 7)), leading).ravel()


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a log axis of ratios with plain numbers."""
    from matplotlib import ticker

    ticks = _ratio_ticks(low, high)
    axis.set_major_locator(ticker.FixedLocator(ticks[(ticks >= low) & (ticks <= high)].tolist()))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
