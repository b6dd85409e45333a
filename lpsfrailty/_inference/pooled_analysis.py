"""The analysis of multiply imputed data: which fits can be pooled, and what is asked of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._inference import pooling, wald
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate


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

    def coefficient_covariance(self) -> Array:
        within, between = pooling.covariances(
            [submodel.coefficients for submodel in self.submodels],
            [each.fit.uncertainty.coefficient_covariance(each) for each in self.submodels],
        )
        return within + between

    def _test(self, matrix: Array) -> pooling.PooledTest:
        return pooling.pooled_wald_test(
            [matrix @ submodel.coefficients for submodel in self.submodels],
            [each.fit.uncertainty.contrast(each, matrix) for each in self.submodels],
            self._residual_df,
        )

    def term_pvalue(self, term: str) -> float:
        return self._test(wald.term_matrices(self.design)[term]).pvalue

    def test_terms(
        self, skip_single: bool, extra_constraints: Any, combine_terms: list[str] | None
    ) -> Any:
        from lpsfrailty._inference.wald_results import TermTests

        if extra_constraints or combine_terms:
            raise FormulaError(
                "pool() does not pool extra_constraints= or combine_terms=. Use contrast(), or "
                "test whole terms."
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
            raise FormulaError("Pooled fits have one kind of interval: leave out interval=.")
        (name,) = (key for key, each in self.fit.frailty.parameters.items() if each is parameter)
        return pooling.pool_parameter([fit.frailty.parameters[name] for fit in self.fits], alpha)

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
    yield "correlation", fit.design.source.related
    yield "use of sampling_weights", bool(fit.sandwich and fit.sandwich.sampling is not None)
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
    sizes = {len(design.rows) for design in designs}
    if len(sizes) > 1:
        yield (
            f"The fits have from {min(sizes):,} to {max(sizes):,} rows. Imputed data sets usually "
            "have the same rows."
        )
    elif all(fit.log_likelihood == fits[0].log_likelihood for fit in fits):
        yield "The fits are all the same, so nothing that the model uses was imputed."
    first = designs[0]
    for factor in dict.fromkeys(factor for term in first.encoder.formula.terms for factor in term):
        columns = list(factor.columns)
        if factor.evaluator.depends_on_fitted_rows and not all(
            design.source.columns[columns].equals(first.source.columns[columns])
            for design in designs
        ):
            yield (
                f"{factor.label} takes its knots, centre or scale from each imputed data set, so "
                "its coefficients differ in meaning between the fits. Give those as numbers; only "
                "contrast() is right without."
            )
