"""A manuscript's table of hazard ratios, for one model or several side by side."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lpsfrailty._reporting.layout import INDENT, Section
from lpsfrailty._reporting.numbers import level, pvalue, with_limits

REFERENCE = "1 (reference)"


class Entry(NamedTuple):
    """What one model says in one row: an estimate with its limits, or some words.

    Rows with a ``level`` stand under their ``heading``. Models share a row where they have the
    same ``key``, whose first part is that of the heading.
    """

    key: tuple[str, ...]
    heading: str
    level: str | None
    value: tuple[float, float, float] | str
    p: float = math.nan
    counts: str = ""

    def text(self, digits: int) -> str:
        """Return the value as it is printed."""
        return self.value if isinstance(self.value, str) else with_limits(self.value, digits)


def outline(models: Sequence[Sequence[Entry]]) -> Iterator[tuple[str, list[Entry | None]]]:
    """Yield each line's label and each model's entry on it, with a line for each heading."""
    blocks: dict[tuple[str, str], dict[tuple[str, ...], list[Entry | None]]] = {}
    for k, model in enumerate(models):
        for entry in model:
            # Levels against another reference start a block of their own.
            block = blocks.setdefault((entry.key[0], entry.key[-1] * (entry.level is not None)), {})
            key = entry.key
            while block.setdefault(key, [None] * len(models))[k] is not None:
                key += ("again",)
            block[key][k] = entry
    names = list(dict.fromkeys(name for name, _ in blocks))
    for _, block in sorted(blocks.items(), key=lambda item: names.index(item[0][0])):
        for number, row in enumerate(block.values()):
            first = next(filter(None, row))
            if first.level is not None and not number:
                yield first.heading, [None] * len(models)
            yield first.heading.strip() if first.level is None else INDENT + first.level, row


def side_by_side(
    effects: Sequence[Sequence[Entry]],
    others: Sequence[Sequence[Entry]],
    names: Sequence[str],
    alpha: float,
    digits: int,
) -> Section:
    """Lay out the effects and then the other rows. Counts that all models share stand once."""
    lines = [*outline(effects), *outline(others)]
    counts = [{entry.counts for entry in row if entry} - {""} for _, row in lines]
    shared = all(len(texts) < 2 for texts in counts)
    columns = [("", "", [label for label, _ in lines])]
    if shared:
        columns.append(("", "Events/N", [min(texts, default="") for texts in counts]))
    for k, name in enumerate(names):
        own = [row[k] for _, row in lines]
        if not shared:
            columns.append((name, "Events/N", [e.counts if e else "" for e in own]))
        columns.append(
            (name, f"HR ({level(alpha)} CI)", [e.text(digits) if e else "" for e in own])
        )
        columns.append((name, "p", [pvalue(e.p) if e else "" for e in own]))
    spans, header, cells = zip(*(column for column in columns if any(column[2])), strict=True)
    return Section(list(zip(*cells, strict=True)), header, spans=spans if any(spans) else ())
