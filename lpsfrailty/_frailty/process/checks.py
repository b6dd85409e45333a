"""What cannot be combined with a frailty that changes with time, and data that cannot show one."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._core.methods import PAPER, Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.subject_checks import clusters_are_subjects
from lpsfrailty._data.subjects import from_durations
from lpsfrailty._errors import DataError, FormulaError

_FEW_REPEATS = 20
"""With fewer events than this beyond each cluster's first, the half-life gets a warning."""


def _repeated_events(design: Design) -> float:
    rows = design.rows
    return float(rows.cluster_copies @ np.maximum(rows.cluster_events - 1, 0))


def check_process(design: Design, settings: Settings) -> None:
    """Refuse options that the model lacks, and data in which it cannot be told from no frailty."""
    rows, name = design.rows, design.cluster_name
    term = f"tvc(frailty({name}))"
    for what, present in {
        "interval censoring (type='interval2')": rows.upper is not None,
        "method='paper'": settings.method is PAPER,
    }.items():
        if present:
            raise FormulaError(
                f"{term} cannot be combined with {what}. Write frailty({name}) for a frailty "
                "that is constant."
            )
    if not _repeated_events(design):
        raise DataError(
            f"{term} cannot be estimated, since no cluster has two events, as with one row for "
            "each cluster. A changing frailty shows only in how a cluster's events bunch in time, "
            "so these data cannot tell it from no frailty. Leave it out."
        )
    if len(rows.event_times[0]) < 2:
        raise DataError(
            f"{term} cannot be estimated, since every event is at the same time. Write "
            f"frailty({name})."
        )


def _are_gap_times(rows: Rows) -> bool:
    """Whether each cluster looks like one subject whose clock starts again after each event."""
    if rows.start is None:
        return clusters_are_subjects(rows)
    assert rows.cluster is not None
    order = np.argsort(rows.cluster, kind="stable")
    cluster, start, stop, event = (
        each[order] for each in (rows.cluster, rows.start, rows.stop, rows.event)
    )
    # A gap may be split into several rows, where a covariate changes.
    goes_on = (cluster[1:] == cluster[:-1]) & (start[1:] == stop[:-1]) & ~event[:-1]
    if np.any(start[np.append(True, ~goes_on)] > start.min()):
        return False
    ends = order[np.append(~goes_on, True)]
    gaps = from_durations(rows.event[ends], rows.weight[ends], rows.cluster[ends])
    return bool(gaps.after_event.any())


def process_warnings(design: Design) -> Iterator[str]:
    """Yield warnings of data that say little of the half-life, or whose clock does not suit it."""
    rows, name = design.rows, design.cluster_name
    if (repeats := _repeated_events(design)) < _FEW_REPEATS:
        yield (
            f"Only {repeats:.0f} events follow an earlier one in their cluster, so the data can "
            "hardly tell a changing frailty from a constant one or none. The half-life is weakly "
            f"identified: consider frailty({name})."
        )
    if _are_gap_times(rows):
        yield (
            f"The rows look like gap times between a subject's events. tvc(frailty({name})) then "
            "follows the time since the last event, and starts the same path again after each. "
            "For a frailty that drifts over follow-up, write Surv(start, stop, event) with times "
            "since the start of follow-up."
        )
