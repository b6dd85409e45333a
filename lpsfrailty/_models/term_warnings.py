"""Separation inside a pspline or tvc term: a level, or a range, that has no events.

The penalty keeps such a curve finite and smooth, so nothing in the fit itself shows that the data
put no lower limit on the hazard there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._numerics import Array, concat, distinct, tally

_INFINITE_VARIANCE = 1e4
"""A log hazard ratio across a term's range with this variance is held only by the vague prior."""
_NEIGHBOURS = 10
"""The values with events, on each side of an empty range, whose rate it is compared with."""
_FALSE_ALARMS = 1e-3
"""How often chance alone empties a range: at each end, and anywhere between them."""
_CONSEQUENCE = (
    "The data put no lower limit on the hazard there, so that part of the curve and of its limits "
    "comes from the smoothing prior. Do not quote it."
)


class EmptyRange(NamedTuple):
    """An open interval without events, and the number ``expected`` at the rate next to it."""

    low: float
    high: float
    expected: float

    def in_words(self, below: str, above: str) -> str:
        """Describe the interval, with these words for one that is unbounded on one side."""
        where = f"between {self.low:.6g} and {self.high:.6g}"
        if np.isinf(self.low):
            where = f"{below} {self.high:.6g}"
        elif np.isinf(self.high):
            where = f"{above} {self.low:.6g}"
        return f"{where}, though about {self.expected:.0f} would be expected at the rate nearby"


def infinite_terms(submodel: SplineSubmodel) -> list[str]:
    """Return the pspline terms and tvc columns whose unpenalised part runs to infinity."""
    design, structure = submodel.design, submodel.structure
    covariance = submodel.fit.covariance[submodel.positions, submodel.positions]
    variances = {}
    for term, basis, where in zip(design.smooths, structure.smooths, structure.terms, strict=False):
        across = np.diff(basis(np.array([basis.low, basis.high])), axis=0)[0]
        variances[term] = across @ covariance[where, where] @ across
    names = [f"{name} in {term}" for term, columns in design.varying.items() for name in columns]
    for k, (name, values) in enumerate(zip(names, design.rows.predictors.varying.T, strict=True)):
        width = structure.effects[0].width
        where = slice(
            structure.time_constant.stop + k * width, structure.time_constant.stop + (k + 1) * width
        )
        variances[name] = covariance[where, where].mean() * np.ptp(values) ** 2
    return [name for name, variance in variances.items() if variance > _INFINITE_VARIANCE]


def empty_range_warnings(submodel: SplineSubmodel) -> Iterator[str]:
    """Yield a warning for each pspline, and each level of a tvc, with a range without events."""
    design, rows = submodel.design, submodel.design.rows
    levels = list(_tvc_levels(submodel))
    if not (levels or design.smooths):
        return
    times, events = tally(rows.last_time[rows.failed], rows.weight[rows.failed])
    # A row is at risk at times[first:last], and its own event is at times[last - 1].
    last = _count_up_to(times, rows.last_time)
    first = np.zeros_like(last) if rows.start is None else _count_up_to(times, rows.start)
    first = np.minimum(first, last - rows.failed)

    def at_risk(weight: Array) -> Array:
        entering, leaving = (np.bincount(end, weight, len(times) + 1) for end in (first, last))
        return np.cumsum(entering - leaving)[:-1]

    hazard = events / np.maximum(at_risk(rows.weight), events)  # Nelson and Aalen's
    cumulative = concat(0, hazard.cumsum())
    for term, values in zip(design.smooths, rows.predictors.smooth.T, strict=True):
        order = values.argsort()
        exposure = (rows.weight * (cumulative[last] - cumulative[first]))[order]
        observed = _independent_events(design, values, rows.failed)
        if found := _emptiest_range(values[order], exposure, *observed):
            where = found.in_words("below", "above")
            yield f"{term} has no events at values {where}. {_CONSEQUENCE}"
    for level, members in levels:
        observed = _independent_events(design, rows.last_time, rows.failed & members)
        if found := _emptiest_range(times, hazard * at_risk(rows.weight * members), *observed):
            where = found.in_words("before", "after")
            yield f"{level} have no events at times {where}. {_CONSEQUENCE}"


def _count_up_to(times: Array, ends: Array) -> Array:
    """Count the sorted times at or before each end. Searching in order is much the quicker."""
    order, counts = ends.argsort(), np.empty(len(ends), dtype=np.intp)
    counts[order] = times.searchsorted(ends[order], "right")
    return counts


def _tvc_levels(submodel: SplineSubmodel) -> Iterator[tuple[str, Array]]:
    """Describe the rows at each level of the tvc terms that are factors, and flag them."""
    columns = iter(submodel.design.rows.predictors.varying.T)
    for term, names in submodel.design.varying.items():
        values = np.array([next(columns) for _ in names])
        highest = values == values.max(axis=1, keepdims=True)
        if (highest | (values == values.min(axis=1, keepdims=True))).all():
            yield f"In {term}, the rows at the reference level", ~highest.any(axis=0)
            for name, value, members in zip(names, values.max(axis=1), highest, strict=True):
                yield f"In {term}, the rows with {name} = {value:g}", members


def _independent_events(design: Design, values: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the distinct values at the chosen events, and how many events each has.

    A cluster counts once at each value, since its events are not independent.
    """
    rows, sandwich = design.rows, design.sandwich
    cluster = sandwich.unit_of_row if sandwich and sandwich.n_clusters else rows.cluster
    if not chosen.any():
        return np.zeros(0), np.zeros(0)
    if cluster is None:
        return tally(values[chosen], rows.weight[chosen])
    event_values, code = np.unique(values[chosen], return_inverse=True)
    pairs = distinct(cluster[chosen] * np.int64(len(event_values)) + code)
    return event_values, np.bincount(pairs % len(event_values))


def _emptiest_range(
    values: Array, exposure: Array, event_values: Array, events: Array
) -> EmptyRange | None:
    """Return the gap between events that chance explains least, unless it explains them all.

    Both sets of values are sorted. At an even rate, each event near a gap falls in it with the
    gap's share of their exposure. A smooth trend, however strong, is nearly even on that scale.
    """
    if not len(events):
        return None
    cumulative, counts = concat(0, exposure.cumsum()), concat(0, events.cumsum())
    starts = concat(0, cumulative[values.searchsorted(event_values, "right")])
    ends = concat(cumulative[values.searchsorted(event_values, "left")], cumulative[-1])
    gaps = np.arange(len(starts))
    before, after = np.maximum(gaps - _NEIGHBOURS, 0), np.minimum(gaps + _NEIGHBOURS, len(events))
    nearby_events = counts[after] - counts[before]
    nearby_exposure = np.maximum(ends[after] - starts[before] - (ends - starts), 1e-12)
    odds = np.maximum(ends - starts, 0) / nearby_exposure
    log_chance = -nearby_events * np.log1p(odds)
    log_chance[1:-1] += np.log(len(events))
    if log_chance[k := int(log_chance.argmin())] > np.log(_FALSE_ALARMS):
        return None
    edges = concat(-np.inf, event_values, np.inf)
    return EmptyRange(edges[k], edges[k + 1], nearby_events[k] * odds[k])
