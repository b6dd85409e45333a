"""Who is who: which rows are one person, as the user says or as the times make plain."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.reentry import could_follow, returning
from lpsfrailty._data.row_linkage import ROUND_OFF, RowLinkage, Spells
from lpsfrailty._numerics import Array

_NEGLIGIBLE = 0.005  # the share of the subjects that a guess may misplace without remark


class Subjects(NamedTuple):
    """What each row is to its subject. The arrays have one entry per row."""

    source: str
    """How that is known: "given", "rows" (one each), "clusters" (one each) or "times"."""
    entering: Array
    """The weight with which the row is an entry, and not the sequel of another."""
    weight: Array
    """Its share of the head count; a subject's entries divide one between them."""
    after_event: Array
    """Whether it follows an event of its subject."""
    doubtful: int = 0
    """How many rows may have been given to the wrong subject, where that is a guess."""
    unordered: bool = False
    """Whether the rows look like gap times that are out of order."""


def combined(first: Array, second: Array) -> Array:
    """Number the pairs of two codes."""
    return np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, False, True)[1]


def from_durations(event: Array, weight: Array, subject: Array | None) -> Subjects:
    """Read rows that all start at 0: a subject's are units side by side, or gap times.

    They are gap times if, in the order given, only a subject's last row is ever censored.
    If another order would make that so, they are left side by side, and marked ``unordered``.
    """
    later = np.zeros(len(event), dtype=bool)
    if subject is None:
        return Subjects("rows", weight, weight, later)
    order = np.argsort(subject, kind="stable")
    same = subject[order[1:]] == subject[order[:-1]]
    could_be = len(np.unique(subject[~event])) == np.sum(~event) > 0
    in_order = bool(event[order[:-1][same]].all())
    later[order[1:][same]] = could_be and in_order
    share = weight / np.bincount(subject)[subject]
    return Subjects("given", weight, share, later, unordered=bool(could_be and not in_order))


def from_labels(spells: Spells, subject: Array, stratum: Array) -> Subjects:
    """Follow named subjects; one at risk in several strata at once enters each."""
    pairs = spells.neighbours(subject)
    if np.any(spells.gaps(*pairs) < 0):
        pairs = spells.neighbours(combined(subject, stratum))
    found = _linked("given", spells, *pairs)
    entries = np.bincount(subject, found.entering > 0)[subject]
    return found._replace(weight=found.entering / entries)


def from_times(spells: Spells, cluster: Array | None, covariates: Callable[[], Array]) -> Subjects:
    """Infer the subjects. ``covariates`` returns a code for each row's values of them."""
    late = spells.start > spells.start.min() * (1 + ROUND_OFF)
    if not late.any():
        return Subjects("rows", spells.weight, spells.weight, late)
    if cluster is None:
        cluster = np.zeros(len(late), dtype=np.intp)
    elif (found := _one_to_a_cluster(spells, cluster, late)) is not None:
        return found
    return _chained(spells, cluster, combined(cluster, covariates()), late)


def _one_to_a_cluster(spells: Spells, cluster: Array, late: Array) -> Subjects | None:
    """Take clusters as subjects if none is ever at risk twice at once.

    Relatives seen at different ages look the same, so it is plain only if everyone starts
    together, or if rows mostly resume at once or after an event.
    """
    earlier, later = spells.neighbours(cluster)
    gaps = spells.gaps(earlier, later)
    if not len(gaps) or np.any(gaps < 0) or np.any(spells.weight[earlier] != spells.weight[later]):
        return None
    found = _linked("clusters", spells, earlier, later)
    unexplained = int(np.sum((gaps > 0) & ~spells.event[earlier]))
    if not np.any(late & (found.entering > 0)) or not unexplained:
        return found
    return found._replace(doubtful=unexplained) if np.mean(gaps == 0) > 0.5 else None


def _linked(source: str, spells: Spells, earlier: Array, later: Array) -> Subjects:
    """Return the subjects in which each ``later`` row is the sequel of its ``earlier`` one."""
    entering, previous = spells.weight.copy(), np.arange(len(spells.weight))
    entering[later], previous[later] = 0, earlier
    after_event = np.zeros(len(previous), dtype=bool)
    after_event[later] = spells.event[earlier]
    for _ in range(len(previous).bit_length()):  # each round looks twice as far back
        after_event |= after_event[previous]
        if np.array_equal(previous, further := previous[previous]):
            break
        previous = further
    return Subjects(source, entering, entering, after_event)


def _chained(spells: Spells, cluster: Array, alike: Array, late: Array) -> Subjects:
    """Join rows to those that stop where they start, unless chance explains as much.

    The commoner kind of join, after censoring or after an event, is made first, and within
    it those between rows with the same covariates. If every late row has a row to follow,
    nobody entered late, and all are joined.
    """
    supply, demand = spells.weight.astype(float), spells.weight * late
    same, anyone = RowLinkage(spells, alike), RowLinkage(spells, cluster)
    endings = [~spells.event, spells.event]
    endings.sort(key=lambda ending: -anyone.flow(supply * ending, demand).sum())
    complete, doubtful = anyone.flow(supply, demand).sum() == demand.sum(), 0.0
    if complete and anyone.chance(supply, demand) > 0.9 * demand.sum():
        spare = anyone.flow(supply * endings[0], 1e15 * demand).sum() - demand.sum()
        doubtful = demand.sum() * (spare > 0.2 * demand.sum())
    links = [(np.zeros(0, dtype=np.intp),) * 2]
    for ending, junctions in product(endings, (same, anyone)):
        flow = junctions.flow(supply * ending, demand)
        chance = junctions.chance(supply * ending, demand) if flow.any() and not complete else 0
        if flow.sum() <= 2 * chance:
            doubtful += flow.sum() * (junctions is anyone)
            continue
        given, taken, pairs = junctions.join(supply * ending, demand)
        supply, demand, doubtful = supply - given, demand - taken, doubtful + chance
        links.append(pairs)
    earlier, later = (np.concatenate(side) for side in zip(*links, strict=True))
    entering = np.where(late, demand, spells.weight)
    if doubtful + returning(spells, cluster, alike, supply, demand) <= _NEGLIGIBLE * entering.sum():
        doubtful = 0.0
    elif demand.any():  # once the times mislead, any entry that has a row to follow is in doubt
        doubtful += could_follow(spells, cluster, supply[None], demand)[0]
    return _linked("times" if len(later) else "rows", spells, earlier, later)._replace(
        entering=entering,
        weight=entering,
        doubtful=int(np.ceil(min(doubtful, float(spells.weight @ late)))),
    )
