"""Draw the chance of being in each state: as lines with their limits, or stacked."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._reporting import canvas, curve_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (8, 2)))
_FITTED, _OBSERVED = "Model (marginal)", "Aalen-Johansen"
_PANELS_ACROSS = 3


class StateCurve(NamedTuple):
    """One group's curves for one state. ``position`` is the state's, and sets its colour."""

    position: int
    fitted: pd.DataFrame
    observed: pd.DataFrame | None


def draw_lines(ax: "Axes", groups: Mapping[str, Mapping[str, StateCurve]], title: str) -> None:
    """Draw each group's states. Colours tell the groups apart, or with one group the states."""
    of_groups, of_states = {}, {}
    has_groups, has_steps = len(groups) > 1, False
    n_curves = sum(map(len, groups.values()))
    for number, (group, states) in enumerate(groups.items()):
        for k, (state, (position, fitted, observed)) in enumerate(states.items()):
            style = canvas.line_style(number if has_groups else position)
            if has_groups:
                of_groups[group] = _key(**style)
                style["linestyle"] = _DASHES[k % len(_DASHES)]
            of_states[state] = _key(**style | ({"color": "black"} if has_groups else {}))
            time, colour = fitted["time"], style["color"]
            opacity = 0.16 if n_curves < 4 else 0.1
            ax.fill_between(
                time, fitted["lower"], fitted["upper"], color=colour, alpha=opacity, lw=0
            )
            if has_steps := observed is not None:
                ax.step(observed["time"], observed["estimate"], where="post", c=colour, lw=0.7)
            ax.plot(time, fitted["estimate"], linewidth=2, **style)
    entries = [(line, f"{title}: {label}") for label, line in of_groups.items()]
    entries += [(line, label) for label, line in of_states.items() if len(of_states) > 1]
    if has_steps:
        entries += [(canvas.legend_line(lw=2), _FITTED), (canvas.legend_line(lw=0.7), _OBSERVED)]
    canvas.legend(ax, entries, above=True)
    highest = max(
        max(min(fitted["upper"].max(), 1.5 * fitted["estimate"].max()), _top(observed))
        for states in groups.values()
        for _, fitted, observed in states.values()
    )
    ax.set_ylim(0, 1.03 * highest if highest > 0 else 1)
    ax.margins(x=0)


def _top(observed: pd.DataFrame | None) -> float:
    return 0.0 if observed is None else float(observed["estimate"].max())


def _key(**style: Any) -> Any:
    line = canvas.legend_line(lw=2)
    line.set(**style)
    return line


def draw_stack(ax: "Axes", states: Mapping[str, StateCurve]) -> list[tuple[Any, str]]:
    """Stack the states, with the last at the bottom, and return the entries of a legend."""
    entries: list[tuple[Any, str]] = []
    below, steps = 0.0, []
    for state, (position, fitted, observed) in reversed(list(states.items())):
        above, colour = below + fitted["estimate"].to_numpy(), canvas.line_style(position)["color"]
        area = ax.fill_between(fitted["time"], below, above, color=colour, alpha=0.45, lw=0)
        ax.plot(fitted["time"], above, color=colour, linewidth=1.5)
        entries.insert(0, (area, state))
        below = above
        steps += [] if observed is None else [observed]
    if steps:
        levels = np.cumsum([each["estimate"] for each in steps], axis=0)
        for level in levels[levels.min(axis=1) < 1 - 1e-9]:
            (line,) = ax.step(steps[0]["time"], level, where="post", color="black", lw=0.7)
        entries.append((line, _OBSERVED))
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    return entries


def panels(ax: Any, count: int, risk_labels: Sequence[str]) -> list["Axes"]:
    """Return ``count`` axes: the user's, or new ones with room for the numbers at risk."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != count:
            raise ValueError(f"This plot has {count} panels, but ax= has {len(given)} axes.")
        return given
    if count == 1:
        return [curve_plots.axes_with_risk_table(None, list(risk_labels))]
    from matplotlib import pyplot

    n_across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    n_down = -(-count // n_across)
    size = 4.4 * n_across, (3.9 + 0.2 * len(risk_labels)) * n_down
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(n_down, n_across, k + 1) for k in range(count)]


def draw_stacks(
    axes: Sequence["Axes"], groups: Mapping[str, Mapping[str, StateCurve]], title: str
) -> None:
    """Stack each group's states in a panel of its own, on one time axis, with one legend."""
    for ax, (group, states) in zip(axes, groups.items(), strict=True):
        entries = draw_stack(ax, states)
        if len(axes) == 1:
            canvas.legend(ax, entries, above=True)
        else:
            ax.set_title(canvas.wrapped(f"{title}: {group}", 36), fontsize="medium")
    limits = np.array([ax.get_xlim() for ax in axes])
    for ax in axes:
        ax.set_xlim(limits.min(), limits.max())
    if len(axes) > 1:
        handles, labels = zip(*entries, strict=True)
        box = axes[0].figure.legend(
            handles, ["label"] * len(labels), loc="outside upper center", ncols=5, frameon=False
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(canvas.wrapped(label, 24))


def label_axes(ax: "Axes", x_label: str, y_label: str) -> None:
    """Write the words on both axes."""
    ax.set(xlabel=canvas.wrapped(x_label, 60), ylabel=canvas.wrapped(y_label, 40))
