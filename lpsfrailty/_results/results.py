"""The one class that holds every question, of which the public results classes are subclasses."""

from __future__ import annotations

import os
from typing import TypeVar

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._io import archive
from lpsfrailty._presentation.summary import summarise
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.availability import ResultsType, available
from lpsfrailty._results.centre_methods import CentreMethods
from lpsfrailty._results.check_methods import CheckMethods
from lpsfrailty._results.coefficient_methods import CoefficientMethods
from lpsfrailty._results.draw_methods import DrawMethods
from lpsfrailty._results.forecast_methods import ForecastMethods
from lpsfrailty._results.frailty_methods import FrailtyMethods
from lpsfrailty._results.model import Model
from lpsfrailty._results.plot_methods import PlotMethods
from lpsfrailty._results.population_methods import PopulationMethods
from lpsfrailty._results.prediction_methods import PredictionMethods
from lpsfrailty._results.wald_methods import WaldMethods

ResultsT = TypeVar("ResultsT", bound="Results")


def _n_clusters(design: Design) -> int:
    return design.rows.n_counted_clusters or (design.sandwich.n_clusters if design.sandwich else 0)


class Results(
    DrawMethods,
    CoefficientMethods,
    WaldMethods,
    FrailtyMethods,
    PredictionMethods,
    ForecastMethods,
    PopulationMethods,
    CentreMethods,
    CheckMethods,
    PlotMethods,
    metaclass=ResultsType,
):
    """The results of any model. Each method hands its question to one function."""

    def __init__(self, analysis: Analysis, model: Model | None = None) -> None:
        self._analysis = analysis
        self._model = model or Model(analysis.design)

    @property
    def _fit(self) -> Fit:
        return self._analysis.fit

    def __repr__(self) -> str:
        return f"<{self._description()}; print .summary() for the report>"

    def _description(self) -> str:
        return f"{type(self).__name__}: {'; '.join(self._analysis.formulas)}"

    def __dir__(self) -> list[str]:
        return available(type(self), super().__dir__())

    @property
    def model(self) -> Model:
        """The model's formula and design matrix, in ``formula``, ``exog`` and ``exog_names``."""
        return self._model

    def fit(self: ResultsT) -> ResultsT:
        """Return these results unchanged, for code that calls ``fit()`` as in statsmodels.

        Returns
        -------
        results
            This same object, which is already fitted.
        """
        return self

    @property
    def nobs(self) -> int:
        """The number of rows used in the fit, each counted by its frequency weight."""
        return self._analysis.count(lambda each: each.counted_design.observed_weight.sum())

    @property
    def n_events(self) -> int:
        """The number of events in the rows used, each counted by its frequency weight."""
        return self._analysis.count(lambda each: each.design.rows.n_events)

    @property
    def n_clusters(self) -> int:
        """The number of clusters of the frailty.

        Without a frailty it is the number of groups of ``cluster()``, or else 0.
        """
        return self._analysis.count(lambda each: _n_clusters(each.counted_design))

    @property
    def n_dropped(self) -> int:
        """The number of rows that were left out of the fit because of missing values."""
        return self._analysis.counted_design.counts.missing

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If it did not, its estimates should not be reported."""
        return self._fit.converged and self._fit.frailty.is_settled

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, with the frailties integrated out.

        For a Cox fit it is a partial likelihood, which cannot be compared with that of
        ``lpsfrail``. Under ``prior=`` it does not include the prior's density.
        """
        self._fit.require_unweighted("The log-likelihood, and so AIC and BIC,")
        return float(self._fit.log_likelihood)

    @property
    def df_model(self) -> float:
        """The effective number of parameters, which ``aic`` and ``bic`` use.

        The smooth baseline and each smooth term count by their effective degrees of freedom. A
        coefficient with a prior counts as 1 minus its posterior variance over its prior variance.
        """
        return float(self._fit.n_parameters)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 * llf + 2 * df_model``. Lower is better."""
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 * llf + log(events) * df_model``.

        The sample size is the number of events, as in R's survival package. For a model with
        several hazards, it is the events of all of them.
        """
        events = sum(submodel.design.rows.n_events for submodel in self._fit.submodels)
        return float(np.log(events) * self.df_model - 2 * self.llf)

    @property
    def smoothing(self) -> float:
        """The smoothing parameter, lambda, of the baseline hazard. Larger is smoother.

        With strata it is that of the curve that they have in common.
        """
        return self._analysis.spline_submodel.smoothing

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the baseline hazard, summed over any strata."""
        submodel = self._analysis.spline_submodel
        return float(submodel.edf[: submodel.design.rows.n_strata].sum())

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return a printable report of the data, the hazard ratios, the frailty and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        digits : int, optional
            The number of decimals of the estimates. By default there are three, and more where a
            number would have fewer than three significant digits.

        Returns
        -------
        Summary
            It prints as text and displays as HTML in a notebook. Its ``as_text``, ``as_html``,
            ``as_latex``, ``as_markdown`` and ``as_csv`` return it as a string.

        See Also
        --------
        hazard_ratios : The hazard ratios as a data frame.
        lpsfrailty.hazard_ratio_table : A table for a manuscript.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> report = fit.summary(digits=2)
        >>> report.as_text().splitlines()[0]
        'Shared gamma frailty model, by Laplacian-P-splines'
        """
        with self._fit.threads():
            return summarise(self._analysis, alpha, digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the fit, or all the fits of a pool, to a file that ``lpsfrailty.load`` opens.

        The file contains the rows and columns of the data that the fit used, so protect it as you
        do the data. Later versions of the package can open it.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.

        See Also
        --------
        lpsfrailty.load : Open a saved fit.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.save("cgd.fit")
        """
        archive.save(self._analysis.fits, path)
