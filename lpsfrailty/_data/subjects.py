"""Which rows belong to the same subject.

Left truncation, counts of subjects and Kaplan-Meier curves of first events all need to know.
With ``subject=`` the user has said. Otherwise it is inferred from the times: a row that starts
where another stops may continue it. The inference counts the rows that it may have got wrong, so
that the user can be warned.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.reentry import count_reentries, possible_reentries
from lpsfrailty._data.row_linkage import ROUND_OFF, RowLinkage, StartStopRows
from lpsfrailty._numerics import Array

NEGLIGIBLE_SHARE = 0.005
"""The share of the subjects that the inference may get wrong without a warning."""


class Subjects(NamedTuple):
    """Each row's place in the follow-up of its subject. The arrays have one entry per row."""

    source: str
    """How subjects were told apart: "given", "rows" (one each), "clusters" (one each), "times"."""
    entry_weight: Array
    """The row's weight if it is an entry into follow-up, and 0 if it continues another row."""
    weight: Array
    """The row's share in the number of subjects. A subject's entries share its weight."""
    after_event: Array
    """Whether the row comes after an event of its subject."""
    previous: Array | None = None
    """The start-stop row that the row continues, or -1; None if no rows were linked."""
    n_doubtful: int = 0
    """The number of rows that may have been given to the wrong subject."""
    unordered: bool = False
    """Whether the rows look like gap times that are out of order."""


def pair_codes(first: Array, second: Array) -> Array:
    """Return a code from 0 for each distinct pair of two integer codes, in sorted order."""
    return np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, False, True)[1]


def from_durations(event: Array, weight: Array, subject: Array | None) -> Subjects:
    """Return the subjects of rows that all start at time 0.

    A subject's rows are either parallel, as two eyes are, or successive gap times. They are
    taken as gap times if, in the order given, only a subject's last row is ever censored. If
    only another order would make that so, they are taken as parallel and marked ``unordered``.
    """
    after_event = np.zeros(len(event), dtype=bool)
    if subject is None:
        return Subjects("rows", weight, weight, after_event)
    order = np.argsort(subject, kind="stable")
    same_subject = subject[order[1:]] == subject[order[:-1]]
    censored_at_most_once = len(np.unique(subject[~event])) == np.sum(~event) > 0
    in_order = bool(event[order[:-1][same_subject]].all())
    after_event[order[1:][same_subject]] = censored_at_most_once and in_order
    share = weight / np.bincount(subject)[subject]
    return Subjects(
        "given", weight, share, after_event, unordered=bool(censored_at_most_once and not in_order)
    )


def from_labels(intervals: StartStopRows, subject: Array, stratum: Array) -> Subjects:
    """Return the subjects of start-stop rows that the user has labelled.

    A subject who is at risk in several strata at once has an entry in each.
    """
    pairs = intervals.consecutive_pairs(subject)
    if np.any(intervals.gaps(*pairs) < 0):
        pairs = intervals.consecutive_pairs(pair_codes(subject, stratum))
    subjects = _from_links("given", intervals, *pairs)
    n_entries = np.bincount(subject, subjects.entry_weight > 0)[subject]
    return subjects._replace(weight=subjects.entry_weight / n_entries)


def from_times(
    intervals: StartStopRows, cluster: Array | None, covariates: Callable[[], Array]
) -> Subjects:
    """Infer the subjects of start-stop rows without labels.

    ``covariates`` returns a code for each distinct row of covariates. It is called only if
    needed.
    """
    starts_late = intervals.start > intervals.start.min() * (1 + ROUND_OFF)
    if not starts_late.any():
        return Subjects("rows", intervals.weight, intervals.weight, starts_late)
    if cluster is None:
        cluster = np.zeros(len(starts_late), dtype=np.intp)
    elif (subjects := _from_clusters(intervals, cluster, starts_late)) is not None:
        return subjects
    return _from_matching_times(intervals, cluster, pair_codes(cluster, covariates()), starts_late)


