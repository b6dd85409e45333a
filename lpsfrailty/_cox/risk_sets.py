"""Sums over risk sets in linear time, and the partial likelihood built on them."""

from functools import cached_property

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._numerics.ties import distinct_times

_SCALE_STEP = 10.0
"""Risk sets whose largest log risks are within this of each other can share one scale."""
_MOST_SCALED_ROWS = 2e6
"""The most scales, times rows, for which separate sums are worth their cost."""


class RiskSets:
    """The distinct event times of each stratum in turn, and the rows at risk at each.

    Row i is at risk at the event times numbered ``first[i]`` to ``last[i] - 1``. ``times`` and
    ``stratum`` describe the ``size`` event times. ``events`` lists the rows with an event, and
    ``event_time`` numbers the time of each. Times that differ only by round-off are tied.
    """

    def __init__(self, rows: Rows) -> None:
        stratum = rows.predictors.stratum.astype(np.int64)
        times = distinct_times(rows.stop if rows.start is None else np.r_[rows.start, rows.stop])
        keys_per_stratum = len(times) + 1

        def sort_key(values: Array) -> Array:
            """Return integers that sort by stratum and then by time."""
            return stratum * keys_per_stratum + np.searchsorted(times, values, side="right")

        stop_keys = sort_key(rows.stop)
        start_keys = stratum * keys_per_stratum if rows.start is None else sort_key(rows.start)
        event_keys = np.unique(stop_keys[rows.event])
        self.size = len(event_keys)
        self.times = times[event_keys % keys_per_stratum - 1]
        self.stratum = event_keys // keys_per_stratum
        self.first = np.searchsorted(event_keys, start_keys, side="right")
        self.last = np.searchsorted(event_keys, stop_keys, side="right")
        self._has_late_entry = bool(self.first.any())
        self.events = np.flatnonzero(rows.event)
        self.event_time = self.last[self.events] - 1
        # An event is in its own risk set even when its start ties with its stop.
        self.first[self.events] = np.minimum(self.first[self.events], self.event_time)

    def at_risk(self, values: Array) -> Array:
        """Sum the rows' values over the risk set of each event time."""
        change = np.bincount(self.last, values, self.size + 1)
        if self._has_late_entry:
            change -= np.bincount(self.first, values, self.size + 1)
        return np.cumsum(change[:0:-1])[::-1]

    def at_events(self, values: Array) -> Array:
        """Sum the rows' values over the events at each event time."""
        return np.bincount(self.event_time, values[self.events], self.size)

    def accumulate(self, increments: Array) -> Array:
        """Sum the increments over the event times at which each row is at risk."""
        total = np.concatenate([[0], np.cumsum(increments)])
        return total[self.last] - total[self.first] if self._has_late_entry else total[self.last]


class _RescaledSums:
    """The sums of ``RiskSets``, with each risk set on about the scale of its largest risk.

    Where a continuous covariate orders the events, the risks span more than a float can hold.
    ``of_time`` is the log of each risk set's scale, and ``of_row`` that of each row's last one.
    The rows' values and the times' sums are each in their own scale.
    """

    def __init__(self, risk_sets: RiskSets, log_risk: Array) -> None:
        self._risk_sets = risk_sets
        is_used = risk_sets.first < risk_sets.last
        largest = np.full(risk_sets.size, -np.inf)
        np.maximum.at(largest, risk_sets.last[is_used] - 1, log_risk[is_used])
        for stratum in np.split(largest, run_starts(risk_sets.stratum)[1:]):
            stratum[::-1] = np.maximum.accumulate(stratum[::-1])
        self.of_time = _SCALE_STEP * np.ceil(largest / _SCALE_STEP)
        if len(np.unique(self.of_time)) * len(log_risk) > _MOST_SCALED_ROWS:
            self.of_time = np.zeros(risk_sets.size)
        self.of_row = np.where(is_used, self.of_time[risk_sets.last - 1], 0)
        self._scales = []
        for scale in np.unique(self.of_time):
            # A row on a larger scale has left before these times.
            log_ratio = np.where(is_used & (self.of_row <= scale), self.of_row - scale, -np.inf)
            self._scales.append((self.of_time == scale, np.exp(log_ratio)))

    def at_risk(self, values: Array) -> Array:
        sums = self._risk_sets.at_risk
        return np.asarray(sum(times * sums(values * ratio) for times, ratio in self._scales))

    def accumulate(self, increments: Array) -> Array:
        sums = self._risk_sets.accumulate
        return np.asarray(sum(ratio * sums(increments * times) for times, ratio in self._scales))


