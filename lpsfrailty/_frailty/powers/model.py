"""The joint log-likelihood: two sets of rows, and one integral for each subject.

The parameters are those of the recurrences, those of death and the power; v follows them.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from lpsfrailty._core.likelihood import Batch, Evaluated, Expansion, Likelihood
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._families import Derivatives, Family
from lpsfrailty._frailty.powers.integral import (
    POWER,
    RECURRENT,
    TERMINAL,
    EventCounts,
    PowerIntegral,
    Terms,
)
from lpsfrailty._hazard.exposure.spans import Exposure
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

_Sums = list[tuple[slice, Exposure]]
"""Batches of subjects, each with their cumulative hazards."""


class Side(Likelihood):
    """One of the two processes. Once ``given`` the other's hazards, it can check its baseline.

    ``lost`` is the end of each row's last unit of time, in which death left it no longer at risk.
    """

    _held: tuple[int, EventCounts, EventCounts, PowerIntegral]

    def __init__(
        self,
        rows: Rows,
        structure: HazardStructure,
        family: Family,
        truncated: bool,
        lost: Array | None,
    ) -> None:
        super().__init__(rows, structure, family, truncated)
        self._truncated, self._lost = truncated, lost

    def remeshed(self, structure: HazardStructure) -> "Side":
        """Return the same process on other meshes."""
        return Side(self.rows, structure, self.family, self._truncated, self._lost)

    @cached_property
    def batches(self) -> list[Batch]:
        plain = Likelihood(self.rows, self.structure, self.family, self._truncated)
        if self._lost is not None:  # the clock's work is done here, so that death can shorten it
            start, stop, _ = self.structure.clock.spans(self.rows, slice(None))
            stop = np.maximum(
                stop - self._lost, self.structure.clock.origin if start is None else start
            )
            plain._spanned = replace(self.rows, start=start, stop=stop)
            plain.structure = replace(self.structure, clock=Clock())
        return plain.batches

    def given(
        self, side: int, record: EventCounts, entry: EventCounts, integral: PowerIntegral
    ) -> "Side":
        """Return the likelihood with the other process, and the frailty's law, held fixed."""
        other = copy.copy(self)
        other._held = side, record, entry, integral
        return other

    def at_events(self, parameters: Array) -> tuple[float, Array]:
        """Return the summed log hazard at the events, at U = 1, and its gradient."""
        score, constant = self._event_terms
        return constant + float(score @ parameters), score

    def _terms(self, record: EventCounts, state: Evaluated, exposure: Exposure) -> Terms:
        own = {"recurrent" if self._held[0] == RECURRENT else "terminal": exposure.by_unit}
        return self._held[3].terms(record.take(state.batch.clusters)._replace(**own))

    def frailty_terms(
        self, state: Evaluated, frailty_parameter: float
    ) -> tuple[Array, Array, Array | None]:
        terms = self._terms(self._held[1], state, state.at_risk)
        return terms.value, -terms.gradient[:, self._held[0]], None

    def entry_terms(self, state: Evaluated, frailty_parameter: float) -> Derivatives:
        assert state.before_entry is not None
        value, first, second = self._terms(self._held[2], state, state.before_entry)
        own = [self._held[0], -1]
        first, second = -first[:, own].T, -second[:, own][..., own]
        return Derivatives(
            -value, first[0], second[:, 0, 0], first[1], second[:, 1, 1], second[:, 0, 1]
        )


