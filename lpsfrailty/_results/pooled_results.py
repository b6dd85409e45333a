"""``pool``, and the classes of its results."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from typing import Any, overload

import pandas as pd

from lpsfrailty._errors import warn
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.pooled_analysis import PooledAnalysis, check_poolable
from lpsfrailty._results import unavailable
from lpsfrailty._results.by_model import results_of
from lpsfrailty._results.fitted_results import JointFrailtyResults, JointMembers
from lpsfrailty._results.results import Results
from lpsfrailty._results.state_results import MultiStateResults, StateMembers


class PooledResults(Results, unavailable=unavailable.POOLED):
    """Fits to multiply imputed data, joined by Rubin's rules, as ``pool`` returns them.

    They have the methods of the fits themselves, except those that describe one fit, such as
    ``llf``, ``residuals`` and ``frailties``. Curves are pooled point by point, on the scale on
    which their limits are made. If ``nobs``, ``n_events`` or ``n_clusters`` differs between the
    fits, it is their rounded mean.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return pool, ([results_of(fit) for fit in self._analysis.fits],)

    def _description(self) -> str:
        return f"PooledResults: {self._analysis.design.source.formula}"

    @property
    def n_imputations(self) -> int:
        """The number of imputed data sets whose fits were pooled."""
        return len(self._analysis.fits)

    @property
    def fmi(self) -> pd.Series[float]:
        """The fraction of missing information of each coefficient, indexed like ``params``.

        It is about the share of the coefficient's variance that is due to the missing data.
        """
        return self._series(lambda part: part.coefficients.missing_information)


class PooledCoxResults(PooledResults, unavailable=unavailable.POOLED_COX):
    """Cox fits to multiply imputed data, joined by Rubin's rules."""


class PooledFineGrayResults(PooledCoxResults, unavailable=unavailable.POOLED_FINE_GRAY):
    """Fine-Gray fits to multiply imputed data, joined by Rubin's rules."""


class PooledPart(PooledResults, unavailable=unavailable.POOLED_PART):
    """One part of pooled joint fits. Its summary and its frailty are those of the whole model."""

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (PooledJointResults(self._analysis.whole), self._analysis.submodel.name)


class PooledJointResults(
    JointMembers[PooledPart], PooledResults, unavailable=unavailable.POOLED_JOINT
):
    """Joint fits to multiply imputed data, joined by Rubin's rules."""

    _part_class = PooledPart

    def _description(self) -> str:
        return f"PooledJointResults of {self.n_imputations} fits"


class PooledTransition(PooledResults, unavailable=unavailable.POOLED_TRANSITION):
    """One transition of pooled multi-state fits. Its summary is that of the whole model."""

    def __reduce__(self) -> tuple[Any, ...]:
        whole = PooledStateResults(self._analysis.whole)
        return operator.getitem, (whole, self._analysis.submodel.name)


class PooledStateResults(  # type: ignore[misc]
    StateMembers[PooledTransition], PooledResults, unavailable=unavailable.POOLED_STATES
):
    """Competing risks or multi-state fits to multiply imputed data, joined by Rubin's rules."""

    _part_class = PooledTransition

    def _description(self) -> str:
        return f"PooledStateResults of {self.n_imputations} fits"


def pooled_results_of(pooled: PooledAnalysis) -> PooledResults:
    """Return a pool in the results class for its kind of fits."""
    if pooled.fit.transitions:
        return PooledStateResults(pooled) if pooled.position is None else PooledTransition(pooled)
    if pooled.design.subdistribution:
        return PooledFineGrayResults(pooled)
    if pooled.position is not None:
        return PooledPart(pooled)
    if len(pooled.parts) > 1:
        return PooledJointResults(pooled)
    return PooledResults(pooled) if pooled.fit.has_smooth_baseline else PooledCoxResults(pooled)


def _read_analyses(fits: Any) -> list[Analysis]:
    """Refuse anything but two or more single fits, or the same part of each of them."""
    given = list(fits) if isinstance(fits, Iterable) else [fits]
    analyses = [results._analysis for results in given if isinstance(results, Results)]
    shapes = {
        (each.fit.has_terminal_event, each.fit.transitions is None, each.position)
        for each in analyses
    }
    pooled_already = any(analysis.is_pooled for analysis in analyses)
    if len(analyses) < max(len(given), 2) or len(shapes) > 1 or pooled_already:
        raise ValueError(
            "pool() takes a list of two or more results of one of lpsfrail(), coxfrail(), "
            "jointfrail() and msfrail(), one for each imputed data set."
        )
    return analyses


@overload
def pool(fits: Iterable[JointFrailtyResults]) -> PooledJointResults: ...
@overload
def pool(fits: Iterable[MultiStateResults]) -> PooledStateResults: ...
@overload
def pool(fits: Iterable[Results]) -> PooledResults: ...
def pool(fits: Iterable[Results]) -> PooledResults:
    """Pool the fits of one model to multiply imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of results
        Two or more results of the same fitting function, formula and options, one for each imputed
        data set.

    Returns
    -------
    PooledResults
        It has the fits' coefficients, tests, variances, predictions, plots, ``summary`` and
        ``save``, and the fractions of missing information in ``fmi``. Pooled joint fits also have
        ``recurrent``, ``terminal`` and ``power``, and pooled multi-state fits have each transition.

    See Also
    --------
    hazard_ratio_table : A manuscript's table, which takes pooled results too.

    References
    ----------
    .. [1] Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.
    .. [2] Barnard J, Rubin DB (1999). Small-sample degrees of freedom with multiple imputation.
       Biometrika 86, 948-955.

    Examples
    --------
    Three crude fillings stand in here for proper imputations.

    >>> from lpsfrailty import coxfrail, datasets, pool
    >>> lung = datasets.load_lung()
    >>> filled = [lung.fillna({"wt.loss": value}) for value in (0, 10, 20)]
    >>> pooled = pool(coxfrail("Surv(time, status) ~ sex + wt.loss", data) for data in filled)
    >>> pooled.hazard_ratios().round(2)
             hazard_ratio  lower  upper  pvalue   fmi
    sex              0.59   0.42   0.82    0.00  0.01
    wt.loss          1.00   0.99   1.01    0.92  0.28
    """
    analyses = _read_analyses(fits)
    pooled = PooledAnalysis([analysis.fit for analysis in analyses], analyses[0].position)
    check_poolable(pooled.fits)
    for doubt in pooled.doubts():
        warn(doubt)
    return pooled_results_of(pooled)


# Pickles name the function that opens them, so they must see only its public address.
pool.__module__ = "lpsfrailty"
