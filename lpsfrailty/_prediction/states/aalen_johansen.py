"""The Aalen-Johansen estimate of the state probabilities, with infinitesimal jackknife errors."""

from typing import NamedTuple

import numpy as np

from lpsfrailty._data.states.layout import CENSORED, StateRows
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import merge_near_ties, snap_to
from lpsfrailty._progress import tick


class Stays(NamedTuple):
    """Rows that are in a state on (start, stop], and then move to another or are censored.

    ``unit`` numbers each row's independent unit, which stands for ``unit_copies`` like it.
    """

    from_state: Array
    to_state: Array
    start: Array
    stop: Array
    weight: Array
    unit: Array
    unit_copies: Array

    def take(self, rows: Array) -> "Stays":
        """Select rows."""
        return Stays._make([*(values[rows] for values in self[:-1]), self.unit_copies])


def stays_of(rows: StateRows, weight: Array, unit: Array, copies: Array) -> tuple[Stays, Array]:
    """Return the rows with time at risk, and flag them among all.

    Someone who passes through a state in no time moves straight on to the next. A first row from
    time 0 is at risk of an event at 0.
    """
    start, stop = merge_near_ties(rows.start, rows.stop)
    to_state, is_kept = rows.to_state.copy(), np.ones(len(stop), dtype=bool)
    if np.any((start == stop) & (rows.rank > 0)):
        order = np.lexsort((rows.rank, rows.subject))
        earlier, later = order[:-1], order[1:]
        passes = (rows.subject[earlier] == rows.subject[later]) & (stop[earlier] == stop[later])
        for before, row in zip(earlier[passes][::-1], later[passes][::-1], strict=True):
            if to_state[row] != CENSORED:
                to_state[before] = to_state[row]
            is_kept[row] = False
    is_from_zero = (start == 0) & (rows.rank == 0)
    start = np.where(is_from_zero, -np.inf, np.minimum(start, np.nextafter(stop, -np.inf)))
    stays = Stays(rows.from_state, to_state, start, stop, weight, unit, copies)
    return stays.take(is_kept), is_kept


def _running_products(matrices: Array) -> Array:
    """Return the products of the first 1, 2, ... matrices, by multiplying them in pairs."""
    products = matrices.copy()
    if len(matrices) > 1:
        products[1::2] = _running_products(matrices[:-1:2] @ matrices[1::2])
        products[2::2] = products[1:-1:2] @ matrices[2::2]
    return products


class AalenJohansen:
    """The product of the observed transition matrices.

    It begins with the states of those at risk at the first transition, as R's survfit does.

    Attributes
    ----------
    times : Array
        The distinct times of the transitions.
    probabilities : Array
        Those before the first of these times and after each, as (times + 1, states).
    """

    def __init__(self, stays: Stays, n_states: int) -> None:
        self._stays = stays
        self._moves = moves = np.flatnonzero(stays.to_state != CENSORED)
        self.times, self._time_of_move = np.unique(stays.stop[moves], return_inverse=True)
        # A row is at risk at the times from its first up to, but not including, its last.
        self._first, self._last = (
            np.searchsorted(self.times, ends, "right") for ends in (stays.start, stays.stop)
        )
        change = np.zeros((len(self.times) + 1, n_states))
        np.add.at(change, (self._first, stays.from_state), stays.weight)
        np.subtract.at(change, (self._last, stays.from_state), stays.weight)
        counts = np.zeros((len(self.times), n_states, n_states))
        where = self._time_of_move, stays.from_state[moves], stays.to_state[moves]
        np.add.at(counts, where, stays.weight[moves])
        leaving = counts.sum(axis=2)
        self._at_risk = np.where(leaving > 0, np.maximum(change.cumsum(0)[:-1], leaving), np.inf)
        self._hazards = counts / self._at_risk[:, :, None]
        self._hazards[:, range(n_states), range(n_states)] -= leaving / self._at_risk

        self._is_initial = self._first == 0
        initial = np.bincount(stays.from_state, stays.weight * self._is_initial, n_states)
        initial = initial / initial.sum()
        products = _running_products(np.eye(n_states) + self._hazards)
        self.probabilities: Array = np.clip(np.vstack([initial, initial @ products]), 0, 1)
        self.end = float(stays.stop.max())

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the estimates at sorted times, and their variances, as (states, times).

        They are NaN beyond the follow-up, unless nobody is left in a state that was ever left.
        """
        times = snap_to(times, np.r_[self.times, self.end])
        stays, steps = self._stays, np.searchsorted(self.times, times, "right")
        n_states = self.probabilities.shape[1]
        weight = stays.weight * self._is_initial / stays.weight[self._is_initial].sum()
        influence = self._by_unit(
            slice(None),
            weight[:, None] * (np.eye(n_states)[stays.from_state] - self.probabilities[0]),
        )
        variance, done = np.empty((len(times), n_states)), 0
        for k, step in enumerate(steps):
            tick()
            if step > done:
                influence, done = self._carried(influence, done, step), step
            variance[k] = (1 / stays.unit_copies) @ influence**2
        estimate = self.probabilities[steps]
        if self.probabilities[-1, stays.from_state].max() > 1e-12:
            estimate[times > self.end] = np.nan
        return estimate.T, variance.T

    def _carried(self, influence: Array, first: int, last: int) -> Array:
        """Carry each unit's influence on the estimate through the transitions of some times."""
        stays, hazards = self._stays, self._hazards[first:last]
        identity = np.eye(hazards.shape[1])
        backward = _running_products((identity + hazards[::-1]).swapaxes(1, 2))
        to_end = np.concatenate([backward[::-1].swapaxes(1, 2), identity[None]])
        per_person = self.probabilities[first:last] / self._at_risk[first:last]

        # A row's influence is that of its own move, less that of the moves expected of it.
        expected = np.cumsum(per_person[:, :, None] * (hazards @ to_end[1:]), axis=0)
        expected = np.concatenate([np.zeros_like(expected[:1]), expected])
        rows = np.flatnonzero((self._first < last) & (self._last > first))
        enters, leaves = (
            ends[rows].clip(first, last) - first for ends in (self._first, self._last)
        )
        state = stays.from_state[rows]
        own = expected[enters, state] - expected[leaves, state]
        moved = (stays.to_state[rows] != CENSORED) & (self._last[rows] <= last)
        after, origin, destination = leaves[moved], state[moved], stays.to_state[rows[moved]]
        own[moved] += per_person[after - 1, origin, None] * (
            to_end[after, destination] - to_end[after, origin]
        )
        return np.asarray(
            influence @ to_end[0] + self._by_unit(rows, own * stays.weight[rows, None])
        )

    def _by_unit(self, rows: Array | slice, values: Array) -> Array:
        unit, n_units = self._stays.unit[rows], len(self._stays.unit_copies)
        return np.column_stack([np.bincount(unit, column, n_units) for column in values.T])
