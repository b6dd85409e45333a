"""The rows under a manuscript's hazard ratios, and its footnotes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._presentation.entries import Effects, Labels, interaction_notes
from lpsfrailty._reporting.manuscript import Entry
from lpsfrailty._reporting.numbers import level


class Reported(NamedTuple):
    """What the table says of one model.

    ``frailty`` has ``estimate, lower, upper, pvalue`` under the labels to print, and ``sizes``
    the counts of clusters. ``notes`` are shared with any other model that has the same.
    """

    effects: Effects
    frailty: pd.DataFrame
    sizes: dict[str, int]
    notes: list[str]


def _sizes(model: Reported) -> dict[str, int]:
    counts = [(own.rows.weight.sum(), own.rows.n_events) for own in model.effects.designs]
    rows, events = np.mean(counts, axis=0)
    return {"Observations": round(rows), "Events": round(events)} | model.sizes


def _measure(estimate: float, lower: float, upper: float) -> tuple[float, float, float] | str:
    """Give a value that has no limits, such as a fixed power, by itself."""
    return f"{estimate:.3g}" if np.isnan([lower, upper]).all() else (estimate, lower, upper)


def other_rows(models: Sequence[Reported], labels: Labels) -> list[list[Entry]]:
    """Return each model's frailty and counts. Each has every row, which fixes their order."""
    frailties: list[dict[str, Any]] = [
        {name: (_measure(*row[:3]), row[3]) for name, *row in model.frailty.itertuples()}
        for model in models
    ]
    sizes: list[dict[str, Any]] = [
        {name: (f"{n:,}", np.nan) for name, n in _sizes(model).items()} for model in models
    ]
    names = dict.fromkeys(name for own in (*frailties, *sizes) for name in own)
    columns = [name for model in models for name in model.effects.design.source.columns]
    texts = {name: labels.find(name, default=labels.within(name, columns)) for name in names}
    return [
        [
            Entry((name,), texts[name], None, *{**frailty, **size}.get(name, ("", np.nan)))
            for name in names
        ]
        for frailty, size in zip(frailties, sizes, strict=True)
    ]


def _reading(model: Reported, labels: Labels) -> Iterator[str]:
    design = model.effects.design
    if notes := interaction_notes(design, labels):
        yield from notes
        yield "A product's rows multiply these effects. Counts are of the whole sample."
    if model.effects.curves:
        yield "A non-linear or time-varying effect has no single hazard ratio; p tests no effect."
    if design.strata is not None:
        yield f"Stratified by {labels.find(str(design.strata.name))}."


def footnotes(
    models: Sequence[Reported], names: Sequence[str], labels: Labels, alpha: float
) -> list[str]:
    """Return each note once, with the names of its models unless it holds for all."""
    owners: dict[str, list[str]] = {}
    for model, name in zip(models, names, strict=True):
        for note in dict.fromkeys([*model.notes, *_reading(model, labels)]):
            owners.setdefault(note, []).append(name)
    shared: dict[tuple[str, ...], list[str]] = {tuple(names): []}
    for note, own in owners.items():
        shared.setdefault(tuple(own), []).append(note)
    counted = "Observations" if all(m.effects.by_subject for m in models) else "N and Observations"
    key = f"HR: hazard ratio. CI: {level(alpha)} interval. {counted} count rows of data."
    return [key] + [
        f"{'; '.join(own)}: " * (len(own) < len(names)) + " ".join(notes)
        for own, notes in shared.items()
        if notes
    ]