def _from_clusters(intervals: StartStopRows, cluster: Array, starts_late: Array) -> Subjects | None:
    """Take each cluster as one subject if its rows never overlap in time; else return None.

    Relatives who were seen at different ages do not overlap either. So this also needs every
    cluster to start at the same time, or gaps to follow only events, or most rows to have no
    gap.
    """
    earlier, later = intervals.consecutive_pairs(cluster)
    gaps = intervals.gaps(earlier, later)
    if (
        not len(gaps)
        or np.any(gaps < 0)
        or np.any(intervals.weight[earlier] != intervals.weight[later])
    ):
        return None
    subjects = _from_links("clusters", intervals, earlier, later)
    unexplained = int(np.sum((gaps > 0) & ~intervals.event[earlier]))
    if not np.any(starts_late & (subjects.entry_weight > 0)) or not unexplained:
        return subjects
    return subjects._replace(n_doubtful=unexplained) if np.mean(gaps == 0) > 0.5 else None


def _from_links(source: str, intervals: StartStopRows, earlier: Array, later: Array) -> Subjects:
    """Return the subjects, given that each ``later`` row continues its ``earlier`` one."""
    entering = intervals.weight.copy()
    previous = np.arange(len(intervals.weight))
    entering[later] = 0
    previous[later] = earlier
    continued = np.full(len(previous), -1)
    continued[later] = earlier
    after_event = np.zeros(len(previous), dtype=bool)
    after_event[later] = intervals.event[earlier]
    for _ in range(len(previous).bit_length()):  # pointer doubling along each chain of rows
        after_event |= after_event[previous]
        if np.array_equal(previous, further := previous[previous]):
            break
        previous = further
    return Subjects(source, entering, entering, after_event, continued)


def _from_matching_times(
    intervals: StartStopRows, cluster: Array, covariate_group: Array, starts_late: Array
) -> Subjects:
    """Link rows to those that stop where they start, unless chance explains as many matches.

    The commoner kind of link, after censoring or after an event, is made first. Within each
    kind, rows with the same covariates are linked first. If every row that starts late has a row
    to continue, then nobody entered late, and all are linked.
    """
    open_stops = intervals.weight.astype(float)
    open_starts = intervals.weight * starts_late
    within_covariates = RowLinkage(intervals, covariate_group)
    within_cluster = RowLinkage(intervals, cluster)
    endings = [~intervals.event, intervals.event]
    endings.sort(
        key=lambda ending: -within_cluster.matched_weight(open_stops * ending, open_starts).sum()
    )
    all_matched = within_cluster.matched_weight(open_stops, open_starts).sum() == open_starts.sum()
    doubtful = 0.0
    # Where times are so coarse that any rows would match, spare stops leave the links in doubt.
    if (
        all_matched
        and within_cluster.matched_by_chance(open_stops, open_starts) > 0.9 * open_starts.sum()
    ):
        can_continue = within_cluster.matched_weight(
            open_stops * endings[0], 1e15 * open_starts
        ).sum()
        spare = can_continue - open_starts.sum()
        doubtful = open_starts.sum() * (spare > 0.2 * open_starts.sum())
    links = [(np.zeros(0, dtype=np.intp),) * 2]
    for ending, linkage in product(endings, (within_covariates, within_cluster)):
        matched = linkage.matched_weight(open_stops * ending, open_starts)
        by_chance = (
            linkage.matched_by_chance(open_stops * ending, open_starts)
            if matched.any() and not all_matched
            else 0
        )
        if matched.sum() <= 2 * by_chance:
            doubtful += matched.sum() * (linkage is within_cluster)
            continue
        used_stops, used_starts, pairs = linkage.link(open_stops * ending, open_starts)
        open_stops = open_stops - used_stops
        open_starts = open_starts - used_starts
        doubtful = doubtful + by_chance
        links.append(pairs)
    earlier, later = (np.concatenate(side) for side in zip(*links, strict=True))
    entering = np.where(starts_late, open_starts, intervals.weight)
    returns = count_reentries(intervals, cluster, covariate_group, open_stops, open_starts)
    if doubtful + returns <= NEGLIGIBLE_SHARE * entering.sum():
        doubtful = 0.0
    elif open_starts.any():  # the times mislead, so any entry that could continue a row is in doubt
        doubtful += possible_reentries(intervals, cluster, open_stops[None], open_starts)[0]
    return _from_links("times" if len(later) else "rows", intervals, earlier, later)._replace(
        entry_weight=entering,
        weight=entering,
        n_doubtful=int(np.ceil(min(doubtful, float(intervals.weight @ starts_late)))),
    )
