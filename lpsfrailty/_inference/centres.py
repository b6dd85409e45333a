"""Each cluster's observed events against those expected of it, and a funnel plot's limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.estimable import absorbed_groups
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError, FormulaError, check_choice, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._inference.frailty import named_variance
from lpsfrailty._inference.residuals import (
    expected_at_unit_frailty,
    expected_without_frailty,
    require_exact_times,
)
from lpsfrailty._numerics import Array, chunks, normal_quantile, solve_increasing

_NORMAL_SCORES = np.linspace(-4.5, 4.5, 181)
"""The frailty is averaged over its quantiles at these normal scores."""
_SAME_SIZE = 1e-4
"""Clusters whose log expected events have a variance below this count as being of one size."""
_STEP = 1e-6
"""The step in log(1 + count) by which a slope is taken, and at which a search stops."""


class OtherTerm(NamedTuple):
    """A random term that the expected events leave out, beside the one whose groups are compared.

    Its factor has the relative variance ``variance``. A cluster averages over several of its
    groups, which leaves a share of that: about ``scale`` times its expected events to a ``power``.
    """

    variance: float
    scale: float
    power: float

    def variance_of_mean(self, expected: Array) -> Array:
        """Return the relative variance of its mean factor, in clusters that expect these events."""
        return np.asarray(self.variance * np.minimum(self.scale * expected**self.power, 1))


class ClusterCounts(NamedTuple):
    """The events of each cluster, and the variance of the clusters' frailty if they have one.

    ``unit_ratio`` is the ratio to expect of a cluster whose frailty is 1.
    """

    labels: pd.Index
    observed: Array
    expected: Array
    variance: FrailtyParameter[Fit] | None
    unit_ratio: float
    other_terms: list[OtherTerm]

    @property
    def ratio(self) -> Array:
        """Observed over expected events; NaN for a cluster with neither."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.observed / self.expected)

    def table(self, alpha: float) -> pd.DataFrame:
        """Return the counts and their ratio, with exact Poisson limits."""
        normal_quantile(alpha)  # refuses a bad alpha
        observed, expected = self.observed, self.expected
        lower = np.where(observed > 0, special.gammaincinv(np.maximum(observed, 1), alpha / 2), 0)
        upper = special.gammainccinv(observed + 1, alpha / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = {"lower": lower / expected, "upper": upper / expected}
        columns = {"observed": observed, "expected": expected, "ratio": self.ratio}
        return pd.DataFrame(columns | limits, index=self.labels.copy())


def cluster_counts(fit: Fit, term: str | None, reference: str, what: str) -> ClusterCounts:
    """Count the events in the groups of a random term, or without any in those of ``cluster()``.

    For the ``reference`` "cohort" the expected events are from a fit without any random term. For
    "fit" they have this term's frailty at 1, those of terms within its groups at their mean, and
    any other at its estimate.
    """
    check_choice("reference", reference, ("cohort", "fit"))
    submodel, rows = fit.submodels[0], fit.design.rows
    require_exact_times(submodel, what)
    if fit.sandwich and fit.sandwich.sampling_weights is not None:
        raise FormulaError(
            f"{what} is not available with sampling_weights, since a weighted sum of events is not "
            "a Poisson count. Fit the whole cohort without weights."
        )
    expected, variance, unit_ratio = expected_at_unit_frailty(submodel), None, 1.0
    left_out: list[FrailtyParameter[Fit]] = []
    if variances := fit.frailty.variances:
        intercepts = [name for name, each in variances.items() if each.is_intercept]
        only = intercepts[0] if len(intercepts) == 1 else None
        variance = named_variance(fit, only if term is None else term, what)
        frailties = fit.frailty.predictor
        group, labels = frailties.group_of_rows(variance), frailties.group_labels(variance)
    else:
        group, labels = _robust_clusters(fit, term, what)
    _check_not_absorbed(fit, group, labels, what)
    if variance is not None:
        expected, left_out = _of_typical_cluster(variance, expected)
        if reference == "cohort":
            refitted, left_out = expected_without_frailty(fit), _other_terms(variance)
            if np.isnan(refitted).any():
                raise DataError(
                    f"{what} found no maximum of the likelihood without {variance.name!r}. Pass "
                    "reference='fit', or simplify the model."
                )
            unit_ratio = float(rows.weight @ expected / (rows.weight @ refitted))
            expected = refitted
    other_terms = [_describe(other, group, rows.weight * expected) for other in left_out]
    observed, expected = (
        np.bincount(group, rows.weight * values, len(labels)) for values in (rows.event, expected)
    )
    observed = np.rint(observed).astype(np.int64)
    return ClusterCounts(labels, observed, expected, variance, unit_ratio, other_terms)


def _check_not_absorbed(fit: Fit, group: Array, labels: pd.Index, what: str) -> None:
    """Refuse clusters whose events the fixed part reproduces, or warn if only some are such."""
    absorbed = absorbed_groups(fit.design.rows.predictors, group)
    cause = "the strata or the covariates already give each of these groups a rate of its own"
    if absorbed.all():
        raise FormulaError(
            f"{what} cannot compare the groups of {format_list(labels.names)}: {cause}, so every "
            "ratio would be 1. Fit the model without the terms that tell them apart."
        )
    if absorbed.any():
        warn(
            f"The ratios of {format_list(labels[absorbed])} say nothing about their performance, "
            f"since {cause}. To compare them, fit the model without those terms."
        )


def _other_terms(variance: FrailtyParameter[Fit]) -> list[FrailtyParameter[Fit]]:
    """Return one variance of each random term but this one's."""
    frailty = variance.fit.frailty
    held = frailty.predictor.held_to_remove
    by_term = {tuple(held(each)): each for each in frailty.variances.values()}
    return [each for key, each in by_term.items() if key != tuple(held(variance))]


def _of_typical_cluster(
    variance: FrailtyParameter[Fit], at_unit_frailty: Array
) -> tuple[Array, list[FrailtyParameter[Fit]]]:
    """Return each row's expected events with this term's frailty at 1, and the terms within it.

    Their estimates take up part of a cluster's own difference, so they count only by their mean.
    """
    frailties, weight = variance.fit.frailty.predictor, variance.fit.design.rows.weight
    group, nested = frailties.group_of_rows(variance), []
    expected, within = at_unit_frailty.copy(), np.ones(len(group))
    for other in _other_terms(variance):
        own = frailties.group_of_rows(other)
        if pair_codes(own, group).max() + 1 == len(np.unique(own)):
            nested.append(other)
            within *= frailties.factors_of_term(other)
        else:
            expected *= frailties.factors_of_term(other)
    if not nested:
        return expected, nested
    exposure = weight * expected * frailties.factors_of_term(variance)
    return expected * np.average(within, weights=exposure), nested


def _describe(other: FrailtyParameter[Fit], group: Array, expected: Array) -> OtherTerm:
    """Fit the share of a term's variance that is left in each cluster's mean, as a power law.

    The power is -1 if large clusters have more of the term's groups, and 0 if larger ones.
    """
    factors, weights = _factor_distribution(other)
    variance = weights @ factors**2 / (weights @ factors) ** 2 - 1
    cell = pair_codes(group, other.fit.frailty.predictor.group_of_rows(other))
    total = np.bincount(group, expected)
    squares = np.bincount(group, expected * np.bincount(cell, expected)[cell])
    total, squares = total[squares > 0], squares[squares > 0]
    share, log_total = squares / total**2, np.log(total)
    moments = np.cov(log_total, np.log(share), aweights=total, ddof=0)
    power = np.clip((moments[0, 1] - _SAME_SIZE) / (moments[0, 0] + _SAME_SIZE), -1, 0)
    return OtherTerm(max(variance, 0), total @ share / (total @ total**power), power)


def _factor_distribution(variance: FrailtyParameter[Fit]) -> tuple[Array, Array]:
    """Return some values of the factor on a new group's hazard, and their probabilities."""
    levels = special.ndtr(_NORMAL_SCORES)
    factors = variance.fit.frailty.predictor.factor_quantiles(variance, levels)
    return factors, special.softmax(-(_NORMAL_SCORES**2) / 2)


def _robust_clusters(fit: Fit, term: str | None, what: str) -> tuple[Array, pd.Index]:
    parts, columns = fit.design.encoder.formula.robust_clusters, fit.design.source.columns
    if not parts:
        raise FormulaError(
            f"{what} needs clusters: add frailty(centre) to the formula, or for a model without a "
            "frailty cluster(centre)."
        )
    if not {name for part in parts for name in part.columns} <= set(columns):
        raise FormulaError(
            f"{what} needs the labels of cluster(), which earlier versions did not save. Fit the "
            "model again."
        )
    grouping = Grouping(list(parts), Table(columns))
    if term is not None and [term] != list(grouping.names):
        raise FormulaError(f"{what} has no term {term!r}. The clusters are {grouping.names[0]!r}.")
    return grouping.codes, grouping.labels


class CountDistribution(NamedTuple):
    """A Poisson count whose mean is the expected events times one of some ``factors``.

    Any ``other_terms`` multiply that mean by a gamma variable, which makes it negative binomial.
    """

    factors: Array
    weights: Array
    other_terms: Sequence[OtherTerm] = ()

    @classmethod
    def poisson(cls) -> "CountDistribution":
        """Return the distribution if all clusters are alike."""
        return cls(np.ones(1), np.ones(1))

    @classmethod
    def with_frailty(cls, counts: ClusterCounts) -> "CountDistribution":
        """Return the distribution if clusters differ as much as the fit says."""
        assert counts.variance is not None
        factors, weights = _factor_distribution(counts.variance)
        return cls(counts.unit_ratio * factors, weights, counts.other_terms)

    def _extra_variance(self, expected: Array) -> Array:
        """Return the variance of the gamma variable."""
        second_moment = np.ones(len(expected))
        for term in self.other_terms:
            second_moment *= 1 + term.variance_of_mean(np.maximum(expected, 1e-300))
        return second_moment - 1

    def share_below(self, count: Array, expected: Array) -> Array:
        """Return the chance of a lower count, plus about half that of an equal one.

        The distribution function is continued between whole numbers, so that the limits are
        smooth curves.
        """
        share = np.empty(len(count))
        for part in chunks(len(count), 4096):
            means = expected[part, None] * self.factors
            shape, extra = count[part, None] + 0.5, self._extra_variance(expected[part])[:, None]
            if extra.min() > _STEP:
                below = special.betainc(1 / extra, shape, 1 / (1 + extra * means))
            else:
                below = special.gammaincc(shape, means)
            share[part] = below @ self.weights
        return share

    def control_limits(self, expected: Array, alpha: float) -> Array:
        """Return the ratios, as (2, points), between which 1 - alpha of the clusters lie."""
        means, wanted = np.tile(expected, 2), np.repeat([alpha / 2, 1 - alpha / 2], len(expected))
        ratios = np.zeros(len(means))
        positive = self.share_below(ratios, means) < wanted
        means, scores = means[positive], special.ndtri(wanted[positive])

        def excess(log_count: Array) -> tuple[Array, Array]:
            """Return the excess in normal scores, which is nearly linear in log(1 + count)."""
            here, above = (
                special.ndtri(self.share_below(np.expm1(log_count + step), means))
                for step in (0, _STEP)
            )
            with np.errstate(invalid="ignore"):
                return here - scores, np.where(np.isfinite(above), (above - here) / _STEP, np.nan)

        high = np.log(100 + 2 * means * self.factors.max() * (1 + 10 * self._extra_variance(means)))
        factors = np.interp(special.ndtr(scores), self.weights.cumsum(), self.factors)
        found = solve_increasing(excess, np.log1p(means * factors), 0 * high, high, _STEP)
        ratios[positive] = np.expm1(found) / means
        return ratios.reshape(2, -1)

    def pvalues(self, counts: ClusterCounts) -> Array:
        """Return each cluster's two-sided p-value, which is below alpha outside the limits."""
        below = self.share_below(counts.observed, counts.expected)
        # No count lies above the upper limit unless there is an event.
        return np.asarray(2 * np.minimum(below, np.where(counts.observed > 0, 1 - below, 0.5)))
