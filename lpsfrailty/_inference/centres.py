"""Each cluster's observed events against those expected of it, and a funnel plot's limits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import DataError, FormulaError, check_choice
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.table import Table
from lpsfrailty._inference.frailty import named_variance
from lpsfrailty._inference.residuals import (
    expected_at_unit_frailty,
    expected_without,
    require_exact_times,
)
from lpsfrailty._numerics import Array, chunks, normal_quantile, solve_increasing

_NORMAL_SCORES = np.linspace(-4.5, 4.5, 181)
"""The frailty is averaged over its quantiles at these normal scores."""
_STEP = 1e-6
"""The step in log(1 + count) by which a slope is taken, and at which a search stops."""


class ClusterCounts(NamedTuple):
    """The events of each cluster, and the variance of the clusters' frailty if they have one.

    ``unit_ratio`` is the ratio to expect of a cluster whose frailty is 1.
    """

    labels: pd.Index
    observed: Array
    expected: Array
    variance: FrailtyParameter[Fit] | None
    unit_ratio: float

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

    The expected events have that term's frailty at 1, and any other's at its estimate. For the
    ``reference`` "cohort" the model is fitted again so; for "fit" it is not.
    """
    check_choice("reference", reference, ("cohort", "fit"))
    submodel, rows = fit.submodels[0], fit.design.rows
    require_exact_times(submodel, what)
    if fit.sandwich and fit.sandwich.sampling_weights is not None:
        raise FormulaError(
            f"{what} cannot be had with sampling_weights, since a weighted sum of events is not a "
            "Poisson count. Fit the whole cohort."
        )
    expected, variance, unit_ratio = expected_at_unit_frailty(submodel), None, 1.0
    if variances := fit.frailty.variances:
        intercepts = [name for name, each in variances.items() if each.is_intercept]
        only = intercepts[0] if len(intercepts) == 1 else None
        variance = named_variance(fit, only if term is None else term, what)
        frailties = fit.frailty.predictor
        group, labels = frailties.group_of_rows(variance), frailties.group_labels(variance)
        expected = expected * frailties.factors_of_other_terms(variance)
        if reference == "cohort":
            refitted = expected_without(variance)
            if np.isnan(refitted).any():
                raise DataError(
                    f"{what} found no maximum of the likelihood without {variance.name!r}. Pass "
                    "reference='fit', or simplify the model."
                )
            expected, unit_ratio = (
                refitted,
                float(rows.weight @ expected / (rows.weight @ refitted)),
            )
    else:
        group, labels = _robust_clusters(fit, term, what)
    observed, expected = (
        np.bincount(group, rows.weight * values, len(labels)) for values in (rows.event, expected)
    )
    return ClusterCounts(labels, np.rint(observed).astype(np.int64), expected, variance, unit_ratio)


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
    """A Poisson count whose mean is the expected events times one of some ``factors``."""

    factors: Array
    weights: Array

    @classmethod
    def poisson(cls) -> "CountDistribution":
        """Return the distribution if all clusters are alike."""
        return cls(np.ones(1), np.ones(1))

    @classmethod
    def with_frailty(
        cls, variance: FrailtyParameter[Fit], unit_ratio: float
    ) -> "CountDistribution":
        """Return the distribution if clusters differ as much as the fit says."""
        levels = special.ndtr(_NORMAL_SCORES)
        factors = variance.fit.frailty.predictor.factor_quantiles(variance, levels)
        return cls(unit_ratio * factors, special.softmax(-(_NORMAL_SCORES**2) / 2))

    def share_below(self, count: Array, expected: Array) -> Array:
        """Return the chance of a lower count, plus about half that of an equal one.

        The Poisson distribution function is continued between whole numbers, so that the limits
        are smooth curves.
        """
        share = np.empty(len(count))
        for part in chunks(len(count), 4096):
            means = expected[part, None] * self.factors
            share[part] = special.gammaincc(count[part, None] + 0.5, means) @ self.weights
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

        high = np.log(100 + 2 * means * self.factors.max())
        factors = np.interp(special.ndtr(scores), self.weights.cumsum(), self.factors)
        found = solve_increasing(excess, np.log1p(means * factors), 0 * high, high, _STEP)
        ratios[positive] = np.expm1(found) / means
        return ratios.reshape(2, -1)

    def pvalues(self, counts: ClusterCounts) -> Array:
        """Return each cluster's two-sided p-value, which is below alpha outside the limits."""
        below = self.share_below(counts.observed, counts.expected)
        # No count lies above the upper limit unless there is an event.
        return np.asarray(2 * np.minimum(below, np.where(counts.observed > 0, 1 - below, 0.5)))