class PartialLikelihood:
    """Cox's partial likelihood, in which a frequency weight stands for repeated rows.

    Its denominator is a product of terms. With Efron's approximation, d tied events give d terms,
    and the k-th (from 0) is the sum over the risk set less k/d of the sum over the tied rows.
    With Breslow's they give one term, the sum over the risk set, which counts d times.
    Sampling weights do not repeat rows: d is then the number of tied rows, and each of Efron's
    terms has their mean weight, as in ``coxph``.

    For each term, ``term_time`` numbers its event time, ``term_weight`` is how often it counts,
    and ``efron_fraction`` is k/d.
    """

    def __init__(self, rows: Rows, ties: str, sampling_weights: bool = False) -> None:
        self.risk_sets = risk_sets = RiskSets(rows)
        self.weight = rows.weight
        self.observed = rows.weight * rows.event
        self._stratum = rows.predictors.stratum.astype(np.intp)
        self._n_strata = rows.n_strata
        event_weight = risk_sets.at_events(rows.weight)
        if sampling_weights:
            n_tied = np.bincount(risk_sets.event_time)
        else:
            n_tied = np.rint(event_weight).astype(np.int64)
        self.efron = ties == "efron" and bool(n_tied.max() > 1)
        if self.efron:
            self.term_time = np.repeat(np.arange(risk_sets.size), n_tied)
            self.term_weight = (event_weight / n_tied)[self.term_time]
            first_term = np.cumsum(n_tied) - n_tied
            k = np.arange(len(self.term_time)) - first_term[self.term_time]
            self.efron_fraction = k / n_tied[self.term_time]
        else:
            self.term_time = np.arange(risk_sets.size)
            self.term_weight = event_weight
            self.efron_fraction = np.zeros(risk_sets.size)

    def at(self, linear_predictor: Array, rescaled: bool = False) -> "PartialLikelihoodPoint":
        """Evaluate at the rows' linear predictors; ``rescaled`` is slower, but has more range."""
        return PartialLikelihoodPoint(self, linear_predictor, rescaled)

    def stratum_maxima(self, linear_predictor: Array) -> tuple[Array, Array]:
        """Return the largest linear predictor in the stratum of each row, and of each event time.

        These are subtracted before exponentiating. All strata share one running sum, in which a
        stratum of high risk would otherwise swamp the rest.
        """
        if self._n_strata == 1:
            return linear_predictor.max(), linear_predictor.max()
        maxima = np.full(self._n_strata, -np.inf)
        np.maximum.at(maxima, self._stratum, linear_predictor)
        return maxima[self._stratum], maxima[self.risk_sets.stratum]

    def sum_terms(self, values: Array) -> Array:
        """Return the weighted sum of the terms' values at each event time."""
        return np.bincount(self.term_time, self.term_weight * values, self.risk_sets.size)


