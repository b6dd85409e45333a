"""The record of an LPS fit with robust errors, and what they cannot be combined with."""

from functools import cached_property

import numpy as np
from scipy import linalg

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Objective
from lpsfrailty._core.refit import anchored
from lpsfrailty._core.robust import UnitScores, sensitivity, weighted_objective
from lpsfrailty._data.design import Design
from lpsfrailty._data.sandwich import THIN, EffectiveSampleSize, Sandwich
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.messages import listed
from lpsfrailty._numerics import Array

_OPTIONS = "cluster(), cov_type='robust' or sampling_weights"


class RobustFit(LPSFit):
    """A fit whose posterior holds the sandwich in place of the model's covariance."""

    @property
    def sandwich(self) -> Sandwich:
        assert self.design.sandwich is not None
        return self.design.sandwich

    @cached_property
    def objective(self) -> Objective:
        """The weighted likelihood and the prior, for further passes over the data."""
        model = self.design.rows, self.structure, self.settings
        return anchored(weighted_objective(*model, self.sandwich), self.posterior)

    def _scores(self, likelihood: Likelihood, parameters: Array) -> UnitScores:
        return UnitScores(
            likelihood, self.settings, self.sandwich, parameters, self.frailty_parameter
        )

    def score_variance(self, combinations: Array, precision: Array) -> Array:
        """Return that of (working coordinates and v, combinations) of the penalised score."""
        scores = self._scores(self.objective.likelihood, self.posterior.mean)
        own = scores.variance(self.objective.prior.rotation @ combinations)
        return own + (combinations.T * precision) @ combinations

    def wider_variance(self, wider: Likelihood, regression: Array, precision: Array) -> Array:
        """Return that of the scores for added parameters, less their regression on the others.

        ``regression`` has shape (working coordinates, added), with a last row for v if it is free.
        """
        added, held = regression.shape[1], len(precision) - len(regression)
        regression = np.vstack([regression, np.zeros((held, added))])
        old = -(self.objective.prior.rotation @ regression)
        scores = self._scores(wider, np.append(self.posterior.mean, np.zeros(added)))
        own = scores.variance(np.vstack([old[:-1], np.eye(added), old[-1:]]))
        return own + (regression.T * precision) @ regression

    @cached_property
    def _influence(self) -> Array:
        """What one copy of each unit adds to the coefficients, as (units, coefficients)."""
        with self.threads(), np.errstate(all="ignore"):
            root = sensitivity(self.objective, self.posterior)[self.structure.linear]
            scores = self._scores(self.objective.likelihood, self.posterior.mean)
            return (
                scores.times(self.objective.prior.rotation @ root.T) / self.sandwich.copies[:, None]
            )

    def robust_df(self, matrix: Array) -> tuple[Array, float]:
        """Match each variance to a chi-square, by the spread of the units' parts in it.

        That is Pan and Wall's rule. The observed parts look even just when they are too small,
        so it is held below the number of units that the design gives the comparison, less 1.
        """
        if not len(matrix):
            return np.zeros(0), np.inf
        covariance = matrix @ self.covariance @ matrix.T
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, directions = linalg.eigh(covariance / np.outer(scale, scale))
        kept = values > 1e-12 * values[-1]
        root = directions[:, kept] / np.sqrt(values[kept]) @ directions[:, kept].T
        matrix = matrix / scale[:, None]
        joint = 1 / np.mean(1 / self._degrees(root @ matrix))
        return self._degrees(matrix), float(max(joint - kept.sum() + 1, 1))

    @cached_property
    def _support(self) -> EffectiveSampleSize:
        return EffectiveSampleSize(self.sandwich, self.design.rows)

    @cached_property
    def term_df(self) -> Array:
        """The degrees of freedom that the design leaves to each pspline and tvc term."""
        widths = [1] * len(self.design.smooths) + list(map(len, self.design.varying.values()))
        terms = np.split(self._support.by_column(), np.cumsum(widths, dtype=int))[:-1]
        return np.array([max(own.min() - 1, 1) for own in terms])

    def _degrees(self, matrix: Array) -> Array:
        parts, most = self._influence @ matrix.T, np.maximum(self._support(matrix) - 1, 1)
        copies, count = self.sandwich.copies, self.sandwich.n_units
        total = copies @ parts**2
        spread = copies @ (parts**2 - total / count) ** 2 * count / (count - 1)
        return np.clip(2 * total**2 / np.maximum(spread, 1e-300), 1, most)

    def limits(self, quantile: float) -> tuple[float, float]:
        """Return Wald limits, since a profile holds only if the likelihood is right."""
        return self._wald_limits(quantile)


def thin_strata_notes(design: Design) -> list[str]:
    """Return what must be said of the curves of strata that lie in a few units."""
    sandwich, strata = design.sandwich, design.strata
    if sandwich is None or strata is None or not (thin := sandwich.thin_strata(design.rows)).any():
        return []
    return [
        f"Strata {listed(strata[thin])} lie in effect in fewer than {THIN} {sandwich.label} each, "
        "too few for a robust variance of their baselines. The bands of their curves add the "
        "model's own, which is right only if the model holds within a stratum. The coefficients' "
        "errors stay robust."
    ]


def check_robust_lps(design: Design, method: str) -> None:
    """Refuse what the LPS engine has no sandwich for."""
    if (sandwich := design.sandwich) is None:
        return
    rows = design.rows
    if method == "paper":
        raise FormulaError(f"method='paper' cannot be combined with {_OPTIONS}.")
    if sandwich.sampling is not None and rows.cluster is not None and rows.upper is not None:
        raise FormulaError(
            "sampling_weights cannot be combined with both a frailty and interval censoring. "
            "Write cluster() in place of frailty()."
        )
    _check_units(design)


def check_robust_cox(design: Design, caller: str) -> None:
    """Refuse a sandwich for a penalised partial likelihood, as coxph does."""
    if design.sandwich is not None and design.clusters is not None:
        raise FormulaError(
            f"{caller} cannot combine a frailty with {_OPTIONS}: the penalised Cox model has no "
            "robust errors. Use lpsfrail(), or write cluster() in place of frailty()."
        )
    _check_units(design)


def _check_units(design: Design) -> None:
    sandwich, count = design.sandwich, len(design.names)
    if sandwich is not None and sandwich.n_units <= count:
        raise DataError(
            f"Robust errors for {count} coefficients need more than {sandwich.n_units} "
            f"{sandwich.label}. Use frailty() or strata() for so few."
        )
