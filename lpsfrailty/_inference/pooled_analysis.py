"""The analysis of multiply imputed data: which fits can be pooled, and what is asked of them."""

from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._inference import pooled_curves, pooling, wald
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.constraints import read_constraints
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate
from lpsfrailty._prediction.groups import GroupedCurves
from lpsfrailty._prediction.tables import Standardized


class PooledAnalysis(Analysis):
    """Puts each question to every fit, and pools the answers by Rubin's rules."""

    is_pooled = True

    @property
    def _residual_df(self) -> float:
        """The events less the coefficients: the most degrees of freedom that complete data have."""
        events = np.mean([design.rows.n_events for design in self.designs])
        return float(max(events - len(self.design.names), 1))

    def estimate(self, quantity: Callable[[Submodel[Fit]], Estimate]) -> Estimate:
        estimates = [quantity(submodel) for submodel in self.submodels]
        return pooling.pool_estimates(estimates, self._residual_df)

    def curves(
        self, quantity: Callable[[Submodel[Fit], Any], Estimate], points: Any, alpha: float
    ) -> Estimate:
        estimates = pooled_curves.on_one_grid(
            lambda at: [quantity(each, at) for each in self.submodels], points, lambda curve: curve
        )
        return pooled_curves.pool_curves(estimates, alpha)

    def quantiles(self, quantity: Callable[[Fit], Estimate], alpha: float) -> Estimate:
        return pooled_curves.pool_quantiles([quantity(fit) for fit in self.fits], alpha)

    def standardized(
        self, quantity: Callable[[Fit, Any], Standardized], times: Any, alpha: float
    ) -> Standardized:
        answers = pooled_curves.on_one_grid(
            lambda at: [quantity(fit, at) for fit in self.fits], times, lambda each: each.curves
        )
        return Standardized(
            pooled_curves.pool_curves([each.curves for each in answers], alpha),
            pooled_curves.pool_curves([each.differences for each in answers], alpha),
        )

    def grouped_curves(
        self, quantity: Callable[[Fit, Any], GroupedCurves], alpha: float
    ) -> GroupedCurves:
        return pooled_curves.pool_groups(lambda at: [quantity(fit, at) for fit in self.fits], alpha)

    def coefficient_covariance(self) -> Array:
        within, between = pooling.within_and_between(
            [submodel.coefficients for submodel in self.submodels],
            [each.fit.uncertainty.coefficient_covariance(each) for each in self.submodels],
        )
        return within + between

    def _test(self, matrix: Array, values: Array | float = 0) -> pooling.PooledTest:
        return pooling.pooled_wald_test(
            [matrix @ submodel.coefficients - values for submodel in self.submodels],
            [each.fit.uncertainty.contrast(each, matrix) for each in self.submodels],
            self._residual_df,
        )

    def _read_constraints(self, given: Any, options: dict[str, Any]) -> tuple[Array, Array]:
        if unknown := [f"{name}=" for name in options if name != "scalar"]:
            raise FormulaError(
                "The tests of pooled fits take their covariance and degrees of freedom from "
                f"Rubin's rules: leave out {', '.join(unknown)}."
            )
        return read_constraints(given, list(self.design.names))

    def t_test(self, constraints: Any, options: dict[str, Any]) -> Any:
        names, covariance = list(self.design.names), self.coefficient_covariance()
        results = wald.statsmodels_results(names, self.coefficient_values, covariance)
        matrix, values = self._read_constraints(constraints, options)
        df = [self._test(row[None]).df_resid if row.any() else np.inf for row in matrix]
        return wald.t_test_on(results, (matrix, values), np.array(df), {})

    def wald_test(self, constraints: Any, options: dict[str, Any]) -> Any:
        from lpsfrailty._inference.wald_results import JointTest

        matrix, values = self._read_constraints(constraints, options)
        if np.linalg.matrix_rank(matrix) < len(matrix):
            raise FormulaError("Some of the constraints follow from the others. Leave those out.")
        test = self._test(matrix, values)
        plain = SimpleNamespace(statistic=test.statistic, df_denom=test.df_constraint)
        return JointTest(plain, test.df_resid)

    def term_pvalue(self, term: str) -> float:
        return self._test(wald.term_matrices(self.design)[term]).pvalue

    def test_terms(
        self, skip_single: bool, extra_constraints: Any, combine_terms: list[str] | None
    ) -> Any:
        from lpsfrailty._inference.wald_results import TermTests

        if extra_constraints or combine_terms:
            raise FormulaError(
                "pool() does not pool extra_constraints= or combine_terms=. Give each such "
                "constraint to wald_test()."
            )
        tests = {
            term: self._test(matrix)
            for term, matrix in wald.term_matrices(self.design).items()
            if len(matrix) > 1 or not skip_single
        }
        return TermTests(
            pd.DataFrame(list(tests.values()), list(tests), pooling.PooledTest._fields)
        )

    def smooth_term_tests(self) -> None:
        """Penalised curves have other coefficients in each fit, so there is no pooled test."""

    def frailty_parameter(
        self, parameter: FrailtyParameter[Fit], alpha: float, interval: str | None = None
    ) -> Estimate:
        if interval is not None:
            raise FormulaError(
                "Pooled fits have only the intervals of Rubin's rules: leave out interval=."
            )
        (name,) = (key for key, each in self.fit.frailty.parameters.items() if each is parameter)
        return pooling.pool_parameter([fit.frailty.parameters[name] for fit in self.fits], alpha)

    @property
    def shared_frailty_parameter(self) -> float:
        shared = self.fit.frailty.variance_in(self.position)
        return 0.0 if shared is None else float(self.frailty_parameter(shared, 0.05).value[0])

    def parameter_test(self, parameter: FrailtyParameter[Fit]) -> None:
        """Likelihood ratios are not pooled."""

    def warnings(self) -> list[str]:
        of_fits = [text for fit in self.fits for text, _ in fit.problems()]
        return self.doubts() + list(dict.fromkeys(of_fits))

    def doubts(self) -> list[str]:
        """Return the signs that the fits are not to imputations of one data set."""
        notes = [note for part in self.whole.parts for note in _doubts(self.fits, part.designs)]
        return list(dict.fromkeys(notes))