class JointLikelihood:
    """Two sides whose clusters are the same subjects.

    ``rows`` and ``family`` are what the optimiser takes its scales from.
    """

    def __init__(self, sides: list[Side]) -> None:
        self.sides, self.rows, self.family = sides, sides[0].rows, sides[0].family
        first, second = (side.structure.size for side in sides)
        self.places = slice(0, first), slice(first, first + second)

    def record(self, parameters: Array) -> EventCounts:
        """Return each subject's events and cumulative hazards."""
        return self._record([_at_risk(states) for states in self._states(parameters)])

    def conditionals(self, parameters: Array, frailty_parameter: float) -> list[Side]:
        """Return each side with the other held at these values."""
        states, integral = (
            self._states(parameters),
            PowerIntegral(self.family, frailty_parameter, parameters[-1]),
        )
        record = self._record([_at_risk(own) for own in states])
        entry = self._entry_record([_before_entry(own) for own in states])
        return [side.given(k, record, entry, integral) for k, side in enumerate(self.sides)]

    def expand(
        self, parameters: Array, frailty_parameter: float, tick: Callable[[], object] = lambda: None
    ) -> Expansion:
        """Return the log-likelihood and its derivatives; overflow shows as a non-finite value."""
        size, integral = (
            len(parameters) + 1,
            PowerIntegral(self.family, frailty_parameter, parameters[-1]),
        )
        total = Expansion(0.0, np.zeros(size), np.zeros((size, size)))
        for side, place in zip(self.sides, self.places, strict=True):
            value, total.gradient[place] = side.at_events(parameters[place])
            total.value += value
        with np.errstate(all="ignore"):
            states = self._states(parameters)
            sums = [_at_risk(own) for own in states]
            self._add(total, sums, integral.terms(self._record(sums)))
            if any(entry := [_before_entry(own) for own in states]):
                terms = integral.terms(self._entry_record(entry))
                self._add(total, entry, Terms(*(-part for part in terms)))
        tick()
        return total

    def _states(self, parameters: Array) -> list[list[Evaluated]]:
        pairs = zip(self.sides, self.places, strict=True)
        return [list(side.evaluate(parameters[place])) for side, place in pairs]

    def _record(self, sums: list[_Sums]) -> EventCounts:
        recurrences, deaths = (side.rows.cluster_events for side in self.sides)
        return EventCounts(recurrences, deaths, *map(_hazards, sums))

    def _entry_record(self, sums: list[_Sums]) -> EventCounts:
        """Return what each subject had to come through, without an event, to be in the data."""
        none = np.zeros(self.rows.n_clusters)
        return EventCounts(none, none, *(_hazards(own) if own else none for own in sums))

    def _add(self, total: Expansion, sums: list[_Sums], terms: Terms) -> None:
        """Add the subjects' terms by the chain rule."""
        hessian = total.hessian
        total.value += float(terms.value.sum())
        total.gradient[-2:] += terms.gradient[:, POWER:].sum(axis=0)
        hessian[-2:, -2:] += terms.hessian[:, POWER:, POWER:].sum(axis=0)
        for k, place in enumerate(self.places):
            for subjects, exposure in sums[k]:
                slope, second = terms.gradient[subjects, k], terms.hessian[subjects, k]
                total.gradient[place] += exposure.add_curvature(slope, hessian[place, place])
                exposure.jacobian.add_gram(second[:, k], hessian[place, place])
                for last in (-2, -1):
                    cross = exposure.jacobian.dot(second[:, last])
                    hessian[last, place] += cross
                    hessian[place, last] += cross
        for shared, left, right in _overlaps(*sums):
            cross = (left.T * terms.hessian[shared, RECURRENT, TERMINAL]) @ right
            hessian[self.places] += cross
            hessian[self.places[::-1]] += cross.T


def _at_risk(states: list[Evaluated]) -> _Sums:
    return [(state.batch.clusters, state.at_risk) for state in states]


def _before_entry(states: list[Evaluated]) -> _Sums:
    return [(state.batch.clusters, state.before_entry) for state in states if state.before_entry]


def _hazards(sums: _Sums) -> Array:
    return np.concatenate([exposure.by_unit for _, exposure in sums])


def _overlaps(first: _Sums, second: _Sums) -> Iterator[tuple[slice, Array, Array]]:
    """Yield the subjects that two batches share, with their rows of both Jacobians."""
    for pair in product(first, second):
        low, high = max(own.start for own, _ in pair), min(own.stop for own, _ in pair)
        if low < high:
            left, right = (
                e.jacobian.dense()[low - own.start : high - own.start] for own, e in pair
            )
            yield slice(low, high), left, right
