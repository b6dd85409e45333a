"""The public classes of the results of one fit."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from lpsfrailty._fit.frailty import LikelihoodRatioTest
from lpsfrailty._frailty.powers.model import POWER_NAME
from lpsfrailty._inference import frailty
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.cox_comparison import fit_comparator
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._results import unavailable
from lpsfrailty._results.comparison import CoxComparison
from lpsfrailty._results.results import Results

PartT = TypeVar("PartT", bound=Results)


class LPSFrailtyResults(Results, unavailable=unavailable.LPS):
    """A fitted frailty model with a smooth baseline hazard, as ``lpsfrail`` returns it.

    Tables are pandas objects, and changing one does not change the fit. Plots take ``ax=``, and
    neither show the figure nor change matplotlib's style.

    See Also
    --------
    summary : The report on the whole model.
    hazard_ratios : Hazard ratios with their limits.
    frailty_summary : The frailty variance and other measures of dependence.
    predict : Survival and other curves for given covariates.
    standardize : Adjusted survival curves and their differences.
    test_ph : A test of proportional hazards.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> fit.nobs, fit.n_events, fit.n_clusters
    (203, 76, 128)
    """

    def compare_cox(
        self, ties: Literal["efron", "breslow"] = "efron", *, alpha: float = 0.05
    ) -> CoxComparison:
        """Fit the Cox model with a gamma frailty to the same data, and compare it with this fit.

        The Cox model assumes nothing about the baseline's shape, so close agreement shows that the
        estimates do not depend on the smoothing of the baseline.

        Parameters
        ----------
        ties : {"efron", "breslow"}, default "efron"
            The Cox model's approximation for tied event times.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.

        Returns
        -------
        CoxComparison
            It prints as a table. Its ``table`` has the numbers, ``cox`` is the Cox fit, and
            ``plot()`` draws both baselines.

        See Also
        --------
        lpsfrailty.coxfrail : Fit the Cox model alone.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.compare_cox().cox.params.round(2).tolist()
        [-1.14]
        """
        normal_quantile(alpha)  # refuses a bad alpha before the fitting
        cox = CoxFrailtyResults(fit_comparator(self._analysis, ties))
        return CoxComparison(self._analysis, cox, alpha)


class CoxFrailtyResults(Results, unavailable=unavailable.COX):
    """A fitted Cox model, with or without a gamma frailty, as ``coxfrail`` returns it.

    It has the methods of ``LPSFrailtyResults`` that do not need a smooth baseline.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> round(fit.frailty_variance, 2)
    1.36
    """


class JointPart(Results, unavailable=unavailable.JOINT_PART):
    """The results for one hazard of a joint model: its ``recurrent`` or its ``terminal``.

    It has that hazard's coefficients, tests, contrasts, baseline and residuals, with standard
    errors from the joint fit. ``llf``, ``aic``, ``bic``, ``summary``, ``frailty_summary``,
    ``frailties`` and ``save`` are those of the whole model.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (JointFrailtyResults(self._analysis.whole), self._analysis.submodel.name)


class JointMembers(Generic[PartT]):
    """What the results of a joint model add, whether of one fit or pooled."""

    _analysis: Analysis
    _part_class: type[PartT]

    @cached_property
    def recurrent(self) -> PartT:
        """The results for the recurrences: their coefficients, tests, contrasts and baseline."""
        return self._part_class(self._analysis.parts[0])

    @cached_property
    def terminal(self) -> PartT:
        """The results for death: its coefficients, tests, contrasts and baseline."""
        return self._part_class(self._analysis.parts[1])

    @property
    def power(self) -> float:
        """The power that links death to the frailty of the recurrences.

        A subject's frailty U multiplies their hazard of a recurrence, and ``U ** power`` their
        hazard of death, so 0 means no link. ``frailty_summary()`` has its limits. For pooled fits
        it is the mean of their powers.
        """
        powers = [fit.frailty.parameters[POWER_NAME].value for fit in self._analysis.fits]
        return float(np.mean(powers))


class JointFrailtyResults(JointMembers[JointPart], Results, unavailable=unavailable.JOINT):
    """A fitted joint model of recurrent events and death, as ``jointfrail`` returns it.

    The model has two parts, ``recurrent`` and ``terminal``, one for each hazard. Tables of
    coefficients are indexed by part and term. Methods about one hazard, such as ``contrast`` and
    ``baseline``, are called on its part. The clusters are the subjects. ``frailty_variance`` is the
    variance of the frailty that multiplies the hazard of a recurrence, and whose mean is 1.

    Examples
    --------
    >>> from lpsfrailty import datasets, jointfrail
    >>> formula = "Surv(start, stop, recurrence) ~ treatment + frailty(id)"
    >>> fit = jointfrail(formula, datasets.load_bladder(), terminal="death ~ treatment")
    >>> fit.recurrent.n_events, fit.terminal.n_events
    (189, 28)
    """

    _part_class = JointPart

    def test_power(self) -> LikelihoodRatioTest:
        """Test that death is unrelated to the frailty (a power of 0), by the likelihood ratio.

        Returns
        -------
        LikelihoodRatioTest
            A named tuple of ``statistic`` and ``pvalue``.

        See Also
        --------
        frailty_summary : The power with its limits.
        """
        return frailty.test_power(self._fit)
