"""The Nelson-Aalen estimate of clumped events, and the steps that a baseline needs to follow it.

The estimate is a staircase whose stairs may be many standard errors high, above all at first. A
fitted cumulative hazard meets it near each knot and at the ends of each step, and is nearly a chord
in between. So the distance from those chords shows, before any fit, where more steps are needed.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.events import EventTimes
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array, concat, distinct, groups_of

_CLOSE_ENOUGH = 1.5
"""The distance from a chord, in standard errors, that needs no step."""
_MOST_PIECES = 150
_CORNERS_PER_KNOT = 8
"""However close its knots, a penalised spline follows no detail of fewer corners than this."""


class Gap(NamedTuple):
    """The largest distance from a chord, in standard errors, and the corner at which it is."""

    size: float
    corner: int


class Staircase(NamedTuple):
    """One stratum's Nelson-Aalen estimate and its standard errors, at the times of its corners.

    ``anchors`` are the corners that the baseline's knots and steps let it meet.
    """

    times: Array
    heights: Array
    errors: Array
    anchors: Array

    def gap(self, first: int, last: int) -> Gap:
        """Return the largest distance from the chord between two corners."""
        ends, span = [first, last], slice(first, last + 1)
        chord = np.interp(self.times[span], self.times[ends], self.heights[ends])
        distance = np.round(np.abs(self.heights[span] - chord) / self.errors[span], 6)
        return Gap(float(distance.max()), first + int(distance.argmax()))

    def chords(self) -> list[tuple[int, int]]:
        """Return the pairs of successive anchors that have corners between them."""
        return [(first, last) for first, last in pairwise(self.anchors) if last > first + 1]

    def largest_gap(self) -> Gap:
        """Return the largest distance from the chords between the anchors."""
        return max((self.gap(*ends) for ends in self.chords()), default=Gap(0.0, 0))


def staircases(rows: Rows, structure: HazardStructure) -> dict[int, Staircase]:
    """Return the staircase of each stratum that has events after time 0."""
    found = {}
    for k, chosen in groups_of(rows.predictors.stratum):
        events, baseline = EventTimes.of(rows, chosen, structure.clock), structure.baselines[k]
        if not len(events.times):
            continue
        at_risk = structure.clock.number_at_risk(rows, events.times, chosen)
        at_risk = np.maximum(at_risk, events.counts)
        rises = events.counts / at_risk
        variances = np.cumsum(rises / at_risk)
        stepped = concat(baseline.stratum_curve.steps[:, :2], baseline.common_curve.steps[:, :2])
        stepped = np.clip(stepped, events.entry, events.times[-1])
        times = distinct(concat(events.entry, events.starts, events.times, stepped))
        n_passed = events.times.searchsorted(times, "right")
        knots = times[:-1].searchsorted(baseline.common_curve.basis.knots() * (1 - 1e-9))
        met = np.r_[
            0, knots - knots % _CORNERS_PER_KNOT, times.searchsorted(stepped), len(times) - 1
        ]
        found[k] = Staircase(
            times,
            concat(0, rises.cumsum())[n_passed],
            np.sqrt(concat(variances[0], variances))[n_passed],
            np.unique(met),
        )
    return found


def pieces_to_follow(stairs: dict[int, Staircase]) -> dict[int, Array]:
    """Return each stratum's intervals that need a free step, as rows of start and end.

    The chord with the largest gap is split at that corner, and so on (Douglas and Peucker's rule).
    """
    chords: list[tuple[float, int, int, int, int]] = []
    pieces: set[tuple[int, int, int]] = set()

    def add_chord(k: int, first: int, last: int) -> None:
        size, corner = stairs[k].gap(first, last)
        if size > _CLOSE_ENOUGH:
            heapq.heappush(chords, (-size, k, first, corner, last))

    for k, staircase in stairs.items():
        for first, last in staircase.chords():
            add_chord(k, first, last)
    while chords and len(pieces) < _MOST_PIECES:
        _, k, first, corner, last = heapq.heappop(chords)
        pieces.discard((k, first, last))
        for half in (k, first, corner), (k, corner, last):
            pieces.add(half)
            add_chord(*half)
    table = np.array(sorted(pieces), dtype=np.intp).reshape(-1, 3)
    return {k: stairs[k].times[table[table[:, 0] == k, 1:]] for k in stairs}