def _model_traits(fit: Fit) -> Iterator[tuple[str, object]]:
    """Yield, each with its name, all that two fits of one model must have in common."""
    for submodel in fit.submodels:
        yield "formula", "".join(submodel.design.source.formula.split())
        yield "coefficients", submodel.design.names
        prior = submodel.design.prior
        yield "prior", prior and prior.as_given(submodel.design.names)
    yield from fit.options.items()
    yield "Fine-Gray cause", fit.design.subdistribution and fit.design.subdistribution.cause
    yield "correlation", fit.design.source.related
    yield (
        "use of sampling_weights",
        bool(fit.sandwich and fit.sandwich.sampling_weights is not None),
    )
    yield "distribution", fit.family.label
    yield "kind of errors", "robust" if fit.sandwich else "model"


def check_poolable(fits: Sequence[Fit]) -> None:
    """Refuse fits of different models, and any fit that has no finite maximum."""
    first = list(_model_traits(fits[0]))
    for number, fit in enumerate(fits):
        for (name, wanted), (_, found) in zip(first, _model_traits(fit), strict=True):
            if found != wanted:
                raise FormulaError(
                    f"pool() needs fits of one model, but fits[{number}] differs from fits[0] in "
                    f"its {name}: {found} against {wanted}."
                )
        if not fit.converged or any(submodel.infinite.any() for submodel in fit.submodels):
            raise DataError(
                f"fits[{number}] has no finite maximum, so it cannot be pooled. Simplify the "
                "model, or merge levels without events."
            )


def _doubts(fits: Sequence[Fit], designs: Sequence[Design]) -> Iterator[str]:
    sizes = {np.count_nonzero(design.observed_weight) for design in designs}
    if len(sizes) > 1:
        yield (
            f"The fits have from {min(sizes):,} to {max(sizes):,} rows. Imputed data sets usually "
            "have the same rows. Check for values that are still missing, or a subset that depends "
            "on imputed values."
        )
    elif all(fit.log_likelihood == fits[0].log_likelihood for fit in fits):
        yield (
            "The fits are all the same, so nothing that the model uses was imputed. Check that "
            "each fit was given a different imputed data set."
        )
    if any(submodel.bounded_by_prior.any() for fit in fits for submodel in fit.submodels):
        yield (
            "Only the prior bounds some coefficient: without it the estimate would be infinite, as "
            "when a level has no events. Rubin's rules take its posterior as normal, so its limits "
            "reach too far on the side that the data rule out, and its p-value is too large. "
            "Compare the limits of the single fits."
        )
    first = designs[0]
    for factor in dict.fromkeys(factor for term in first.encoder.formula.terms for factor in term):
        columns = list(factor.columns)
        if factor.evaluator.depends_on_fitted_rows and not all(
            design.source.columns[columns].equals(first.source.columns[columns])
            for design in designs
        ):
            yield (
                f"{factor.label} takes its knots, centre or scale from each imputed data set, so "
                "its coefficients differ in meaning between the fits. Give the knots, centre or "
                "scale as fixed numbers. As it is, only contrast() and predictions are valid."
            )
