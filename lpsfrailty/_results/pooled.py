"""``pool``, and its results."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._inference import contrasts, pooling
from lpsfrailty._numerics import LIMITS
from lpsfrailty._presentation import estimate_plots, pooled
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.base import Results
from lpsfrailty._results.lps import LPSFrailtyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledResults:
    """Fits to multiply imputed data, joined by Rubin's rules, as ``pool`` returns them."""

    def __init__(self, results: list[Results[Any]], notes: list[str]) -> None:
        self._results, self._fits, self._notes = results, [one._fit for one in results], notes

    def __repr__(self) -> str:
        formula = self._fits[0].design.source.formula
        return f"<PooledResults: {formula}; print .summary() for the report>"

    if not TYPE_CHECKING:  # so that a misspelt attribute is still a type error

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and hasattr(LPSFrailtyResults, name):
                raise AttributeError(f"pool() does not pool {name}: ask each of the fits.")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __reduce__(self) -> tuple[object, ...]:
        return pool, (self._results,)

    def _column(self, name: str) -> pd.Series:
        return pooling.coefficient_table(self._fits, 0.05)[name].rename(None)

    @property
    def n_imputations(self) -> int:
        """The number of fits."""
        return len(self._fits)

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' coefficients."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, from the variance within and between imputations."""
        return self._column("error")

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided tail areas of the t distribution on ``df_params``."""
        return self._column("pvalue")

    @property
    def df_params(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom."""
        return self._column("df")

    @property
    def fmi(self) -> pd.Series:
        """Each coefficient's fraction of missing information."""
        return self._column("fmi")

    def cov_params(self) -> pd.DataFrame:
        """Return the total covariance matrix of the coefficients."""
        names = self._fits[0].design.names
        within, between = pooling.covariances(self._fits, np.eye(len(names)))
        return pd.DataFrame(within + between, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' lower and upper limits, in columns 0 and 1."""
        return pooling.coefficient_table(self._fits, alpha)[LIMITS[1:]].set_axis([0, 1], axis=1)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``hazard_ratio, lower, upper, pvalue, fmi`` for each coefficient."""
        return pooling.hazard_ratios(self._fits, alpha)

    def contrast(
        self,
        variable: str,
        values: Any = None,
        *,
        by: str | list[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairwise: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the pooled ``contrast`` of the fits; it follows each one's own splines."""
        asked = contrasts.comparisons(self._fits[0], variable, values, by, at, pairwise)
        return contrasts.ratio_table(asked, pooling.contrast_estimates(self._fits, asked), alpha)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, distribution, fmi`` for each random term."""
        return pooling.variance_components(self._fits, alpha)

    def frailty_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, fmi``, pooled on a scale that allows estimates of 0."""
        return pooling.frailty_summary(self._fits, alpha)

    def wald_test_terms(self, skip_single: bool = False) -> Any:
        """Test each term's coefficients jointly, by D1, given on the chi-square scale."""
        from lpsfrailty._inference.wald_results import TermTests

        terms = np.array(self._fits[0].design.term_of)
        tests = {
            str(term): pooling.joint_test(self._fits, np.eye(len(terms))[terms == term])
            for term in dict.fromkeys(terms)
            if np.sum(terms == term) > skip_single
        }
        columns = ["statistic", "pvalue", "df_constraint", "df_resid"]
        return TermTests(pd.DataFrame(list(tests.values()), index=list(tests), columns=columns))

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return pooled.summarise(self._fits, self._notes, alpha, digits)

    def plot_hazard_ratios(
        self,
        alpha: float = 0.05,
        *,
        ax: "Axes | None" = None,
        labels: Mapping[Any, str] | None = None,
        digits: int = 2,
    ) -> "Axes":
        """Draw a forest plot, with the rows, ``labels`` and numbers of ``hazard_ratio_table``."""
        return estimate_plots.forest(pooled.effects(self._fits, alpha), alpha, labels, digits, ax)

    def _reported(self, alpha: float) -> dict[str, Reported]:
        return {"": pooled.for_table(self._fits, self._notes, alpha)}


def pool(fits: Iterable[Any]) -> Any:
    """Join fits of one model to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Two or more results of ``lpsfrail``, of ``coxfrail`` or of ``jointfrail``.

    Returns
    -------
    PooledResults
        With ``params``, ``bse``, ``fmi``, ``conf_int``, ``hazard_ratios``, ``frailty_summary``,
        ``variance_components``, ``contrast``, ``wald_test_terms``, ``summary`` and
        ``plot_hazard_ratios``; ``hazard_ratio_table`` takes it. Pooled joint fits have the
        coefficients under ``recurrent`` and ``terminal``.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets, pool
    >>> lung = datasets.load_lung()
    >>> filled = [lung.fillna({"wt.loss": value}) for value in (0, 10, 20)]
    >>> pool(coxfrail("Surv(time, status) ~ wt.loss", data) for data in filled).n_imputations
    3
    """
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(given) > 1 and all(hasattr(type(one), "_pooled") for one in given):
        return given[0]._pooled(given)  # joint fits, whose parts are pooled one by one
    if len(given) < 2 or not all(isinstance(one, Results) for one in given):
        raise ValueError(
            "pool() takes a list of two or more results of one of lpsfrail(), coxfrail() and "
            "jointfrail(), one for each imputed data set."
        )
    inner = [one._fit for one in given]
    for number, fit in enumerate(inner):
        _check_alike(inner[0], fit, number)
    notes = list(_doubts(inner))
    for note in notes:
        warn(note)
    return PooledResults(given, notes)


# Pickles name the function that opens them, so they must see only its public address.
pool.__module__ = "lpsfrailty"


def _traits(fit: Fit) -> dict[str, object]:
    return {
        "formula": "".join(fit.design.source.formula.split()),
        "coefficients": fit.design.names,
        "method": f"coxfrail, ties={fit.ties!r}" if isinstance(fit, CoxFit) else "lpsfrail",
        "left_truncated": isinstance(fit, LPSFit) and fit.settings.left_truncated,
        "correlation": fit.design.source.related,
        "use of sampling_weights": bool(fit.sandwich and fit.sandwich.sampling is not None),
        "distribution": fit.family.label,
        "kind of errors": "robust" if fit.sandwich else "model",
    }


def _check_alike(first: Fit, fit: Fit, number: int) -> None:
    for (name, wanted), found in zip(_traits(first).items(), _traits(fit).values(), strict=True):
        if found != wanted:
            raise FormulaError(
                f"pool() needs fits of one model, but fits[{number}] differs from fits[0] in its "
                f"{name}: {found} against {wanted}."
            )
    if not fit.converged or fit.infinite.any():
        raise DataError(
            f"fits[{number}] has no finite maximum, so it cannot be pooled. Simplify the model, or "
            "merge levels without events."
        )


def _doubts(fits: list[Fit]) -> Iterator[str]:
    first = fits[0].design
    if len(sizes := {len(fit.design.rows) for fit in fits}) > 1:
        yield (
            f"The fits have from {min(sizes):,} to {max(sizes):,} rows. Imputed data sets usually "
            "have the same rows."
        )
    elif all(fit.log_likelihood == fits[0].log_likelihood for fit in fits):
        yield "The fits are all the same, so nothing that the model uses was imputed."
    for part in dict.fromkeys(part for term in first.encoder.formula.terms for part in term):
        columns = list(part.columns)
        if part.evaluator.depends_on_fitted_rows and not all(
            fit.design.source.columns[columns].equals(first.source.columns[columns]) for fit in fits
        ):
            yield (
                f"{part.label} takes its knots, centre or scale from each imputed data set, so its "
                "coefficients differ in meaning between the fits. Give those as numbers; only "
                "contrast() is right without."
            )
