"""What rounded times mean where one transition ends a stay, and may begin another.

A transition recorded at t happened within the unit of time that ends at t.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.states.layout import CENSORED, TransitionLayout
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.messages import format_value
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

_LARGE_SHARE_OF_STAY = 0.05
"""Half a unit of time is worth a warning once it is this share of the mean stay in a state."""


def time_lost(
    layout: TransitionLayout,
    position: int,
    rows: Sequence[Rows],
    structures: Sequence[HazardStructure],
) -> Array | None:
    """Return the end of each row's last unit of time, after a competing transition within it."""
    lost, clock = None, structures[position].clock
    for rival in np.flatnonzero(layout.from_state == layout.from_state[position]).tolist():
        rival_clock, ended = structures[rival].clock, rows[rival].event
        if rival != position and rival_clock.lattice.resolution:
            lost = np.zeros(len(ended)) if lost is None else lost
            recorded = rows[rival].stop[ended]
            after_event = clock.censoring_times(recorded) - rival_clock.event_times(recorded)
            lost[ended] = np.maximum(after_event, 0)
    return lost


def time_gained(
    layout: TransitionLayout, position: int, rows: Rows, structure: HazardStructure
) -> Array | None:
    """Return the part of the unit before each row's start that was already spent in its state."""
    unit, own = structure.clock.lattice.resolution, layout.at_risk(position)
    if not (unit and _is_at_risk_on_arrival(layout, layout.from_state[position])):
        return None
    start, stop = layout.rows.start[own], layout.rows.stop[own]
    has_arrived = (layout.rows.entered[own] == start) & (stop > start)
    first_entry = np.array([baseline.entry for baseline in structure.baselines])
    since_first = start - first_entry[rows.predictors.stratum]
    return np.asarray(has_arrived * since_first.clip(0, unit / 2))


def _is_at_risk_on_arrival(layout: TransitionLayout, state: int) -> bool:
    """Whether the rest of the unit in which a state is entered counts as time at risk in it.

    It does if the data record exits within that unit. Otherwise such a subject was recorded as
    moving straight to the next state, and the rest are at risk from the end of the unit. A clock
    that restarts has no time before the recorded entry.
    """
    rows = layout.rows
    leaves_at_once = (rows.start == rows.stop) & (rows.rank > 0) & (rows.from_state == state)
    return layout.timescale == "calendar" and bool(leaves_at_once.any())


def short_stay_warnings(fit: LPSFit) -> Iterator[str]:
    """Warn of each state whose stays are so short that rounding takes much of them."""
    layout, weight = fit.transitions, fit.follow_up_design.rows.weight
    assert layout is not None
    rows = layout.rows
    for state in np.flatnonzero(layout.can_be_entered & ~layout.absorbing).tolist():
        exits = np.flatnonzero(layout.from_state == state).tolist()
        unit = min(fit.submodels[k].structure.clock.lattice.resolution for k in exits)
        own = rows.from_state == state
        mean_stay = (
            weight[own]
            @ (rows.stop - rows.start)[own]
            / weight[own & (rows.to_state != CENSORED)].sum()
        )
        if unit / 2 > _LARGE_SHARE_OF_STAY * mean_stay and not _is_at_risk_on_arrival(
            layout, state
        ):
            yield (
                f"Times are rounded to {unit:.6g}, and the mean stay in "
                f"{format_value(layout.states[state])} is only {mean_stay:.3g}. The model misses "
                "about half a unit of each stay, so it understates the chance of being in that "
                "state, and the time in it. Use finer times if there are any."
            )
