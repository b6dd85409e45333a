"""What all the plots share. matplotlib is imported on first use, and its style is left alone."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's colours, which stay apart for colour-blind readers."""
GREY = "#666666"
_DASHES = ("-", "-.", ":")


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    """Return a group's colour, with another dash each time the colours run out."""
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def legend(ax: "Axes", entries: list[tuple[Any, str]], title: str | None = None) -> None:
    """Add a legend; labels are set afterwards, since one that starts with _ would be hidden."""
    if 1 < len(entries) <= 24:
        box = ax.legend(
            [handle for handle, _ in entries],
            ["label"] * len(entries),
            title=title and plain(title),
            frameon=False,
            ncols=1 + len(entries) // 9,
        )
        for text, (_, label) in zip(box.get_texts(), entries, strict=True):
            text.set_text(plain(label))


def key(**style: Any) -> Any:
    """Return a grey line that stands for a kind of curve in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=GREY, **style)


def log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a log axis with plain numbers."""
    from matplotlib import ticker

    locator: ticker.Locator = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axis.set_major_locator(ticker.MaxNLocator(5) if high < 6 * low else locator)
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.10g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
