"""The function that fits the Cox model, with or without a gamma frailty."""

from __future__ import annotations

from typing import NoReturn

from lpsfrailty._data.build import build_design
from lpsfrailty._data.priors import PriorOption, with_prior
from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._formula.foreign_options import refuse_options
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.cox import run_cox
from lpsfrailty._results.argument_types import Column, CovarianceType, Data, Missing, Progress, Ties
from lpsfrailty._results.fitted_results import CoxFrailtyResults


def coxfrail(
    formula: str,
    data: Data,
    *,
    ties: Ties = "efron",
    subset: Column | None = None,
    missing: Missing = "drop",
    weights: Column | None = None,
    subject: Column | None = None,
    sampling_weights: Column | None = None,
    cov_type: CovarianceType = "model",
    prior: PriorOption = None,
    progress: Progress = "auto",
    **others: NoReturn,
) -> CoxFrailtyResults:
    """Fit the Cox model, with or without a shared gamma frailty, as ``coxph`` does in R.

    The coefficients maximise the penalised partial likelihood, and the frailty variance its
    profile likelihood. Standard errors take that variance as known, and use the full information
    matrix. The baseline is a step function.

    Parameters
    ----------
    formula : str
        The model, such as ``"Surv(time, status) ~ treat + frailty(id)"``. It may have
        ``Surv(start, stop, event)``, ``strata()``, ``cluster()`` and ``offset()``. For
        ``pspline()``, ``tvc()``, several levels or interval censoring, use ``lpsfrail``.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of columns. It is never changed.
    ties : {"efron", "breslow"}, default "efron"
        The approximation for tied event times.
    subset : str or array_like of bool, optional
        The rows to use, as a query such as ``"age > 50"`` or as a mask. By default all are used.
    missing : {"drop", "raise"}, default "drop"
        Whether rows with a missing value in a column that the model uses are dropped, and counted
        in the summary, or raise an error.
    weights : str or array_like, optional
        Frequency weights, as a column's name or a whole number for each row. The fit is the same
        as if each row were repeated so many times within its cluster.
    subject : str or array_like, optional
        The ID column that says which rows belong to one person, where people have several rows.
        Counts of subjects, robust errors and curves averaged over people depend on it.
    sampling_weights : str or array_like, optional
        Positive weights, such as inverse probabilities, for a model without a frailty. Their scale
        does not matter, and they imply robust standard errors.
    cov_type : {"model", "robust"}, default "model"
        ``"robust"`` gives the sandwich standard errors of ``coxph``, for a model without a frailty.
        ``cluster(id)`` in the formula implies it.
    prior : dict or "weak", optional
        Normal priors on the log hazard ratios, which by default have flat priors.
        ``{"treat": (0, 0.35)}`` gives a mean and a standard deviation to a coefficient, or to each
        coefficient of a term. ``"weak"`` gives every coefficient a mean of 0 and a standard
        deviation of 2.5, for a 0/1 column or for two standard deviations of any other.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. ``"auto"`` shows one after 2 seconds, in a terminal or a
        notebook.
    **others
        None are accepted. An argument of R's ``coxph`` raises an error that says what to write.

    Returns
    -------
    CoxFrailtyResults
        The fitted model. Start with its ``summary()`` and ``hazard_ratios()``.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or asks for a model that cannot be fitted.
    DataError
        If the data cannot be used as they are.

    See Also
    --------
    lpsfrail : The same model with a smooth baseline, and many extensions.
    LPSFrailtyResults.compare_cox : Both fits side by side.

    References
    ----------
    .. [1] Therneau TM, Grambsch PM, Pankratz VS (2003). Penalized survival models and frailty.
       Journal of Computational and Graphical Statistics 12, 156-175.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.hazard_ratios().round(2)
                         hazard_ratio  lower  upper  pvalue
    treat[T.interferon]          0.32   0.16   0.63    0.00
    sex[T.female]                0.79   0.34   1.85    0.59
    """
    refuse_options("coxfrail", others)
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
