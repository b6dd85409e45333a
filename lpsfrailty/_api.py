"""The functions that fit and compare models."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._core.methods import METHODS, Settings
from lpsfrailty._data.build import build_design
from lpsfrailty._data.priors import PriorOption, with_prior
from lpsfrailty._errors import FormulaError, check_choice, check_integer, check_number, warn
from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._formula import limits
from lpsfrailty._inference import nested
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.cox import run_cox
from lpsfrailty._models.fitting import run_lps
from lpsfrailty._models.single import SingleHazard
from lpsfrailty._progress import check_progress
from lpsfrailty._results.fitted_results import (
    CoxFrailtyResults,
    JointFrailtyResults,
    LPSFrailtyResults,
)
from lpsfrailty._results.model import Model
from lpsfrailty._results.results import Results


def _read_baseline(n_splines: Any, order: Any, smoothing: Any) -> tuple[int, int, float | None]:
    n_splines = check_integer("n_splines", n_splines, 4, limits.SPLINES)
    order = check_integer("penalty_order", order, 1, min(4, n_splines - 1))
    if smoothing is not None:
        smoothing = check_number("smoothing", smoothing, 0, 1e100)
    return n_splines, order, smoothing


def _read_resolution(resolution: Any) -> float | None:
    """Return the option as a number, in days if it is a time span, or None for "auto"."""
    if isinstance(resolution, datetime.timedelta | np.timedelta64):
        resolution = pd.Timedelta(resolution) / pd.Timedelta(days=1)
    if not isinstance(resolution, str):
        return check_number("resolution", resolution, 0, closed=True)
    if resolution != "auto":
        raise ValueError(
            f"resolution={resolution!r} is not valid. Give 'auto', or a number in the unit of "
            "the times: 1 for whole days, or 0 for exact times."
        )
    return None


class LPSFrailty(Model):
    """A shared frailty model, checked and ready to fit. Make one with ``from_formula``.

    Examples
    --------
    >>> from lpsfrailty import LPSFrailty, datasets
    >>> formula = "Surv(time, status) ~ treat + frailty(id)"
    >>> model = LPSFrailty.from_formula(formula, datasets.load_cgd())
    >>> model.exog_names
    ['treat[T.interferon]']
    >>> model.fit().converged
    True
    """

    def __init__(self, specification: SingleHazard, progress: bool | str) -> None:
        super().__init__(specification.designs[""])
        self._specification = specification
        self._progress = progress

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        missing: str = "drop",
        weights: Any = None,
        subject: Any = None,
        sampling_weights: Any = None,
        cov_type: str = "model",
        correlation: Any = None,
        prior: PriorOption = None,
        distribution: str | PVF = "gamma",
        left_truncated: bool = False,
        resolution: float | str = "auto",
        n_splines: int = 30,
        penalty_order: int = 2,
        smoothing: float | None = None,
        method: str = "adaptive",
        progress: bool | str = "auto",
    ) -> "LPSFrailty":
        """Check a formula, data and options, which are those of ``lpsfrail``."""
        family = resolve_family(distribution)
        check_choice("left_truncated", left_truncated, (False, True))
        check_choice("method", method, METHODS)
        check_progress(progress)
        n_splines, penalty_order, smoothing = _read_baseline(n_splines, penalty_order, smoothing)
        unit = _read_resolution(resolution)
        design = build_design(
            formula,
            data,
            subset,
            missing,
            weights,
            subject,
            sampling_weights,
            cov_type,
            correlation,
        )
        if design.distribution not in (None, family.name):
            if family.name != "gamma":
                raise FormulaError(
                    f"The formula asks for a {design.distribution} frailty, but the option is "
                    f"distribution={family.name!r}. Name the distribution once."
                )
            family = resolve_family(design.distribution)
        options = n_splines, penalty_order, smoothing, METHODS[method], unit
        settings = Settings(
            family, left_truncated, *options, averages_over_variances=design.sandwich is None
        )
        specification = SingleHazard(with_prior(design, prior), settings)
        specification.check()
        for message, category in specification.data_problems():
            warn(message, category)
        return cls(specification, progress)

    def fit(self, **unknown: Any) -> LPSFrailtyResults:
        """Fit the model. Every option belongs to ``from_formula``."""
        if "start_params" in unknown:
            raise TypeError(
                "fit() takes no start_params. If statsmodels' MICE passed them: fit each imputed "
                "data set, as in fits = [lpsfrail(formula, imputer.next_sample()) for _ in "
                "range(20)], and call lpsfrailty.pool(fits), which also pools the frailty."
            )
        if unknown:
            raise TypeError(f"fit() takes no options: give {', '.join(unknown)} to from_formula().")
        return LPSFrailtyResults(Analysis([run_lps(self._specification, self._progress)]), self)


def lpsfrail(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    subject: Any = None,
    sampling_weights: Any = None,
    cov_type: str = "model",
    correlation: Any = None,
    prior: PriorOption = None,
    distribution: str | PVF = "gamma",
    left_truncated: bool = False,
    resolution: float | str = "auto",
    n_splines: int = 30,
    penalty_order: int = 2,
    smoothing: float | None = None,
    method: str = "adaptive",
    progress: bool | str = "auto",
) -> LPSFrailtyResults:
    """Fit a shared frailty model with a smooth baseline hazard, by Laplacian-P-splines.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ treat + frailty(id)"``. A formula is code: never
        take one from a source that you do not trust.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. It is never changed.
    subset : array_like of bool or str, optional
        The rows to use, as a mask or a query such as ``"age > 50"``.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column that is used.
    weights : str or array_like, optional
        Whole-number frequencies: the same fit as repeating rows within their cluster.
    subject : str or array_like, optional
        The column that says which rows belong to one person.
    sampling_weights : str or array_like, optional
        Positive numbers, such as inverse probabilities. Their scale does not matter, and errors
        are then robust. With a frailty they must be constant within each cluster.
    cov_type : {"model", "robust"}
        ``"robust"`` gives a sandwich over the clusters, or else the subjects or rows; with several
        levels, over the top one. It is implied by ``sampling_weights``, and by ``cluster(id)`` in
        the formula.
    correlation : dict, optional
        ``{"id": matrix}``: the known correlation between the effects of the term ``(1 | id)``,
        as a labelled data frame or from ``relationship_matrix``.
    prior : dict or "weak", optional
        Normal priors on log hazard ratios. ``{"treat": (0, 0.35)}`` gives a mean and a standard
        deviation to a coefficient, or to each column of a term. ``"weak"`` gives every coefficient
        a mean of 0 and a standard deviation of 2.5, for a 0/1 column or for two standard
        deviations of any other. By default the priors are flat.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF
        The frailty's distribution.
    left_truncated : bool
        With ``Surv(start, stop, event)``, also condition each cluster's frailty on its
        members' survival to entry.
    resolution : "auto" or float
        The unit to which times were recorded, such as 1 for whole days; 0 takes them as exact.
        An event recorded at t happened within one unit before t. The summary states it.
    n_splines : int
        The number of cubic B-splines in the baseline, from 4 to 200.
    penalty_order : int
        The order of the difference penalty, from 1 to 4.
    smoothing : float, optional
        Fix the baseline's lambda instead of estimating it. The baseline is then still checked
        against the events, but no steps are added to mend it.
    method : {"adaptive", "paper"}
        ``"paper"`` follows the published equations to the letter, for replication.
    progress : {"auto", True, False}
        ``"auto"`` shows a bar after 2 seconds, in a terminal or a notebook.

    Returns
    -------
    LPSFrailtyResults
        The fitted model.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or asks for something that cannot be fitted.
    DataError
        If the data cannot be used as they are.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.hazard_ratios().iloc[0, :3].round(2).tolist()
    [0.32, 0.15, 0.65]
    """
    return LPSFrailty.from_formula(
        formula,
        data,
        subset=subset,
        missing=missing,
        weights=weights,
        subject=subject,
        sampling_weights=sampling_weights,
        cov_type=cov_type,
        correlation=correlation,
        prior=prior,
        distribution=distribution,
        left_truncated=left_truncated,
        resolution=resolution,
        n_splines=n_splines,
        penalty_order=penalty_order,
        smoothing=smoothing,
        method=method,
        progress=progress,
    ).fit()


def coxfrail(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    subject: Any = None,
    sampling_weights: Any = None,
    cov_type: str = "model",
    prior: PriorOption = None,
    progress: bool | str = "auto",
) -> CoxFrailtyResults:
    """Fit the gamma-frailty Cox model by penalised partial likelihood.

    The variance maximises the profile likelihood. Standard errors take it as known, and
    use the full information matrix. Without ``frailty()`` this is the plain Cox model.

    Parameters
    ----------
    formula, data, subset, missing, weights, subject, sampling_weights, cov_type, prior, progress
        As for ``lpsfrail``, without ``pspline()``, ``tvc()`` or interval censoring.
        Robust errors are ``coxph``'s, and are for a model without ``frailty()``.
    ties : {"efron", "breslow"}
        The rule for tied event times.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.params.round(3).tolist()
    [-1.133, -0.232]
    """
    design = build_design(
        formula, data, subset, missing, weights, subject, sampling_weights, cov_type
    )
    if design.distribution not in (None, "gamma"):
        raise FormulaError(
            f"coxfrail() fits only the gamma frailty, not {design.distribution}. Use lpsfrail()."
        )
    design = with_prior(design, prior)
    for note in design.notes:
        warn(note)
    return CoxFrailtyResults(Analysis([run_cox(design, ties, progress, "coxfrail()")]))


def anova(*fits: LPSFrailtyResults | CoxFrailtyResults | JointFrailtyResults) -> pd.DataFrame:
    """Compare fits of the same rows by AIC, and nested ones by likelihood ratio.

    Each fit is tested against the one before it. The smaller of two LPS fits is refitted
    at the larger's smoothing, so the statistic is not quite twice the change in ``llf``.
    Fits that are not nested, such as two distributions, get NaN and are compared by AIC.
    Under priors the statistic includes their log density, and fits are nested only if they give
    the same priors to the coefficients that they share.

    Returns
    -------
    pandas.DataFrame
        Columns ``formula, distribution, llf, df_model, aic, statistic, df, pvalue``.
        LPS fits have a last column ``df_resid``: where coefficients are added to a frailty
        model, the p-value allows for few clusters as the Wald tests do, by an F test with these
        denominator degrees of freedom.

    Examples
    --------
    >>> from lpsfrailty import anova, datasets, lpsfrail
    >>> data = datasets.load_cgd()
    >>> small = lpsfrail("Surv(time, status) ~ frailty(id)", data)
    >>> large = lpsfrail("Surv(time, status) ~ treat + frailty(id)", data)
    >>> bool(anova(small, large)["pvalue"].iloc[1] < 0.01)
    True
    """
    if len(fits) < 2 or not all(isinstance(fit, Results) for fit in fits):
        raise ValueError(
            "anova() takes two or more fits, as in anova(small, large). For the terms of one "
            "fit, use fit.wald_test_terms()."
        )
    if any(fit._analysis.is_pooled for fit in fits):
        raise FormulaError(
            "anova() cannot compare pooled fits, since Rubin's rules do not combine likelihoods. "
            "Test the added terms with the larger pool's wald_test_terms() or wald_test()."
        )
    if any(fit._analysis.position is not None for fit in fits):
        raise FormulaError(
            "anova() compares whole joint fits, and not their parts. For the terms of one part, "
            "use its wald_test_terms()."
        )
    for fit in fits:
        fit._fit.require_model_errors("anova()", "Use the larger fit's wald_test_terms().")
    return nested.compare([fit._fit for fit in fits])
