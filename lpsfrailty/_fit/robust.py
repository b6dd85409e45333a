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
from lpsfrailty._fit.uncertainty import SplineUncertainty
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from lpsfrailty._fit.lps import LPSFit


class SandwichUncertainty(SplineUncertainty):
    """The uncertainty of a fit whose covariance is the sandwich."""

    def __init__(self, fit: "LPSFit") -> None:
        super().__init__(fit)
        assert fit.sandwich is not None
        self._sandwich: Sandwich = fit.sandwich
        self._influences: dict[str, Array] = {}
        self._sample_sizes: dict[str, EffectiveSampleSize] = {}

    @cached_property
    def _whole_delta_method(self) -> DeltaMethod:
        return super()._whole_delta_method._replace(df=self._sandwich.n_units - 1)

    def score_variance(
        self, likelihood: Likelihood, parameters: Array, combinations: Array
    ) -> Array:
        return UnitScores(likelihood, self._sandwich, parameters).variance(combinations)

    def _sample_size(self, submodel: Submodel[Fit]) -> EffectiveSampleSize:
        if submodel.name not in self._sample_sizes:
            design = submodel.design
            assert design.sandwich is not None
            self._sample_sizes[submodel.name] = EffectiveSampleSize(design.sandwich, design.rows)
        return self._sample_sizes[submodel.name]

    def _influence(self, submodel: Submodel[Fit]) -> Array:
        """Return what one copy of each unit adds to the coefficients, as (units, coefficients)."""
        if submodel.name not in self._influences:
            fit, rotation = self.fit, self.fit.objective.prior.rotation
            with fit.threads(), np.errstate(all="ignore"):
                inverse = information_and_inverse(fit.objective, fit.posterior)[1]
                sensitivity = np.asarray(rotation @ inverse)[submodel.coefficient_positions]
                scores = UnitScores(fit.likelihood, self._sandwich, fit.parameters)
                influence = scores.times(rotation @ sensitivity.T)
            self._influences[submodel.name] = influence / self._sandwich.copies[:, None]
        return self._influences[submodel.name]

    def _contrast_df(
        self, submodel: Submodel[Fit], matrix: Array, covariance: Array
    ) -> tuple[Array, float]:
        """Return each contrast's, and Hotelling's from their principal directions."""
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, directions = linalg.eigh(covariance / np.outer(errors, errors))
        kept = values > 1e-12 * values[-1]
        inverse_root = directions[:, kept] / np.sqrt(values[kept]) @ directions[:, kept].T
        standardised = matrix / errors[:, None]
        joint = 1 / np.mean(1 / self._df(submodel, inverse_root @ standardised))
        return self._df(submodel, standardised), float(max(joint - kept.sum() + 1, 1))

    def _df(self, submodel: Submodel[Fit], matrix: Array) -> Array:
        """Match each variance to a chi-square, by how unevenly the units contribute to it.

        That is Pan and Wall's rule. The contributions look even just when they are too small, so
        it is held below the number of units that the design gives the comparison, less 1.
        """
        copies, count = self._sandwich.copies, self._sandwich.n_units
        squares = (self._influence(submodel) @ matrix.T) ** 2
        variance = copies @ squares
        variance_of_variance = copies @ (squares - variance / count) ** 2 * count / (count - 1)
        most = np.maximum(self._sample_size(submodel)(matrix) - 1, 1)
        return np.clip(2 * variance**2 / np.maximum(variance_of_variance, 1e-300), 1, most)

    def term_df(self, submodel: Submodel[Fit]) -> Array:
        design = submodel.design
        widths = [1] * len(design.smooths) + list(map(len, design.varying.values()))
        by_column = self._sample_size(submodel).by_column()
        by_term = np.split(by_column, np.cumsum(widths, dtype=int))[:-1]
        return np.array([max(sizes.min() - 1, 1) for sizes in by_term])

    def log_hazard_ratio(
        self, submodel: Submodel[Fit], linear: Array, smooth: Array | None = None
    ) -> tuple[Array, Array]:
        """Give each the fewest degrees of freedom among the terms that it involves."""
        variance, df = super().log_hazard_ratio(submodel, linear)
        if smooth is None:
            return variance, df
        (spline,) = (each for each in self.fit.submodels if each is submodel)
        of_hazard = smooth[:, spline.positions]
        for where, most in zip(spline.structure.terms, self.term_df(submodel), strict=True):
            df = np.where(of_hazard[:, where].any(axis=1), np.minimum(df, most), df)
        return super().log_hazard_ratio(submodel, linear, smooth)[0], df
