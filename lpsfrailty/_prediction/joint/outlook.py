"""The risk of death and the expected events of given subjects, with their gradients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import check_choice
from lpsfrailty._fit.joint import JointFit
from lpsfrailty._frailty.powers.fit import dies_within_unit
from lpsfrailty._frailty.powers.integral import (
    POWER,
    RECURRENT,
    TERMINAL,
    EventCounts,
    PowerIntegral,
)
from lpsfrailty._numerics import Array, groups_of
from lpsfrailty._prediction.hazards import Hazards, Values
from lpsfrailty._prediction.joint import counts
from lpsfrailty._prediction.laws import log_band, on_scale
from lpsfrailty._prediction.query import Query
from lpsfrailty._prediction.slack import unknown

KINDS = "survival", "risk", "expected_events"
_RATIO, _FINEST = 4, -3
"""The renewal equation's grids span the follow-up times the powers of this ratio, from this one."""


class Past(NamedTuple):
    """A subject's record as a batch of one, with the (2, parameters) gradients of R and M.

    Their curves run from ``time``, when their recurrence clock stands at ``clock``.
    """

    record: EventCounts
    gradient: Array
    time: float
    clock: float


class Outlook:
    """The options of a prediction from a joint fit, and the curves that follow."""

    def __init__(self, fit: JointFit, kind: str, alpha: float, extrapolate: bool) -> None:
        check_choice("kind", kind, KINDS)
        self.fit, self.kind, self.size = fit, kind, len(fit.posterior.covariance)
        self.queries = [Query(part, "marginal", alpha, extrapolate) for part in fit.parts]
        self.sides = (RECURRENT, TERMINAL) if kind == "expected_events" else (TERMINAL,)
        self.most = np.inf if kind == "expected_events" and fit.layout.recurs else 1.0
        self._unit, coarse = (part.structure.clock.lattice.resolution for part in fit.parts)
        self._lag = coarse - self._unit / 2  # rows record whole units before a finely timed death
        if dies_within_unit([part.structure for part in fit.parts]):
            self._lag = 0.0
        self._integral = PowerIntegral(fit.family, fit.frailty_parameter, fit.power)

    def static(self, side: int, predictors: Predictors) -> tuple[Array, Array]:
        """Return the columns whose effects are constant in time, and their linear predictor."""
        posterior = self.fit.parts[side].posterior
        columns = posterior.structure.static_columns(predictors)
        return columns, columns @ posterior.mean[posterior.structure.static] + predictors.offset

    def static_place(self, side: int) -> Array:
        """Return the places of those columns among the parameters of the whole model."""
        before = side * self.fit.parts[RECURRENT].structure.size
        return before + np.r_[self.fit.parts[side].structure.static]

    def hazards(self, side: int, predictors: Predictors) -> Iterator[tuple[Array | slice, Hazards]]:
        """Yield the rows of each stratum with their hazards."""
        posterior = self.fit.parts[side].posterior
        for k, own in groups_of(predictors.stratum):
            yield own, Hazards(posterior, k, predictors.take(own), False)

    def between(self, side: int, hazards: Hazards, start: Array, stop: Array) -> Values:
        """Return the hazard at U = 1 from (rows, 1) starts to (rows, times) stops."""
        value, gradient = hazards.cumulative(np.hstack([start, np.maximum(start, stop)]))
        whole, own = np.zeros((*stop.shape, self.size)), slice(-1)  # all but v
        columns = hazards.columns[own] + side * self.fit.parts[RECURRENT].structure.size
        whole[:, :, columns] = gradient[:, 1:, own] - gradient[:, :1, own]
        return Values(np.maximum(value[:, 1:] - value[:, :1], 0), whole)

    def curve(self, rows: list[Predictors], times: Array, past: Past | None = None) -> Values:
        """Return one subject's chance of death, or expected events, at sorted ``times``.

        ``rows`` holds their covariates for each side. With no past they start at the first entry.
        """
        hazards = [next(self.hazards(k, own))[1] for k, own in enumerate(rows)]
        begin, gap = hazards[TERMINAL].basis.entry, self.fit.layout.timescale == "gap"
        if past is None:
            past = Past(
                EventCounts.of_survivors(np.zeros(1)),
                np.zeros((2, self.size)),
                begin,
                begin * (not gap),
            )
        law, times = self._law(past), np.maximum(times, past.time)

        def exposure(side: int, start: float, stop: Array) -> Values:
            found = self.between(side, hazards[side], np.full((1, 1), start), stop[None])
            return Values(found.value[0], found.gradient[0])

        if self.kind != "expected_events":
            return counts.risk(law, exposure(TERMINAL, past.time, times))
        ahead = times - past.time

        def on_grid(edges: Array) -> tuple[Values, Values]:
            middles = past.time + (edges[1:] + edges[:-1]) / 2 - self._lag
            recurrent = exposure(RECURRENT, past.clock, past.clock + edges)
            return recurrent, exposure(TERMINAL, past.time, middles)

        if not (gap and self.fit.layout.recurs):
            edges = _edges(ahead, hazards, past)
            if self.fit.layout.recurs:
                found = counts.calendar_count(law, *on_grid(edges), self._unit / np.diff(edges))
            else:
                found = counts.incidence(law, *on_grid(edges))
            return Values(*(part[np.searchsorted(edges, ahead)] for part in found))
        found = Values(np.zeros(len(times)), np.zeros((len(times), self.size)))
        # Each grid adds the events between the end of the one before and its own.
        (points, means), done = counts.cell_rule(), 0.0
        reach = (hazards[TERMINAL].basis.end - begin) * float(_RATIO) ** _FINEST
        while done < ahead[-1]:
            width, cells = reach / counts.CELLS, np.arange(counts.CELLS + 1)
            recurrent, terminal = on_grid(width * cells)
            first = Values(*(part[1:] for part in recurrent))
            gaps = exposure(RECURRENT, 0, width * points - self._unit / 2)  # from the unit's end
            ends = np.append(done, np.clip(ahead, done, reach))
            shares = np.maximum(1 - np.abs(ends[:, None] / width - cells), 0)
            count = counts.renewal_count(law, first, gaps, means, terminal)
            for total, part in zip(found, count, strict=True):
                total += (shares[1:] - shares[0]) @ part
            done, reach = reach, reach * _RATIO
        return found

    def _law(self, past: Past) -> counts.Law:
        nodes = next(self._integral.groups(past.record, 44))[1]
        weights, own = nodes.weights[0], nodes.scores[:, 0].T
        own = own - weights @ own
        scores = own[:, :POWER] @ past.gradient
        scores[:, -2:] += own[:, POWER:]
        return counts.Law(nodes.log_frailty[0], weights, scores, self.fit.power)

    def margin(self, gradient: Array) -> Array:
        """Return the half-width of an interval, by the delta method."""
        variance = np.sum(gradient @ self.fit.posterior.covariance * gradient, axis=-1)
        return self.queries[0].quantile * np.sqrt(np.maximum(variance, 0))

    def band(self, curve: Values) -> Array:
        """Return the estimate and its limits on the scale of ``kind``, along a new first axis."""
        value, margin = curve.value, self.margin(curve.gradient)
        if self.most == np.inf:
            return log_band(value, margin)
        value = np.minimum(value, 1 - 1e-16)
        scale = "survival" if self.kind == "survival" else "risk"
        return on_scale(log_band(-np.log1p(-value), margin / (1 - value)), scale)

    def band_of_rows(self, curves: Values, terminal: Predictors) -> Array:
        """Return the bands of given subjects, who may have no events if their death is unknown."""
        band = self.band(curves)
        if self.kind == "expected_events":
            np.atleast_2d(band[1])[unknown(self.fit.parts[TERMINAL], terminal)] = 0
        return band


def _edges(ahead: Array, hazards: list[Hazards], past: Past) -> Array:
    """Cut time at both meshes, on which the hazards are all but constant, and at a few more."""
    meshes = [
        h.basis.mesh.edges - now for h, now in zip(hazards, (past.clock, past.time), strict=True)
    ]
    last = ahead[-1]
    cuts = np.concatenate([ahead, last * np.linspace(0, 1, 65) ** 2, *meshes])
    return np.unique(np.clip(cuts, 0, last))
