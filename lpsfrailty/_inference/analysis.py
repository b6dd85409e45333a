"""The source of a results object's answers: one fit, or the fits to several imputed data sets.

Tables, summaries and plots ask an ``Analysis`` for estimates, and so are written once for both.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.frailty import FrailtyParameter, LikelihoodRatioTest
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._inference import coefficients, contrasts, frailty, smooth_tests, smooths, wald
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.groups import GroupedCurves
from lpsfrailty._prediction.tables import Standardized

AnalysisT = TypeVar("AnalysisT", bound="Analysis")


class Analysis:
    """A fit, seen as a whole or through one of its hazards.

    Attributes
    ----------
    fits
        The one fit; a pool has one for each imputed data set.
    position
        The place among ``submodels`` of the chosen hazard, or None for the whole model. Questions
        about one hazard are for a chosen hazard, or for a model that has only one.
    """

    is_pooled = False

    def __init__(self, fits: Sequence[Fit], position: int | None = None) -> None:
        self.fits = tuple(fits)
        self.position = position

    @property
    def fit(self) -> Fit:
        """The fit; of a pool the first, which has the same model as the others."""
        return self.fits[0]

    @property
    def whole(self: AnalysisT) -> AnalysisT:
        """The analysis of the whole model."""
        return self if self.position is None else type(self)(self.fits)

    @property
    def parts(self: AnalysisT) -> list[AnalysisT]:
        """The analysis of each hazard that this one covers."""
        n_hazards = len(self.fit.submodels)
        if self.position is not None or n_hazards == 1:
            return [self]
        return [type(self)(self.fits, position) for position in range(n_hazards)]

    @property
    def submodels(self) -> list[Submodel[Fit]]:
        """The hazard in each of the fits."""
        return [fit.submodels[self.position or 0] for fit in self.fits]

    @property
    def submodel(self) -> Submodel[Fit]:
        """The hazard in the first fit."""
        return self.fit.submodels[self.position or 0]

    @property
    def spline_submodel(self) -> SplineSubmodel:
        """The hazard in the first fit, which must have a smooth baseline."""
        assert self.fit.has_smooth_baseline
        return cast(SplineSubmodel, self.submodel)

    @property
    def designs(self) -> list[Design]:
        """The hazard's data in each of the fits."""
        return [submodel.design for submodel in self.submodels]

    @property
    def design(self) -> Design:
        """The hazard's data in the first fit."""
        return self.submodel.design

    @property
    def formulas(self) -> list[str]:
        """The formula of the chosen hazard, or else all that the user gave."""
        if self.position is None:
            return list(self.fit.formulas.values())
        return [self.design.source.formula]

    @property
    def counted_design(self) -> Design:
        """The data whose rows are counted: the chosen hazard's, or else all that were used."""
        return self.fit.follow_up_design if self.position is None else self.design

    @property
    def coefficient_values(self) -> Array:
        """The coefficients alone, which are quicker to get than their uncertainty."""
        return np.mean([submodel.coefficients for submodel in self.submodels], axis=0)

    def estimate(self, quantity: Callable[[Submodel[Fit]], Estimate]) -> Estimate:
        """Return a quantity of the hazard."""
        return quantity(self.submodel)

    def curves(
        self, quantity: Callable[[Submodel[Fit], Any], Estimate], points: Any, alpha: float
    ) -> Estimate:
        """Return curves at some times or other points, which None leaves to the quantity."""
        return quantity(self.submodel, points)

    def quantiles(self, quantity: Callable[[Fit], Estimate], alpha: float) -> Estimate:
        """Return the times at which some curves reach a value."""
        return quantity(self.fit)

    def standardized(
        self, quantity: Callable[[Fit, Any], Standardized], times: Any, alpha: float
    ) -> Standardized:
        """Return standardised curves and their differences."""
        return quantity(self.fit, times)

    def grouped_curves(
        self, quantity: Callable[[Fit, Any], GroupedCurves], alpha: float
    ) -> GroupedCurves:
        """Return the curves of some groups, from a function of a fit and each group's times."""
        return quantity(self.fit, None)

    def count(self, count_of: Callable[["Analysis"], float]) -> int:
        """Return a count of the data; for a pool, its mean over the imputations."""
        return round(np.mean([count_of(Analysis([fit], self.position)) for fit in self.fits]))

    @cached_property
    def coefficients(self) -> Estimate:
        """The regression coefficients, with their uncertainty."""
        return self.estimate(coefficients.coefficients)

    def coefficients_by(self, method: str, alpha: float) -> Estimate:
        """Return the coefficients with the kind of limits that ``method`` names."""
        check_choice("method", method, ("auto", "wald", "profile"))
        if method != "profile":
            return (
                self.coefficients if method == "auto" else replace(self.coefficients, profiles={})
            )
        if self.is_pooled:
            raise FormulaError(
                "Rubin's rules pool estimates and variances, so pooled fits have no profile "
                "likelihood. Leave out method=, or call this on the separate fits."
            )
        return coefficients.profiled_coefficients(self.submodel, alpha)

    def contrasts(self, asked: contrasts.Comparisons) -> Estimate:
        """Return hazard ratios between values of a variable."""
        return self.estimate(lambda submodel: contrasts.estimates(submodel, asked))

    def effect_table(self, term: str | None, at: Any, alpha: float) -> pd.DataFrame:
        """Return the curve of a pspline or tvc term."""
        curve = self.curves(
            lambda each, points: smooths.effect(cast(SplineSubmodel, each), term, points), at, alpha
        )
        return smooths.effect_table(curve, alpha)

    def coefficient_covariance(self) -> Array:
        """Return the covariance of the coefficients."""
        return self.fit.uncertainty.coefficient_covariance(self.submodel)

    def t_test(self, constraints: Any, options: dict[str, Any]) -> Any:
        """Test linear constraints on the coefficients one by one."""
        return wald.t_test(self.submodel, constraints, **options)

    def wald_test(self, constraints: Any, options: dict[str, Any]) -> Any:
        """Test linear constraints on the coefficients jointly."""
        return wald.wald_test(self.submodel, constraints, **options)

    def term_pvalue(self, term: str) -> float:
        """Return the p-value of the Wald test that all of a term's coefficients are 0."""
        return float(wald.wald_test(self.submodel, wald.term_matrices(self.design)[term]).pvalue)

    def test_terms(
        self, skip_single: bool, extra_constraints: Any, combine_terms: list[str] | None
    ) -> Any:
        """Return the Wald test of each term, and any others that are asked for."""
        return wald.wald_test_terms(self.submodel, skip_single, extra_constraints, combine_terms)

    def smooth_term_tests(self) -> pd.DataFrame | None:
        """Return the rows of ``smooth_terms()`` for the pspline and tvc terms, if they have any."""
        if not self.design.smooth_terms:
            return None
        return smooth_tests.smooth_table(self.spline_submodel).iloc[self.design.rows.n_strata :]

    def frailty_parameter(
        self, parameter: FrailtyParameter[Fit], alpha: float, interval: str | None = None
    ) -> Estimate:
        """Return one of ``fit.frailty.parameters``, with its limits."""
        return frailty.parameter_estimate(parameter, alpha, interval)

    @property
    def shared_frailty_parameter(self) -> float:
        """The parameter of the shared frailty's distribution; 0 if there is no frailty."""
        variance = self.fit.frailty.variance_in(self.position) if self.fit.transitions else None
        return variance.value if variance else self.fit.frailty_parameter

    def parameter_test(self, parameter: FrailtyParameter[Fit]) -> LikelihoodRatioTest | None:
        """Return the test that a parameter of the frailty model is 0, if it has one."""
        if self.fit.sandwich or parameter.is_fixed or parameter.kind == "correlation":
            return None
        return parameter.test()

    def warnings(self) -> list[str]:
        """Return all that the user was warned of."""
        return [text for text, _ in self.fit.problems()]
