"""Where one row starts just as another stops, allowing for round-off."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._numerics import TIE_TOLERANCE, Array, run_starts

ROUND_OFF = 3e-7
"""Two times this close, as a share of their size, may be one time in single precision."""
_WIDER, _RARE = 100, 1e-3
_DEEPEST, _PAIRS = (
    1000,
    200_000,
)  # the stops before a start, and the gaps in all, that are looked at


class Spells(NamedTuple):
    """Rows at risk on (start, stop]."""

    start: Array
    stop: Array
    event: Array
    weight: Array

    @property
    def slack(self) -> Array:
        """How far round-off may have moved each start."""
        return np.minimum(ROUND_OFF * self.start, 0.1 * (self.stop - self.start))

    def neighbours(self, group: Array) -> tuple[Array, Array]:
        """Return each row that has a next one in its group, and that next one."""
        order = np.lexsort((self.start, group))
        same = group[order[1:]] == group[order[:-1]]
        return order[:-1][same], order[1:][same]

    def gaps(self, earlier: Array, later: Array) -> Array:
        """Return the time between rows: negative if they overlap, and 0 if it is round-off."""
        gap = self.start[later] - self.stop[earlier]
        return np.where(np.abs(gap) <= self.slack[later], 0, gap)


def _credible_slack(spells: Spells, distance: Array) -> Array:
    """Allow for single precision only if more starts lie that near to a stop than chance gives."""
    wide = spells.slack
    narrow = np.minimum(wide, TIE_TOLERANCE * spells.start)
    near = np.count_nonzero((distance > narrow) & (distance <= wide))
    expected = np.count_nonzero((distance > wide) & (distance <= _WIDER * wide)) / _WIDER
    return wide if near and special.pdtrc(near - 1, expected) < _RARE else narrow


class RowLinkage:
    """The distinct stops within each group, at which other rows may start.

    ``supply`` is the weight of each row that is free to carry on, and ``demand`` the weight
    that has yet to find a row to follow. A row that starts at no junction has one past the last.
    """

    def __init__(self, spells: Spells, group: Array) -> None:
        self._spells, self._order = spells, np.lexsort((spells.start, group))
        # Complex numbers sort by their real part and then their imaginary one.
        self._keys, self._of_stop = np.unique(group + 1j * spells.stop, return_inverse=True)
        self._starts = (group + 1j * spells.start)[self._order]
        nearest, distance = self._nearest(0.0)
        self._slack = _credible_slack(spells, distance)
        self._of_start = np.where(distance <= self._slack, nearest, len(self._keys))

    def flow(self, supply: Array, demand: Array) -> Array:
        """Return the weight that can pass through each junction."""
        return self._flow(supply, demand, self._of_start)

    def chance(self, supply: Array, demand: Array) -> float:
        """Return the whole flow that strangers would give, by moving the starts a little.

        Any data have a pair of times one step apart, so the two largest flows are passed over.
        """
        return float(np.sort([self._flow(supply, demand, at).sum() for at in self._moved])[1])

    def join(self, supply: Array, demand: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """Return the supply and the demand that the flow uses, and the rows that it pairs."""
        flow = self.flow(supply, demand)
        given, first, givers = self._draw(supply, self._of_stop, flow)
        taken, own, takers = self._draw(demand, self._of_start, flow)
        return given, taken, (givers[np.searchsorted(first, own, "right") - 1], takers)

    def after_one_gap(self, supply: Array, demand: Array) -> float:
        """Return the flow across the commonest gap, such as a day, if it is beyond chance."""
        gaps = self._gaps(demand)
        if not len(gaps):
            return 0.0
        counts = np.searchsorted(gaps, gaps + self._slack.max(), "right") - np.arange(len(gaps))
        gap = gaps[np.argmax(counts) + counts.max() // 2]
        flows = [self._flow(supply, demand, self._at(k * self._step - gap)) for k in range(-2, 3)]
        met = np.count_nonzero(flows, axis=1)
        chance = np.median(np.delete(met, 2)) + 0.5
        rare = special.pdtrc(met[2] - 1, chance) * np.sum(1 / counts) < _RARE
        return float(flows[2].sum()) if rare and met[2] > 2 * chance else 0.0

    def _gaps(self, demand: Array) -> Array:
        """Return, sorted, the times back from a spread of the starts to their groups' stops."""
        keys, starts = self._keys, np.unique(self._starts[demand[self._order] > 0])
        above = np.searchsorted(keys, starts)
        count = np.minimum(above - np.searchsorted(keys.real, starts.real), _DEEPEST)
        count[np.arange(len(count)) % (1 + count.sum() // _PAIRS) > 0] = 0
        back = np.repeat(np.cumsum(count), count) - np.arange(count.sum())
        gaps = np.repeat(starts.imag, count) - keys.imag[np.repeat(above, count) - back]
        return np.sort(gaps[gaps > self._slack.max()])

    @cached_property
    def _step(self) -> float:
        """The usual step between recorded times."""
        times = np.unique(np.r_[self._spells.start, self._spells.stop])
        steps = np.diff(times)
        steps = np.sort(steps[steps > 4 * ROUND_OFF * times[1:]])
        return float(steps[len(steps) // 2] if len(steps) else times[-1])

    @cached_property
    def _moved(self) -> list[Array]:
        return [self._at(k * self._step) for k in (-2, -1, 1, 2)]

    def _at(self, shift: float) -> Array:
        """Return the junction of each start, once it is moved."""
        nearest, distance = self._nearest(shift)
        return np.where(distance <= self._slack, nearest, len(self._keys))

    def _nearest(self, shift: float) -> tuple[Array, Array]:
        """Return the junction that is nearest to each start in its group, and the distance."""
        keys, starts = self._keys, self._starts + 1j * shift
        above = np.searchsorted(keys, starts).clip(max=len(keys) - 1)
        below = np.maximum(above - 1, 0)
        distances = [
            np.where(keys[k].real == starts.real, np.abs(keys[k].imag - starts.imag), np.inf)
            for k in (below, above)
        ]
        nearest, distance = np.empty(len(starts), dtype=np.intp), np.empty(len(starts))
        nearest[self._order] = np.where(distances[0] < distances[1], below, above)
        distance[self._order] = np.minimum(*distances)
        return nearest, distance

    def _flow(self, supply: Array, demand: Array, of_start: Array) -> Array:
        size = len(self._keys) + 1
        return np.minimum(
            np.bincount(self._of_stop, supply, size), np.bincount(of_start, demand, size)
        )

    def _draw(self, weight: Array, junction: Array, flow: Array) -> tuple[Array, Array, Array]:
        """Draw each junction's flow from its rows in turn.

        Return what each row gives, where along all the flow each giver begins, and the givers.
        """
        spells, rows = self._spells, np.flatnonzero((weight > 0) & (flow[junction] > 0))
        rows = rows[np.lexsort((spells.start[rows], spells.stop[rows], junction[rows]))]
        before, runs = np.cumsum(weight[rows]) - weight[rows], run_starts(junction[rows])
        before -= np.repeat(before[runs], np.diff(runs, append=len(rows)))
        drawn = np.zeros(len(weight))
        drawn[rows] = np.clip(flow[junction[rows]] - before, 0, weight[rows])
        rows = rows[drawn[rows] > 0]
        return drawn, np.cumsum(drawn[rows]) - drawn[rows], rows
