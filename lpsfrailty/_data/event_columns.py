"""The columns that a subject's own events change, such as the event number.

Such a column may have any name, type and role in the formula, so it is found from the fitted rows.
It is *determined* by events if it keeps its value from one of a subject's rows to the next, unless
an event comes between them, and if the value after an event follows from that before it and the
number of events so far. An ordinary time-varying covariate does neither.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.linked_rows import LinkedRows
from lpsfrailty._data.subject_checks import clusters_are_subjects
from lpsfrailty._data.subjects import from_durations, pair_codes
from lpsfrailty._formula.factors import level_codes
from lpsfrailty._numerics import Array

_AGREEMENT = 0.85
"""The share of changes that must follow the rule. Dropped or wrongly linked rows break it."""
_FEWEST_CHANGES = 5


class EventColumn(NamedTuple):
    """A column that events change.

    Attributes
    ----------
    levels : pandas.Index
        Its distinct values.
    determined : bool
        Whether events decide its values. If not, it was only seen to change at events, and may be
        an ordinary covariate that was measured then.
    successor : Array
        For each level, the level after one more event; -1 where the rows do not settle that.
    at_entry : Array
        Flags the levels that some subject starts with.
    """

    name: str
    levels: pd.Index
    determined: bool
    successor: Array
    at_entry: Array

    def codes(self, frame: pd.DataFrame) -> Array:
        """Return the level of each row of a frame, or -1."""
        return level_codes(frame[self.name], self.levels)

    def is_final(self, frame: pd.DataFrame) -> Array:
        """Flag the rows whose value further events leave as it is."""
        codes = self.codes(frame)
        return np.asarray((codes >= 0) & (self.successor[codes] == codes))


def event_columns(
    design: Design, event: Array, columns: Mapping[str, pd.Series]
) -> list[EventColumn]:
    """Return those of the ``columns`` that change at a subject's events.

    Each column has a value for each of the design's rows. ``event`` flags the rows that end in an
    event.
    """
    if (previous := _previous_rows(design)) is None or not event[previous[previous >= 0]].any():
        return []
    found, in_order = [], design.rows.start is not None or _gap_times_are_in_order(design)
    linked = LinkedRows.of(design.rows)
    for name, column in columns.items():
        try:
            codes, levels = pd.factorize(column, sort=not in_order, use_na_sentinel=False)
        except TypeError:  # Python objects, which only the user's own function can read
            continue
        if linked and not linked.column_changes(column):
            continue
        links = previous if in_order else _previous_rows(design, codes)
        assert links is not None
        levels = pd.Index(np.asarray(levels, dtype=object), dtype=object, tupleize_cols=False)
        if (described := _describe(name, levels, codes, links, event)) is not None:
            found.append(described)
    return found


def _gap_time_subjects(design: Design) -> Array | None:
    """For rows that all start at 0, return the grouping that may be their subjects, if any."""
    rows = design.rows
    if rows.subject is not None:
        return rows.subject
    if design.sandwich and design.sandwich.n_clusters and not clusters_are_subjects(rows):
        return design.sandwich.unit_of_row
    return rows.cluster


def _gap_times_are_in_order(design: Design) -> bool:
    rows = design.rows
    subjects = from_durations(rows.failed, rows.weight, _gap_time_subjects(design))
    return bool(subjects.after_event.any())


def _previous_rows(design: Design, sort_by: Array | None = None) -> Array | None:
    """Return the row that each row follows, or -1; None if no subject has rows in turn.

    Gap times are taken in the order given, or in that of ``sort_by``, with the censored one last.
    """
    rows = design.rows
    if rows.start is not None:
        return rows.subjects.previous
    if rows.upper is not None or (subject := _gap_time_subjects(design)) is None:
        return None
    # Units side by side, such as two eyes, are censored any number at a time; gap times once.
    n_censored = np.bincount(subject, ~rows.failed)
    if n_censored.max() > 1 or not (n_censored.mean() > 0.5 or _gap_times_are_in_order(design)):
        return None
    within = np.arange(len(rows)) if sort_by is None else sort_by
    order = np.lexsort((within, ~rows.failed, subject))
    same_subject = subject[order[1:]] == subject[order[:-1]]
    previous = np.full(len(rows), -1)
    previous[order[1:][same_subject]] = order[:-1][same_subject]
    return previous


def _describe(
    name: str, levels: pd.Index, codes: Array, previous: Array, event: Array
) -> EventColumn | None:
    """Return how events change a column with these level ``codes``, or None if they do not."""
    later = np.flatnonzero(previous >= 0)
    at_event = event[previous[later]]
    changed = codes[previous[later]] != codes[later]
    n_changes = np.sum(changed & at_event)
    if not n_changes or n_changes < _AGREEMENT * changed.sum():
        return None
    later = later[at_event]
    before, after = codes[previous[later]], codes[later]
    situation = pair_codes(before, _earlier_events(previous, event)[later])
    usual, n_usual, n_seen = _commonest(situation, after)
    # A situation that was seen once agrees with any rule, so it is no evidence.
    tested = (n_seen[situation] > 1) & ((after != before) | (usual[situation] != before))
    n_right = np.sum(tested & (after == usual[situation]) & (n_usual[situation] > 1))
    determined = n_right >= max(_FEWEST_CHANGES, _AGREEMENT * tested.sum(), n_changes / 4)

    successor = np.full(len(levels), -1)
    usual, n_usual, n_seen = _commonest(before, after)
    successor[: len(usual)] = np.where(n_usual > _AGREEMENT * n_seen, usual, -1)
    at_entry = np.bincount(codes[previous < 0], minlength=len(levels)) > 0
    return EventColumn(name, levels, bool(determined), successor, at_entry)


def _earlier_events(previous: Array, event: Array) -> Array:
    """Count the events before each row, by pointer doubling along each subject's rows."""
    count = np.where(previous >= 0, event[previous], 0)
    for _ in range(len(previous).bit_length()):
        if not np.any(linked := previous >= 0):
            break
        count = count + np.where(linked, count[previous], 0)
        previous = np.where(linked, previous[previous], -1)
    return count


def _commonest(group: Array, value: Array) -> tuple[Array, Array, Array]:
    """Return each group's commonest value, how often it occurs there, and the group's size."""
    _, first, counts = np.unique(pair_codes(group, value), return_index=True, return_counts=True)
    size = np.bincount(group)
    n_usual = np.zeros(len(size), dtype=np.intp)
    np.maximum.at(n_usual, group[first], counts)
    usual = np.full(len(size), -1)
    winners = first[counts == n_usual[group[first]]]
    usual[group[winners]] = value[winners]
    return usual, n_usual, size
