"""Observed against fitted events over time, within the groups that a user compares.

Each group's excess of events over the other rows of its stratum is summed over every run of
periods, as in a log-rank test. The variances take the parameters as known, which makes the tests
conservative, and Bonferroni's correction covers all the groups and runs. A departure is reported
only if it is also large enough to matter.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Rows
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._models.event_counts import (
    count_events,
    follows_population,
    has_frailty,
    in_population,
    period_ends,
)
from lpsfrailty._numerics import Array

_FALSE_ALARMS_OF_TOTALS, _OTHER_FALSE_ALARMS = 0.006, 0.003
"""Bounds on the chance of a warning about a model that is right. Most of it is spent on each
group's total of events in the population, on which a study's main result rests."""
_LEAST_LOG_RATIO, _LEAST_SHARE = 0.15, 0.04
"""A departure matters if observed over expected is this far from 1, and if their difference is
this share of the group's events."""
_FEWEST_EVENTS = 40
_SCREENED_EVENTS, _SCREENING_MARGIN = (1000, 4000), 1.0
"""A large fit is looked at closely only if a sample shows a departure, at thresholds of z that are
lower by this margin. The sample has one event in 32, but within these bounds."""
_MOST_ROWS, _MOST_EVENTS = 200_000, 20_000
"""Even the close look is at a sample, if that has at least this many rows and events."""
_MOST_CELLS = 200_000
"""A factor is not checked if its levels times the strata are more than this."""


class ComparedGroups(NamedTuple):
    """The groups of one variable. With ``is_contrast``, each is compared with the others."""

    variable: str
    levels: Sequence[Any]
    codes: Array
    is_contrast: bool = True

    @property
    def n_comparisons(self) -> int:
        """The number of distinct tests: two groups are compared only once."""
        return 1 if self.is_contrast and len(self.levels) == 2 else len(self.levels)


class Departure(NamedTuple):
    """A group's events in the time (start, end], which the model does not reproduce.

    The counts are those of a sample of one row in ``step``.
    """

    grouping: ComparedGroups
    level: int
    start: float
    end: float
    observed: float
    expected: float
    in_population: bool
    z: float
    step: int


