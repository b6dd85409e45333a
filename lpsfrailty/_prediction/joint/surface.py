"""The curves of many subjects, from those of a few.

Subjects with the same strata and time-varying effects differ only in two linear predictors, and
their curves are analytic in both. So a large group is interpolated between Chebyshev's points.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subjects import combined
from lpsfrailty._frailty.powers.integral import RECURRENT
from lpsfrailty._numerics import Array, chunks, groups_of
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.joint.outlook import Outlook

_WIDEST = 4.0
"""The range of a linear predictor within one group."""
_FEW, _AT_ONCE = 30, 256


class _Axis:
    """Points across one side's linear predictors, as offsets from those of the first subject."""

    def __init__(self, shifts: Array, density: float) -> None:
        self._centre, self._half = (shifts.max() + shifts.min()) / 2, max(np.ptp(shifts) / 2, 0.01)
        unit = chebyshev.chebpts1(4 + int(np.ceil(density * self._half)))
        self.points = self._centre + self._half * unit
        self._cardinal = np.linalg.inv(chebyshev.chebvander(unit, len(unit) - 1))

    def weights(self, shifts: Array, derivative: int) -> Array:
        """Return the (subjects, points) weights that interpolate a value, or its slope."""
        series = chebyshev.chebder(self._cardinal, derivative, 1 / self._half)
        return chebyshev.chebvander((shifts - self._centre) / self._half, len(series) - 1) @ series


class _Surface:
    """One group's curves, as functions of the linear predictors of the ``sides`` that matter."""

    def __init__(
        self, outlook: Outlook, rows: list[Predictors], axes: dict[int, _Axis], times: Array
    ) -> None:
        self._outlook, self._rows, self._axes = outlook, rows, axes
        self._first, curves = [own.take(slice(1)) for own in rows], []
        for shifts in product(*(axis.points for axis in axes.values())):
            moved = list(self._first)
            for side, shift in zip(axes, shifts, strict=True):
                moved[side] = replace(moved[side], offset=moved[side].offset + shift)
            curves.append(outlook.curve(moved, times))
        self._values, self._gradients = map(np.array, zip(*curves, strict=True))

    def at(self, chosen: slice, mixing: Array) -> Values:
        """Return weighted sums of the chosen subjects' curves, one for each row of ``mixing``."""
        outlook, shifts, columns = self._outlook, {}, {}
        for side in self._axes:
            own, first = (
                outlook.static(side, p) for p in (self._rows[side].take(chosen), self._first[side])
            )
            columns[side], shifts[side] = own[0] - first[0], own[1] - first[1]

        def weights(sloped: int | None) -> Array:
            found = np.ones((mixing.shape[1], 1))
            for side, axis in self._axes.items():
                own = axis.weights(shifts[side], int(side == sloped))
                found = (found[:, :, None] * own[:, None]).reshape(len(own), -1)
            return found

        mixed = mixing @ weights(None)
        gradient = np.tensordot(mixed, self._gradients, 1)
        for side in self._axes:
            change = (weights(side) @ self._values)[:, :, None] * columns[side][:, None]
            gradient[:, :, outlook.static_place(side)] += np.tensordot(mixing, change, 1)
        return Values(np.maximum(mixed @ self._values, 0), gradient)


def _density(outlook: Outlook, side: int) -> float:
    """Return the points for each unit of half the range; a count is nearly exponential."""
    if len(outlook.sides) == 1:
        return 12.0
    return 3.0 if side == RECURRENT and outlook.fit.layout.recurs else 5.0


def _groups(
    outlook: Outlook, rows: list[Predictors], times: Array
) -> Iterator[tuple[Array, _Surface | None]]:
    """Yield groups of subjects, each with a surface unless it is cheaper to go one by one."""
    key, scores = np.zeros(len(rows[0]), np.intp), {}
    for side in outlook.sides:
        scores[side] = score = outlook.static(side, rows[side])[1]
        for column in (rows[side].stratum, (score - score.min()) // _WIDEST, *rows[side].varying.T):
            key = combined(key, np.unique(column, return_inverse=True)[1])
    for _, own in groups_of(key):
        members, surface = np.arange(len(key))[own], None
        if len(members) > _FEW:
            axes = {
                k: _Axis(s[members] - s[members[0]], _density(outlook, k))
                for k, s in scores.items()
            }
            if np.prod([len(axis.points) for axis in axes.values()]) < len(members):
                surface = _Surface(outlook, [side.take(members) for side in rows], axes, times)
        yield members, surface


def pieces(
    outlook: Outlook, rows: list[Predictors], times: Array, shares: Array | None = None
) -> Iterator[tuple[Array, Values]]:
    """Yield some subjects at a time with their curves, or with one sum weighted by ``shares``."""
    for members, surface in _groups(outlook, rows, times) if len(rows[0]) else ():
        for part in chunks(len(members), _AT_ONCE if surface else 1):
            own = members[part]
            mixing = np.eye(len(own)) if shares is None else shares[None, own]
            if surface:
                yield own, surface.at(part, mixing)
            else:
                curve = outlook.curve([side.take(own) for side in rows], times)
                yield own, Values(*(mixing[0, 0] * values[None] for values in curve))
