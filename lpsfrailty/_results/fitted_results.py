"""The public classes of the results of one fit."""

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
    """A fitted model, as ``lpsfrail`` returns it.

    Tables are pandas objects, returned as copies. ``alpha=0.05`` means a 95% interval.
    Plots take ``ax=``, and neither show the figure nor change matplotlib's style.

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
        """Fit the gamma-frailty Cox model to the same rows and design, and set it beside this fit.

        Parameters
        ----------
        ties : {"efron", "breslow"}
            The Cox model's rule for tied event times.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        CoxComparison
            It prints as a table, and has ``table``, ``cox`` and ``plot``.
        """
        normal_quantile(alpha)  # refuses a bad alpha before the fitting
        cox = CoxFrailtyResults(fit_comparator(self._analysis, ties))
        return CoxComparison(self._analysis, cox, alpha)


class CoxFrailtyResults(Results, unavailable=unavailable.COX):
    """A fitted gamma-frailty Cox model, as ``coxfrail`` returns it.

    It has the methods of ``LPSFrailtyResults`` that do not need a smooth baseline.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> round(fit.frailty_variance, 2)
    1.36
    """


class JointPart(Results, unavailable=unavailable.JOINT_PART):
    """The coefficients and the baseline of the recurrences, or of death.

    Their uncertainty is that of the joint fit. ``llf``, ``aic``, ``bic``, ``summary``,
    ``frailty_summary``, ``frailties`` and ``save`` are those of the whole model.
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
        """The frailty U multiplies the hazard of a recurrence, and U ** power that of death.

        For pooled fits it is the mean of their powers.
        """
        powers = [fit.frailty.parameters[POWER_NAME].value for fit in self._analysis.fits]
        return float(np.mean(powers))


class JointFrailtyResults(JointMembers[JointPart], Results, unavailable=unavailable.JOINT):
    """A fitted model of recurrences and death, as ``jointfrail`` returns it.

    Tables of coefficients are indexed by part and term. Questions about one hazard, such as
    ``contrast`` and ``baseline``, go to ``recurrent`` or ``terminal``. The clusters are the
    subjects, and ``frailty_variance`` is that of the frailty of the recurrences, whose mean is 1.
    """

    _part_class = JointPart

    def test_power(self) -> LikelihoodRatioTest:
        """Test that death is unrelated to the frailty (a power of 0), by the likelihood ratio.

        Returns
        -------
        named tuple
            ``statistic`` and ``pvalue``.
        """
        return frailty.test_power(self._fit)