def departures(submodel: Submodel[Fit]) -> list[Departure]:
    """Return the worst departure of each variable that has one, the worst of all first.

    The comparison needs one frailty for each row, so it is not made if the frailty changes.
    """
    rows = submodel.design.rows
    if submodel.design.frailty_changes:
        return []
    if not submodel.fit.converged or rows.n_events < _FEWEST_EVENTS:
        return []
    n_failed, (fewest, most) = int(np.count_nonzero(rows.failed)), _SCREENED_EVENTS
    screening_step = n_failed // min(max(n_failed // 32, fewest), most)
    step = max(min(len(rows) // _MOST_ROWS, n_failed // _MOST_EVENTS), 1)
    with np.errstate(all="ignore"):
        if screening_step > 1 and not any(_departures(submodel, screening_step, screening=True)):
            return []
        found = sorted(_departures(submodel, step), key=lambda each: -each.z)
    worst: dict[str, Departure] = {}
    for departure in found:
        worst.setdefault(departure.grouping.variable, departure)
    return list(worst.values())


def _sample(rows: Rows, step: int) -> Array | slice:
    """Return about one row in ``step``: whole clusters, if there are enough of them.

    The golden ratio spreads them evenly, yet follows no pattern in the order of the rows.
    """
    if step == 1:
        return slice(None)
    by_cluster = rows.n_clusters > 50 * step
    count = rows.n_clusters if by_cluster else len(rows)
    picked = np.zeros(count, dtype=bool)
    picked[(np.arange(count // step) * 0.6180339887498949 % 1 * count).astype(np.intp)] = True
    return np.flatnonzero(picked[rows.cluster] if by_cluster else picked)


def _contrasts(design: Design, chosen: Array | slice) -> list[ComparedGroups]:
    """Return the groups of each factor, and of each column with two values."""
    predictors, found = design.rows.predictors, {}
    varying = [name for names in design.varying.values() for name in names]
    numbers = dict(zip(varying, predictors.varying.T, strict=True))
    for term in design.linear_terms:
        for each in term.variables:
            if each.codes is not None:
                found[each.name] = ComparedGroups(each.name, each.levels, each.codes[chosen])
            elif len(term.variables) == len(term.columns) == 1:
                numbers[each.name] = predictors.linear[:, design.names.index(term.columns[0].name)]
    for name, column in numbers.items():
        if len(set(column[:8].tolist())) <= 2:
            values = column[chosen]
            low, high = values.min(), values.max()
            if ((is_high := values == high) | (values == low)).all():
                found[name] = ComparedGroups(name, [f"{low:g}", f"{high:g}"], is_high)
    n_strata = design.rows.n_strata
    return [each for each in found.values() if len(each.levels) * n_strata <= _MOST_CELLS]


def _departures(submodel: Submodel[Fit], step: int, screening: bool = False) -> Iterator[Departure]:
    """Yield the departures in one row in ``step``, at Bonferroni's thresholds."""
    design, rows = submodel.design, submodel.design.rows
    chosen = _sample(rows, step)
    groupings, ways = _contrasts(design, chosen), []
    # Given the frailties, the baseline has a check of its own, so only contrasts are left.
    if groupings and not (rows.upper is not None and has_frailty(rows)):
        ways.append(False)
    if follows_population(submodel):
        ways.append(True)
        variable, levels = ("", [""]) if design.strata is None else ("the stratum", design.strata)
        groupings.append(ComparedGroups(variable, levels, rows.predictors.stratum[chosen], False))
    if not ways:
        return
    ends = period_ends(rows, chosen)
    hazards = submodel.fitted_hazards(chosen, ends)
    averaged = [
        in_population(submodel, hazards)
        if way
        else hazards.values * submodel.mean_frailties(chosen, hazards)[:, None]
        for way in ways
    ]
    counts = count_events(rows, chosen, ends, np.array(averaged))
    comparison = _Comparison(submodel, chosen, ends, groupings, np.array(ways), counts)
    n_tests = len(ways) * len(comparison.runs) * sum(each.n_comparisons for each in groupings)
    level = _OTHER_FALSE_ALARMS / len(submodel.fit.submodels) / n_tests
    thresholds = np.full((len(ways), 1, len(comparison.runs)), -special.ndtri(level / 2))
    if ways[-1] and (n_totals := sum(each.n_comparisons for each in groupings if each.is_contrast)):
        thresholds[-1, 0, 0] = -special.ndtri(_FALSE_ALARMS_OF_TOTALS / n_totals / 2)
    yield from comparison.departures(thresholds - screening * _SCREENING_MARGIN, step)


@cache
def _runs(n_periods: int) -> Array:
    """Flag the periods in each run of consecutive ones, as (runs, periods); the whole is first."""
    periods = np.arange(n_periods)
    return np.array(
        [
            (periods >= first) & (periods < last)
            for first in range(n_periods)
            for last in range(n_periods, first, -1)
        ],
        dtype=float,
    )


class _Comparison:
    """The tests of every group and every run of periods, for each way of expecting events.

    ``in_population`` says which the ways are, and ``counts`` is as ``count_events`` gives it. The
    groups of all the variables are numbered in turn.
    """

    def __init__(
        self,
        submodel: Submodel[Fit],
        chosen: Array | slice,
        ends: Array,
        groupings: list[ComparedGroups],
        in_population: Array,
        counts: Array,
    ) -> None:
        self._design, self._chosen, self._ends = submodel.design, chosen, ends
        self._groupings, self._in_population, self._counts = groupings, in_population, counts
        self._weight = submodel.population.weight[chosen]
        self._stratum = submodel.design.rows.predictors.stratum[chosen].astype(np.intp)
        self.runs = _runs(len(ends) + 1)

    def _tables(self) -> tuple[Array, Array]:
        """Return the counts as (2, ways, groups, periods), and how they differ from the others'.

        The second table has each group's log-rank excess, and then the variance of that.
        """
        n_strata, (n_ways, _, n_periods, _) = self._design.rows.n_strata, self._counts.shape
        weighted = (self._counts * self._weight).swapaxes(0, 1).reshape(-1, len(self._weight))
        totals, excesses = [], []
        for grouping in self._groupings:
            within = n_strata if grouping.is_contrast else 1
            cells = grouping.codes * np.intp(within) + self._stratum * grouping.is_contrast
            table = _sums(weighted, cells, len(grouping.levels) * within)
            table = table.reshape(2, n_ways, n_periods, -1, within)
            observed, expected = table
            residual = observed - expected
            if grouping.is_contrast:
                share = expected / (expected.sum(axis=2, keepdims=True) + 1e-300)
                residual -= share * residual.sum(axis=2, keepdims=True)
                expected = expected - expected * share
            totals.append(table.sum(axis=4))
            excesses.append(np.array([residual, expected]).sum(axis=4))
        return np.concatenate(totals, 3).swapaxes(2, 3), np.concatenate(excesses, 3).swapaxes(2, 3)

    def departures(self, thresholds: Array, step: int) -> Iterator[Departure]:
        """Yield each group's run of periods with the largest departure, if that is significant."""
        totals, (excess, information) = self._tables()
        # Given the frailties, a group's coefficient takes up its average excess over time.
        in_run, whole = information @ self.runs.T, information.sum(axis=2, keepdims=True)
        taken_up = in_run / whole * ~self._in_population[:, None, None]
        statistic = excess @ self.runs.T - taken_up * excess.sum(axis=2, keepdims=True)
        poisson_z = np.abs(statistic) / np.sqrt(in_run * (1 + 1e-9 - taken_up))
        if not (poisson_z > thresholds).any():
            return
        seen, fitted = totals @ self.runs.T
        distance = np.abs(np.log((seen + 0.5) / (fitted + 0.5)))
        matters = np.abs(seen - fitted) > _LEAST_SHARE * totals[1].sum(axis=2, keepdims=True)
        matters &= (distance > _LEAST_LOG_RATIO) & (statistic * (seen - fitted) > 0)
        # Of two groups or runs with the same statistic, the one that is further out is named.
        rank = np.where(matters, np.fmax(poisson_z - thresholds, 0) * (1 + 1e-4 * distance), 0)
        groups = [(each, k) for each in self._groupings for k in range(len(each.levels))]
        edges = np.r_[-np.inf, self._ends, np.inf]
        for way, group in zip(*np.nonzero(rank.any(axis=2)), strict=True):
            (grouping, level), run = groups[group], rank[way, group].argmax()
            at, population = (way, group, run), bool(self._in_population[way])
            variance = self._variance(way, grouping, level, self.runs[run] - taken_up[at])
            z = min(abs(statistic[at]) / np.sqrt(variance), poisson_z[at])
            if z > thresholds[way, 0, run] and (population or grouping.is_contrast):
                first, last = np.flatnonzero(self.runs[run])[[0, -1]]
                found = edges[first], edges[last + 1], seen[at], fitted[at]
                yield Departure(grouping, level, *found, population, z + 1e-4 * distance[at], step)

    def _variance(self, way: int, grouping: ComparedGroups, level: int, by_period: Array) -> float:
        """Return the variance of a group's excess, summed with a weight for each period.

        It is the Poisson one, plus whatever more the sums within each grouping of dependent rows
        show. A count that is small is skewed, so events beyond those expected add to it too.
        """
        rows, sandwich, chosen = self._design.rows, self._design.sandwich, self._chosen
        (observed, expected), member = self._counts[way], grouping.codes == level
        contrast = member.astype(float)
        if grouping.is_contrast:
            own, everyone = (
                _sums(expected * self._weight * flag, self._stratum, rows.n_strata)
                for flag in (member, 1)
            )
            contrast = contrast - (own / (everyone + 1e-300))[:, self._stratum]
        multipliers = contrast * by_period[:, None] * self._weight
        squared = multipliers**2 / rows.weight[chosen]
        poisson = max(np.sum(squared * expected), np.sum(squared * (observed + expected)) / 2)
        dependent = [sandwich.unit_of_row] if sandwich and sandwich.unit_kind != "rows" else []
        if self._in_population[way]:
            groups = () if rows.predictors.groups is None else rows.predictors.groups.T
            dependent += [codes for codes in (rows.cluster, *groups) if codes is not None]
        residual = np.sum(multipliers * (observed - expected), axis=0)
        if rows.weights_count_clusters:  # each copy of a cluster is independent of the others
            residual /= np.sqrt(rows.weight[chosen])
        elif sandwich:
            residual /= np.sqrt(sandwich.unit_copies[sandwich.unit_of_row[chosen]])
        sums = (np.bincount(codes[chosen], residual) for codes in dependent)
        return float(poisson + sum(max(each @ each - poisson, 0) for each in sums))


def _sums(values: Array, codes: Array, size: int) -> Array:
    """Sum the columns of a matrix by their codes, which run from 0 to ``size - 1``."""
    if size <= 8:
        return np.asarray(values @ (codes[:, None] == np.arange(size)))
    return np.array([np.bincount(codes, each, size) for each in values])
