"""Sums over risk sets in linear time, and the partial likelihood built on them."""

from functools import cached_property

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, distinct_times


class RiskSets:
    """The distinct event times of every stratum, end to end, and each row's range of them.

    A row is at risk at the event times numbered from ``first`` up to, but not
    including, ``last``.
    """

    def __init__(self, rows: Rows) -> None:
        stratum = rows.predictors.stratum.astype(np.int64)
        times = distinct_times(rows.stop if rows.start is None else np.r_[rows.start, rows.stop])
        span = len(times) + 1

        def key(values: Array) -> Array:
            return stratum * span + np.searchsorted(times, values, side="right")

        stops = key(rows.stop)
        keys = np.unique(stops[rows.event])
        self.times, self.stratum, self.size = times[keys % span - 1], keys // span, len(keys)
        self.last = np.searchsorted(keys, stops, side="right")
        starts = stratum * span if rows.start is None else key(rows.start)
        self.first = np.searchsorted(keys, starts, side="right")
        self._late = bool(self.first.any())
        self.events = np.flatnonzero(rows.event)
        self.event_time = self.last[self.events] - 1
        # An event is in its own risk set even when its start ties with its stop.
        self.first[self.events] = np.minimum(self.first[self.events], self.event_time)

    def at_risk(self, values: Array) -> Array:
        """Sum the rows' values over the risk set of each event time."""
        change = np.bincount(self.last, values, self.size + 1)
        if self._late:
            change -= np.bincount(self.first, values, self.size + 1)
        return np.cumsum(change[:0:-1])[::-1]

    def failing(self, values: Array) -> Array:
        """Sum the rows' values over the events at each event time."""
        return np.bincount(self.event_time, values[self.events], self.size)

    def accumulate(self, increments: Array) -> Array:
        """Sum the increments over the event times at which each row is at risk."""
        total = np.concatenate([[0], np.cumsum(increments)])
        return total[self.last] - total[self.first] if self._late else total[self.last]


class PartialLikelihood:
    """Cox's partial likelihood, with weights as repeated rows.

    Under Efron's rule the k-th of d tied events sees the risk set less k/d of the tied
    rows. Under Breslow's all d see the whole of it, and count as one term d times.
    Weights that are ``sampled`` repeat nothing: d counts rows, and a term has their mean weight.
    """

    def __init__(self, rows: Rows, ties: str, sampled: bool = False) -> None:
        self.sets, self.weight = RiskSets(rows), rows.weight
        self._stratum, self._n_strata = rows.predictors.stratum.astype(np.intp), rows.n_strata
        self.observed = rows.weight * rows.event
        failing = self.sets.failing(rows.weight)
        counted = np.bincount(self.sets.event_time) if sampled else np.rint(failing)
        self.deaths = counted.astype(np.int64)
        self.efron = ties == "efron" and bool(self.deaths.max() > 1)
        self.time = np.repeat(np.arange(self.sets.size), self.deaths if self.efron else 1)
        self.count = (failing / self.deaths)[self.time] if self.efron else failing
        first = np.cumsum(self.deaths) - self.deaths
        self.share = np.zeros(len(self.time))
        if self.efron:
            self.share = (np.arange(len(self.time)) - first[self.time]) / self.deaths[self.time]

    def at(self, score: Array) -> "PartialPoint":
        """Evaluate at the rows' linear predictors."""
        return PartialPoint(self, score)

    def levels(self, score: Array) -> tuple[Array, Array]:
        """Return the largest score in the stratum of each row, and of each event time.

        The strata share one running sum, in which a stratum of high risk would swamp the rest.
        """
        if self._n_strata == 1:
            return score.max(), score.max()
        top = np.full(self._n_strata, -np.inf)
        np.maximum.at(top, self._stratum, score)
        return top[self._stratum], top[self.sets.stratum]

    def by_time(self, values: Array) -> Array:
        """Sum over the terms of each event time."""
        return np.bincount(self.time, self.count * values, self.sets.size)


class PartialPoint:
    """The value, each row's expected events, and products with the information."""

    def __init__(self, model: PartialLikelihood, score: Array) -> None:
        self._model, sets = model, model.sets
        level, self.level = model.levels(score)
        self._risk = model.weight * np.exp(score - level)
        total = sets.at_risk(self._risk)[model.time]
        if model.efron:
            total -= model.share * sets.failing(self._risk)[model.time]
        self._inverse = 1 / total
        self.value = float(model.observed @ (score - level) - model.count @ np.log(total))
        self.increments = model.by_time(self._inverse)
        tied = model.by_time(model.share * self._inverse) if model.efron else None
        self.expected = self._spread(self.increments, tied)

    def information_times(self, direction: Array) -> Array:
        """Multiply by the information matrix of the rows' linear predictors."""
        sets, moved = self._model.sets, self._risk * direction
        at_risk = sets.at_risk(moved)
        if not self._model.efron:
            return self.expected * direction - self._spread(self._squares[0] * at_risk, None)
        failing, (plain, once, twice) = sets.failing(moved), self._squares
        return self.expected * direction - self._spread(
            plain * at_risk - once * failing, once * at_risk - twice * failing
        )

    def scores(self, column: Array) -> Array:
        """Return each row's weighted score residual for the column's coefficient."""
        model, sets = self._model, self._model.sets
        moved = self._risk * column
        total = sets.at_risk(moved)[model.time] - model.share * sets.failing(moved)[model.time]
        mean = total * self._inverse
        drift = mean * self._inverse
        scores = self._spread(model.by_time(drift), model.by_time(model.share * drift))
        scores += (model.observed - self.expected) * column
        at_event = model.by_time(mean) / sets.failing(model.weight)
        scores[sets.events] -= model.weight[sets.events] * at_event[sets.event_time]
        return scores

    def dilution(self, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of the variances of ``increments``, and each row's part in it.

        That part is minus the slope of ``weights @ increments`` in the row's linear predictor.
        """
        plain, *tied = (weights * square for square in self._squares)
        return float(plain.sum()), self._spread(plain, tied[0] if tied else None)

    @cached_property
    def _squares(self) -> list[Array]:
        model = self._model
        powers = range(3 if model.efron else 1)
        return [model.by_time(model.share**power * self._inverse**2) for power in powers]

    def _spread(self, increments: Array, tied: Array | None) -> Array:
        sets = self._model.sets
        total = sets.accumulate(increments)
        if tied is not None:
            total[sets.events] -= tied[sets.event_time]
        return self._risk * total
