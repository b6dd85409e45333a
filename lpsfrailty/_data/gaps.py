"""Gaps in the time at risk, between one row of a subject and the next."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from lpsfrailty._data.design import Design
from lpsfrailty._numerics import Array, concat

_FEWEST_SUBJECTS, _FEWEST_GAPS = 3, 3
"""A warning needs this many subjects to share a gap, and this many such gaps."""
_SIGNIFICANCE = 1e-3


def gaps_in_risk(design: Design) -> tuple[Array, Array]:
    """Return the rows before and after each gap; none if the subjects are not known."""
    rows = design.rows
    earlier, later = rows.consecutive_pairs()
    if not len(earlier):
        return earlier, later
    has_gap = rows.start_stop.gaps(earlier, later) > 0
    return earlier[has_gap], later[has_gap]


def omitted_interval_warnings(design: Design) -> Iterator[str]:
    """Warn of rows that leave out the intervals without events, as R's ``finegray`` does.

    A partial likelihood never looks at such intervals, but a full one needs their time at risk.
    They show as gaps that several subjects share, and in which nobody has an event although
    others are at risk.
    """
    rows, sandwich = design.rows, design.sandwich
    if rows.start is None or _is_one_row_each_or_recurrent(design):
        return
    earlier, later = gaps_in_risk(design)
    unexplained = ~rows.event[earlier]  # an event may well be followed by a time out of risk
    earlier, later = earlier[unexplained], later[unexplained]
    gaps, gap_of, n_subjects = np.unique(
        rows.stop[earlier] + 1j * rows.start[later], return_inverse=True, return_counts=True
    )
    shared = n_subjects >= _FEWEST_SUBJECTS
    if shared.sum() < _FEWEST_GAPS:
        return
    first, last = gaps.real[shared], gaps.imag[shared]
    times = rows.event_times[0]
    n_events = times.searchsorted(last, "right") - times.searchsorted(first, "right")
    # With strata the gaps avoid the events of one stratum only, but the weights still tell.
    weight, in_shared = design.rows.weight, shared[gap_of]
    if sandwich is not None and sandwich.sampling_weights is not None:
        weight = sandwich.sampling_weights
    weights_fall = np.all(weight[later[in_shared]] < weight[earlier[in_shared]])
    expected = _expected_events(design, first, last)
    too_few = special.pdtr(n_events.sum(), expected) < _SIGNIFICANCE
    if (not n_events.any() and too_few) or (weights_fall and np.mean(n_events == 0) > 0.25):
        yield (
            f"The rows leave out {len(first):,} intervals of time, such as ({first[0]:g}, "
            f"{last[0]:g}], for many subjects at once, and no events occur in those intervals. R's "
            "finegray() makes such rows for the Cox model. A smooth baseline needs that time at "
            "risk, so the coefficients are biased and the risks too high. Fit these rows with "
            "coxfrail(), or the original rows with msfrail(), whose results have fine_gray()."
        )


def _is_one_row_each_or_recurrent(design: Design) -> bool:
    """Whether no row continues another, or some follow an event, which spares a sort."""
    subjects = design.rows.subjects
    return bool(
        subjects.entry_weight.all() or (design.sandwich is None and subjects.after_event.any())
    )


def _expected_events(design: Design, first: Array, last: Array) -> float:
    """Return the events expected in the intervals (first, last], at the crude rate."""
    rows = design.rows
    assert rows.start is not None
    # The summed time at risk up to any moment is linear between the rows' ends.
    ends = concat(rows.start, rows.stop)
    order = ends.argsort()
    at_risk = concat(rows.weight, -rows.weight)[order].cumsum()
    exposure = concat(0, (at_risk[:-1] * np.diff(ends[order])).cumsum())
    # The intervals are sorted by their starts, and where they overlap count once.
    first = np.maximum(first, concat(0, np.maximum.accumulate(last)[:-1]))
    before, after = np.interp([first, np.maximum(first, last)], ends[order], exposure)
    return float(rows.n_events * np.sum(after - before) / exposure[-1])
