"""``lpsfrail``, and the same fit in two steps."""

from __future__ import annotations

import datetime
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from lpsfrailty._core.methods import METHODS, Settings
from lpsfrailty._data.build import build_design
from lpsfrailty._data.priors import PriorOption, with_prior
from lpsfrailty._errors import FormulaError, check_choice, check_integer, check_number, warn
from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._formula import limits
from lpsfrailty._formula.foreign_options import refuse_options
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.fitting import run_lps
from lpsfrailty._models.single import SingleHazard
from lpsfrailty._progress import check_progress
from lpsfrailty._results.argument_types import (
    Column,
    Correlation,
    CovarianceType,
    Data,
    Distribution,
    FittingMethod,
    Missing,
    Progress,
    Resolution,
)
from lpsfrailty._results.fitted_results import (
    LPSFrailtyResults,
)
from lpsfrailty._results.model import Model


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


class _Default(str):
    """The value of an option that the user left out."""


_DEFAULT_GAMMA = cast(Distribution, _Default("gamma"))


class LPSFrailty(Model):
    """The model of ``lpsfrail``, checked against its data but not yet fitted.

    It serves the two steps of statsmodels: ``LPSFrailty.from_formula(formula, data).fit()``.

    See Also
    --------
    lpsfrail : The same fit in one call.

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
        data: Data,
        *,
        subset: Column | None = None,
        missing: Missing = "drop",
        weights: Column | None = None,
        subject: Column | None = None,
        sampling_weights: Column | None = None,
        cov_type: CovarianceType = "model",
        correlation: Correlation | None = None,
        prior: PriorOption = None,
        distribution: Distribution | PVF = _DEFAULT_GAMMA,
        left_truncated: bool = False,
        resolution: Resolution = "auto",
        n_splines: int = 30,
        penalty_order: int = 2,
        smoothing: float | None = None,
        method: FittingMethod = "adaptive",
        progress: Progress = "auto",
    ) -> LPSFrailty:
        """Build a frailty model from a formula and data, and check it without fitting.

        The arguments are those of ``lpsfrail``, which describes each in full.

        Parameters
        ----------
        formula : str
            The model, such as ``"Surv(time, status) ~ treat + frailty(id)"``.
        data : DataFrame or dict
            A pandas, polars or pyarrow table, or a dict of columns.
        subset : str or array_like of bool, optional
            The rows to use, as a query or a mask.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that have missing values.
        weights, subject, sampling_weights : str or array_like, optional
            The frequency weights, the ID of each row's person, and the sampling weights.
        cov_type : {"model", "robust"}, default "model"
            Model-based or sandwich standard errors.
        correlation : dict, optional
            The known correlation matrix of a random term's effects.
        prior : dict or "weak", optional
            Normal priors on the log hazard ratios.
        distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF
            The distribution of the frailty; by default the gamma.
        left_truncated : bool, default False
            Whether to condition each cluster's frailty on its members' survival to entry.
        resolution : float, timedelta or "auto", default "auto"
            The unit to which the times were recorded.
        n_splines, penalty_order : int, default 30 and 2
            The number of B-splines in the baseline, and the order of their penalty.
        smoothing : float, optional
            A fixed smoothing parameter for the baseline.
        method : {"adaptive", "paper"}, default "adaptive"
            ``"paper"`` replicates the published method.
        progress : {"auto", True, False}, default "auto"
            Whether to show a progress bar.

        Returns
        -------
        LPSFrailty
            The model, whose ``fit()`` gives the results.
        """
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
            allows_changing_frailty=True,
        )
        if design.distribution not in (None, family.name):
            if distribution is not _DEFAULT_GAMMA and design.frailty_changes:
                raise FormulaError(
                    f"A frailty that changes with time is lognormal, not {family.label}. Leave "
                    "distribution= out."
                )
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

    def fit(self, **unknown: NoReturn) -> LPSFrailtyResults:
        """Fit the model by Laplacian-P-splines.

        Parameters
        ----------
        **unknown
            None are accepted: give every option to ``from_formula``.

        Returns
        -------
        LPSFrailtyResults
            The fitted model, as ``lpsfrail`` returns it.
        """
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
    data: Data,
    *,
    subset: Column | None = None,
    missing: Missing = "drop",
    weights: Column | None = None,
    subject: Column | None = None,
    sampling_weights: Column | None = None,
    cov_type: CovarianceType = "model",
    correlation: Correlation | None = None,
    prior: PriorOption = None,
    distribution: Distribution | PVF = _DEFAULT_GAMMA,
    left_truncated: bool = False,
    resolution: Resolution = "auto",
    n_splines: int = 30,
    penalty_order: int = 2,
    smoothing: float | None = None,
    method: FittingMethod = "adaptive",
    progress: Progress = "auto",
    **others: NoReturn,
) -> LPSFrailtyResults:
    """Fit a proportional hazards model with frailties and a smooth baseline hazard.

    A frailty is a random factor that multiplies the hazard of everyone in a cluster, such as a
    centre, a family, or one patient with repeated events. The log baseline hazard is a penalised
    spline, and the posterior is found by Laplace's approximation (Laplacian-P-splines).

    Parameters
    ----------
    formula : str
        The model, written as for ``coxph`` in R: ``"Surv(time, status) ~ treat + frailty(id)"``.
        The Notes list its terms. A formula is code: never take one from an untrusted source.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of columns. It is never changed.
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
        Positive weights, such as inverse probabilities. Their scale does not matter, and they
        imply robust standard errors. With a frailty they must be constant within each cluster.
    cov_type : {"model", "robust"}, default "model"
        ``"robust"`` gives sandwich standard errors, which take as independent the clusters (of the
        top level), or else the subjects or rows. ``cluster(id)`` in the formula implies it.
    correlation : dict, optional
        ``{"id": matrix}`` gives the known correlation between the effects of the term
        ``(1 | id)``, as a labelled data frame or from ``relationship_matrix``.
    prior : dict or "weak", optional
        Normal priors on the log hazard ratios, which by default have flat priors.
        ``{"treat": (0, 0.35)}`` gives a mean and a standard deviation to a coefficient, or to each
        coefficient of a term. ``"weak"`` gives every coefficient a mean of 0 and a standard
        deviation of 2.5, for a 0/1 column or for two standard deviations of any other.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF
        The distribution of the frailty; by default the gamma.
    left_truncated : bool, default False
        Whether a cluster is in the data only because its members survived to their entry times,
        so that its frailty is conditioned on that. It needs ``Surv(start, stop, event)``, whose
        rows are at risk only after their start in either case.
    resolution : float, timedelta or "auto", default "auto"
        The unit to which the times were recorded, such as 1 for whole days, or 0 for exact times.
        An event recorded at t is taken to have happened within one unit before t. ``"auto"``
        finds the unit from the data, and the summary states it.
    n_splines : int, default 30
        The number of cubic B-splines in a log baseline hazard, from 4 to 200.
    penalty_order : int, default 2
        The order of the differences between spline coefficients that are penalised, from 1 to 4.
    smoothing : float, optional
        Fix the baseline's smoothing parameter, lambda, instead of estimating it. Larger values
        give a smoother baseline. No steps are then added where it fails to follow the events.
    method : {"adaptive", "paper"}, default "adaptive"
        ``"paper"`` follows the equations of [1]_ exactly, to replicate its results. The default
        adapts the spline to the event times and allows for the uncertainty of the variance.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. ``"auto"`` shows one after 2 seconds, in a terminal or a
        notebook.
    **others
        None are accepted. An argument of R's ``coxph`` raises an error that says what to write.

    Returns
    -------
    LPSFrailtyResults
        The fitted model. Start with its ``summary()``, ``hazard_ratios()`` and ``predict()``.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or asks for a model that cannot be fitted.
    DataError
        If the data cannot be used as they are.

    See Also
    --------
    coxfrail : The Cox model with a gamma frailty, whose baseline is a step function.
    jointfrail : Recurrent events together with death.
    msfrail : Competing risks and multi-state models.

    Notes
    -----
    The response is ``Surv(time, event)``, ``Surv(start, stop, event)``, or for interval censoring
    ``Surv(lower, upper, type="interval2")``. Besides covariates, the formula may have:

    - ``frailty(id)``, a frailty shared by the rows with one value of ``id``;
    - ``(1 | centre/id)`` and ``(1 + treat | centre)``, for several levels and random slopes;
    - ``tvc(frailty(id))``, a lognormal frailty that changes with time;
    - ``cluster(id)``, for robust standard errors without a frailty;
    - ``strata(g)``, for a baseline in each group, and ``offset(x)``;
    - ``pspline(x)``, a smooth effect, and ``tvc(x)``, an effect that changes with time.

    References
    ----------
    .. [1] Lewczuk, Gressani, Abrams and Faes. Laplacian-P-splines for shared Gamma frailty models
       applied to clustered right-censored time-to-event data.
    .. [2] Eilers PHC, Marx BD (1996). Flexible smoothing with B-splines and penalties. Statistical
       Science 11, 89-121.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.hazard_ratios().round(2)
                         hazard_ratio  lower  upper  pvalue
    treat[T.interferon]          0.32   0.15   0.65    0.00
    sex[T.female]                0.79   0.32   1.97    0.61
    """
    refuse_options("lpsfrail", others)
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
