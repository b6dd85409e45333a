"""Limits from a sandwich, with degrees of freedom for the few units that it may rest on."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.robust import information_and_inverse
from lpsfrailty._core.scores import UnitScores
from lpsfrailty._data.sandwich import EffectiveSampleSize, Sandwich
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.robust_df import RobustDegreesOfFreedom, UnitDesign
from lpsfrailty._fit.uncertainty import SplineUncertainty
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from lpsfrailty._fit.lps import LPSFit, SplineSubmodel

_UNITS_FOR_CURVES = 300
"""Curves have many points, so only this many units, those with most leverage, are taken singly."""


def _unit_design(submodel: "SplineSubmodel", bread: Array) -> UnitDesign:
    """Return a hazard's design, given the columns of the inverse information that are wanted."""
    design, population = submodel.design, submodel.population
    assert design.sandwich is not None
    # The log hazard's mean gradient over the events gives the shift of its general level.
    n_events = max(float(population.weight @ population.event), 1.0)
    mean_gradient = submodel.hazard.event_terms[0] / n_events
    if population.upper is not None:  # events in intervals have no term of their own
        states = submodel.hazard.evaluate(submodel.parameters)
        exposures = [state.at_risk for state in states]
        gradients = [each.jacobian.dot(np.ones(len(each.by_cluster))) for each in exposures]
        mean_gradient = np.sum(gradients, axis=0) / sum(each.by_cluster.sum() for each in exposures)
    level = mean_gradient @ bread[submodel.positions]
    directions = np.column_stack([level, bread[submodel.coefficient_positions].T])
    return UnitDesign.of(design.sandwich, design.rows, directions, _remaining_share(submodel))


def _remaining_share(submodel: "SplineSubmodel") -> Array:
    """Return about 0 for a row whose hazard an infinite coefficient removes, and otherwise 1.

    Such a row, as in a level without events, tells nothing of the other parameters.
    """
    rows, infinite = submodel.design.rows, submodel.infinite
    log_ratio = rows.predictors.linear[:, infinite] @ submodel.coefficients[infinite]
    return np.exp(np.clip(log_ratio - log_ratio[rows.failed].min(), -30, 0))


class SandwichUncertainty(SplineUncertainty):
    """The uncertainty of a fit whose covariance is the sandwich."""

    def __init__(self, fit: "LPSFit") -> None:
        super().__init__(fit)
        assert fit.sandwich is not None
        self._sandwich: Sandwich = fit.sandwich
        self._sandwiches = [each.design.sandwich for each in fit.submodels if each.design.sandwich]
        self._sample_sizes: dict[str, EffectiveSampleSize] = {}

    def delta_method(self, columns: Array | None = None) -> DeltaMethod:
        df = self._df_of_curves if columns is None else self._df_of_curves.in_columns(columns)
        return super().delta_method(columns)._replace(df_of=df, leverage_factor=df.leverage_factor)

    def score_variance(
        self, likelihood: Likelihood, parameters: Array, combinations: Array
    ) -> Array:
        return UnitScores(likelihood, self._sandwiches, parameters).variance(combinations)

    def _sample_size(self, submodel: Submodel[Fit]) -> EffectiveSampleSize:
        if submodel.name not in self._sample_sizes:
            design = submodel.design
            assert design.sandwich is not None
            self._sample_sizes[submodel.name] = EffectiveSampleSize(design.sandwich, design.rows)
        return self._sample_sizes[submodel.name]

    def _df_function(self, columns: Array) -> RobustDegreesOfFreedom:
        """Return the rule for gradients in some of the parameters."""
        fit, sandwich, rotation = self.fit, self._sandwich, self.fit.objective.prior.rotation
        with fit.threads(), np.errstate(all="ignore"):
            inverse = information_and_inverse(fit.objective, fit.posterior)[1]
            bread = rotation @ np.asarray(rotation @ inverse)[columns].T
            influence = UnitScores(fit.likelihood, self._sandwiches, fit.parameters).times(bread)
            meat = sandwich.meat(influence)
            influence /= sandwich.unit_copies[:, None]
            designs = [_unit_design(submodel, bread) for submodel in fit.submodels]
        return RobustDegreesOfFreedom(
            influence, sandwich.unit_copies, meat, sandwich.n_units, designs
        )

    @cached_property
    def _df_of_curves(self) -> RobustDegreesOfFreedom:
        return self._df_function(np.arange(len(self.fit.parameters))).of_largest(_UNITS_FOR_CURVES)

    @cached_property
    def _df_of_coefficients(self) -> dict[str, RobustDegreesOfFreedom]:
        positions = np.arange(len(self.fit.parameters))
        return {
            submodel.name: self._df_function(positions[submodel.coefficient_positions])
            for submodel in self.fit.submodels
        }

    def _contrast_df(
        self, submodel: Submodel[Fit], matrix: Array, covariance: Array
    ) -> tuple[Array, float]:
        """Return each contrast's degrees of freedom, and Hotelling's for their joint test."""
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, directions = linalg.eigh(covariance / np.outer(errors, errors))
        kept = values > 1e-12 * values[-1]
        inverse_root = directions[:, kept] / np.sqrt(values[kept]) @ directions[:, kept].T
        standardised = matrix / errors[:, None]
        df_of = self._df_of_coefficients[submodel.name]
        joint = 1 / np.mean(1 / df_of(inverse_root @ standardised))
        return df_of(standardised), float(max(joint - kept.sum() + 1, 1))

    def term_df(self, submodel: Submodel[Fit]) -> Array:
        design = submodel.design
        widths = [1] * len(design.smooths) + list(map(len, design.varying.values()))
        by_column = self._sample_size(submodel).by_column()
        by_term = np.split(by_column, np.cumsum(widths, dtype=int))[:-1]
        return np.array([max(sizes.min() - 1, 1) for sizes in by_term])

    def log_hazard_ratio(
        self, submodel: Submodel[Fit], linear: Array, smooth: Array | None = None
    ) -> tuple[Array, Array]:
        """Give each ratio the fewest degrees of freedom among the terms that it involves."""
        variance, df = super().log_hazard_ratio(submodel, linear)
        if smooth is None:
            return variance, df
        (spline,) = (each for each in self.fit.submodels if each is submodel)
        of_hazard = smooth[:, spline.positions]
        for where, most in zip(spline.structure.terms, self.term_df(submodel), strict=True):
            df = np.where(of_hazard[:, where].any(axis=1), np.minimum(df, most), df)
        return super().log_hazard_ratio(submodel, linear, smooth)[0], df
