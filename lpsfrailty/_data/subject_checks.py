"""Errors and warnings about which rows belong to one subject, and about left truncation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.subjects import from_durations, pair_codes
from lpsfrailty._errors import DataError
from lpsfrailty._formula.messages import format_value
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import merge_near_ties

_ASK_FOR_SUBJECT = "Pass subject= to the fit, with the name of the ID column."
_IMPLAUSIBLE_EVENTS = np.log(100)
"""The expected number of events before entry at which only 1 cluster in 100 has none."""
_MIN_AT_RISK = 10.0
"""Smaller risk sets count as this large, so that a few early entries cannot inflate a hazard."""


def check_subjects(design: Design) -> None:
    """Refuse a ``subject=`` that the rows contradict."""
    if design.subjects is not None:
        check_subject_labels(design.rows, design.subjects, design.index)


def check_subject_labels(rows: Rows, labels: pd.Index, index: pd.Index) -> None:
    """Refuse subjects that are in two clusters, at risk twice at once, or unevenly weighted."""
    subject = rows.subject
    assert subject is not None

    def refuse(one: Array, other: Array, fault: str, remedy: str) -> None:
        if len(one):
            count = len(np.unique(subject[one]))
            raise DataError(
                f"Subject {format_value(labels[subject[one[0]]])} of {labels.name!r} {fault}, in "
                f"rows {format_value(index[one[0]])} and {format_value(index[other[0]])}"
                f"{f', as do {count - 1:,} more' * (count > 1)}. {remedy}"
            )

    _, first_rows, subject_index = np.unique(subject, return_index=True, return_inverse=True)
    first = first_rows[subject_index]
    if rows.cluster is not None:
        bad = np.flatnonzero(rows.cluster != rows.cluster[first])
        remedy = (
            "A subject must stay in one cluster. If the subject IDs start again in each cluster, "
            "combine the two IDs in a new column."
        )
        refuse(first[bad], bad, "lies in two clusters", remedy)
    if rows.start is not None:
        earlier, later = rows.start_stop.consecutive_pairs(
            pair_codes(subject, rows.predictors.stratum)
        )
        bad = np.flatnonzero(rows.start_stop.gaps(earlier, later) < 0)
        remedy = (
            "Correct the times, or pass subject= with an ID column that tells these people apart."
        )
        refuse(earlier[bad], later[bad], "has times at risk that overlap", remedy)
        bad = np.flatnonzero(rows.weight != rows.weight[first])
        remedy = (
            "A frequency weight counts identical subjects, so it must be the same in all of a "
            "subject's rows."
        )
        refuse(first[bad], bad, "has two weights", remedy)


def inferred_subjects_warning(rows: Rows) -> str | None:
    """Return a warning of what was assumed about the subjects, if it may be wrong."""
    subjects = rows.subjects
    if not subjects.n_doubtful:
        return None
    assumption = {
        "rows": "Each row was taken as a different person",
        "clusters": "Each cluster was taken as one person",
        "times": "Rows that start where another stops were taken as one person",
    }[subjects.source]
    return (
        f"Could not tell which rows belong to the same subject. {assumption}, which may be wrong "
        f"for as many as {subjects.n_doubtful:,} rows. {_ASK_FOR_SUBJECT}"
    )


def gap_time_order_warning(rows: Rows) -> str | None:
    """Return a warning if the rows look like gap times that are out of order."""
    if not rows.subjects.unordered:
        return None
    return (
        "The rows look like gap times, since no subject has two censored rows, but the censored "
        "row is not always the last. The Kaplan-Meier curve therefore counts every row, not only "
        "first events. If these are gap times, put each subject's rows in order of time before the "
        "fit."
    )


def has_recurrent_events(rows: Rows) -> bool:
    """Whether subjects have events after their first.

    Where the subjects are in doubt, wrong links make a few recurrences, so more are required.
    """
    n_recurrences = np.sum(rows.subjects.after_event & rows.event)
    return bool(n_recurrences > (0.2 * rows.event.sum() if rows.subjects.n_doubtful else 0))


def clusters_are_subjects(rows: Rows) -> bool:
    """Whether the fitted rows show each cluster to be one person, with several rows in turn."""
    if rows.cluster is None:
        return False
    if rows.subject is not None:
        return len(np.unique(rows.subject)) == rows.n_clusters
    if rows.start is not None:
        return rows.subjects.source == "clusters" or len(rows) == rows.n_clusters
    gap_times = from_durations(rows.failed, rows.weight, rows.cluster).after_event.any()
    return bool(gap_times) or len(rows) == rows.n_clusters


def left_truncation_warnings(rows: Rows) -> Iterator[str]:
    """Yield the warnings for a fit of these rows with ``left_truncated=True``."""
    if rows.cluster is None or rows.start is None:
        return
    if note := inferred_subjects_warning(rows):
        yield f"left_truncated=True needs each person's first row. {note}"
    if has_recurrent_events(rows):
        yield (
            "Subjects remain at risk after their events, as with recurrent events. "
            "left_truncated=True is for people who had to survive to be seen: leave it out."
        )
    elif (expected := float(np.median(_expected_before_entry(rows)))) > _IMPLAUSIBLE_EVENTS:
        yield (
            "left_truncated=True says that a cluster is in the data only because all its members "
            f"survived to entry, but a typical one would have had {expected:.0f} events by then. "
            "Such clusters cannot have been sampled whole, so the curves and the variance will be "
            "badly biased. If the surviving members of each cluster were recruited, leave the "
            "option out."
        )


def risk_table(
    start: Array, stop: Array, event: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Return the distinct event times, with the weighted numbers of events and at risk at each."""
    start, stop = merge_near_ties(start, stop)
    # An event is in its own risk set even when its start ties with its stop.
    start = np.where(event & (start == stop), np.nextafter(stop, -np.inf), start)
    times, time_index = np.unique(stop[event], return_inverse=True)

    def weight_before(values: Array) -> Array:
        return np.cumsum(
            np.bincount(np.searchsorted(times, values, "right"), weight, len(times) + 1)
        )

    at_risk = (weight_before(start) - weight_before(stop))[:-1]
    return times, np.bincount(time_index, weight[event], len(times)), at_risk


def _expected_before_entry(rows: Rows) -> Array:
    """Return each cluster's sum of the Nelson-Aalen cumulative hazard at its members' entries."""
    assert rows.start is not None and rows.cluster is not None
    times, events, at_risk = risk_table(*rows.start_stop)
    hazard = np.r_[0, np.cumsum(events / np.maximum(at_risk, _MIN_AT_RISK))]
    at_entry = hazard[np.searchsorted(times, rows.start, "right")]
    return np.bincount(rows.cluster, rows.entry_weight * at_entry)