class PartialLikelihoodPoint:
    """The log partial likelihood (``value``) and its derivatives at given linear predictors.

    ``increments`` are the jumps of the cumulative hazard for a linear predictor of ``reference``,
    the largest in the stratum, or if ``rescaled`` about the largest in each risk set. ``expected``
    is each row's weighted expected number of events.
    """

    def __init__(
        self, likelihood: PartialLikelihood, linear_predictor: Array, rescaled: bool
    ) -> None:
        self._likelihood = likelihood
        risk_sets = likelihood.risk_sets
        row_reference, self.reference = likelihood.stratum_maxima(linear_predictor)
        log_risk = linear_predictor - row_reference
        self._sums: RiskSets | _RescaledSums = risk_sets
        if rescaled:
            self._sums = scaled = _RescaledSums(risk_sets, log_risk)
            log_risk, self.reference = log_risk - scaled.of_row, self.reference + scaled.of_time
        self._risk = likelihood.weight * np.exp(log_risk)
        denominators = self._sums.at_risk(self._risk)[likelihood.term_time]
        if likelihood.efron:
            tied_risk = risk_sets.at_events(self._risk)[likelihood.term_time]
            denominators -= likelihood.efron_fraction * tied_risk
        self._reciprocals = 1 / denominators
        self.value = float(
            likelihood.observed @ log_risk - likelihood.term_weight @ np.log(denominators)
        )
        self.increments = likelihood.sum_terms(self._reciprocals)
        efron_correction = None
        if likelihood.efron:
            efron_correction = likelihood.sum_terms(likelihood.efron_fraction * self._reciprocals)
        self.expected = self._integrate(self.increments, efron_correction)

    def information_times(self, direction: Array) -> Array:
        """Multiply a vector by the information matrix of the rows' linear predictors."""
        risk_sets = self._likelihood.risk_sets
        risk_change = self._risk * direction
        at_risk = self._sums.at_risk(risk_change)
        if not self._likelihood.efron:
            return self.expected * direction - self._integrate(self._squared_sums[0] * at_risk)
        at_events = risk_sets.at_events(risk_change)
        sum_0, sum_1, sum_2 = self._squared_sums
        return self.expected * direction - self._integrate(
            sum_0 * at_risk - sum_1 * at_events, sum_1 * at_risk - sum_2 * at_events
        )

    def risk_set_means(self, covariate: Array) -> Array:
        """Return a covariate's mean over the risk set of each term, weighted by the hazards."""
        likelihood = self._likelihood
        weighted = self._risk * covariate
        at_risk = self._sums.at_risk(weighted)[likelihood.term_time]
        at_events = likelihood.risk_sets.at_events(weighted)[likelihood.term_time]
        return (at_risk - likelihood.efron_fraction * at_events) * self._reciprocals

    def weighted_expected(self, time_weight: Array) -> Array:
        """Return each row's ``expected``, with a weight on each event time."""
        return self._integrate_terms(time_weight[self._likelihood.term_time])

    def score_residuals(self, covariate: Array, time_weight: Array | None = None) -> Array:
        """Return each row's weighted score residual for a covariate, times any ``time_weight``."""
        likelihood = self._likelihood
        risk_sets = likelihood.risk_sets
        events, event_time = risk_sets.events, risk_sets.event_time
        expected = self.expected if time_weight is None else self.weighted_expected(time_weight)
        time_weight = np.ones(risk_sets.size) if time_weight is None else time_weight
        risk_set_mean = self.risk_set_means(covariate)
        residuals = self._integrate_terms(risk_set_mean * time_weight[likelihood.term_time])
        residuals -= expected * covariate
        mean_by_time = likelihood.sum_terms(risk_set_mean) / risk_sets.at_events(likelihood.weight)
        event_weight = likelihood.weight[events] * time_weight[event_time]
        residuals[events] += event_weight * (covariate[events] - mean_by_time[event_time])
        return residuals

    @property
    def increment_variances(self) -> Array:
        """The variance of each of the ``increments``, given the linear predictors."""
        return self._squared_sums[0]

    def increments_variance(self, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of the variances of ``increments``, and each row's part in it.

        That part is minus the derivative of ``weights @ increments`` in the row's linear predictor.
        """
        variances = weights * self._squared_sums[0]
        efron_correction = weights * self._squared_sums[1] if self._likelihood.efron else None
        return float(variances.sum()), self._integrate(variances, efron_correction)

    @cached_property
    def _squared_sums(self) -> list[Array]:
        """The sums of (k/d)^j / denominator^2 at each event time, for j = 0 and Efron's 1 and 2."""
        likelihood = self._likelihood
        return [
            likelihood.sum_terms(likelihood.efron_fraction**power * self._reciprocals**2)
            for power in range(3 if likelihood.efron else 1)
        ]

    def _integrate_terms(self, values: Array) -> Array:
        """Return each row's risk times the sum, over its time at risk, of values times hazards."""
        likelihood, weighted = self._likelihood, values * self._reciprocals
        return self._integrate(
            likelihood.sum_terms(weighted),
            likelihood.sum_terms(likelihood.efron_fraction * weighted),
        )

    def _integrate(self, increments: Array, efron_correction: Array | None = None) -> Array:
        """Return each row's risk times the sum of the increments over its time at risk.

        A row with a tied event is only partly at risk at that time, by ``efron_correction``.
        """
        risk_sets = self._likelihood.risk_sets
        total = self._sums.accumulate(increments)
        if efron_correction is not None:
            total[risk_sets.events] -= efron_correction[risk_sets.event_time]
        return self._risk * total
