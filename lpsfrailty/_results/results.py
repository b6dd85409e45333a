"""The one class that holds every question, of which the public results classes are subclasses."""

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
        """The model, which has ``formula``, ``exog_names`` and ``endog_names``."""
        return self._model

    def fit(self: ResultsT) -> ResultsT:
        """Return these results, which are already fitted."""
        return self

    @property
    def nobs(self) -> int:
        """The number of rows used, counting weights."""
        return self._analysis.count(lambda each: each.counted_design.rows.weight.sum())

    @property
    def n_events(self) -> int:
        """The number of events, counting weights."""
        return self._analysis.count(lambda each: each.design.rows.n_events)

    @property
    def n_clusters(self) -> int:
        """The number of clusters; without a frailty, those of ``cluster()``, or else 0."""
        return self._analysis.count(lambda each: _n_clusters(each.counted_design))

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._analysis.counted_design.counts.missing

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached the maximum."""
        return self._fit.converged

    @property
    def llf(self) -> float:
        """The log-likelihood with the frailties integrated out; a Cox model's is partial.

        Under ``prior=`` it is that at the posterior mode, without the prior's own density.
        """
        self._fit.require_unweighted("The log-likelihood, and so AIC and BIC,")
        return float(self._fit.log_likelihood)

    @property
    def df_model(self) -> float:
        """The number of parameters, in which each smooth counts by its effective number.

        So does a coefficient with a prior: 1 less its posterior variance over its prior variance.
        """
        return float(self._fit.n_parameters)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 llf + 2 df_model``."""
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 llf + log(events) df_model``.

        It counts events, as R's survival does; for a joint fit, recurrences and deaths.
        """
        events = sum(submodel.design.rows.n_events for submodel in self._fit.submodels)
        return float(np.log(events) * self.df_model - 2 * self.llf)

    @property
    def smoothing(self) -> float:
        """The baseline's smoothing parameter, lambda; with strata, that of their common curve."""
        return self._analysis.spline_submodel.smoothing

    @property
    def edf(self) -> float:
        """The baseline's effective degrees of freedom, summed over any strata."""
        submodel = self._analysis.spline_submodel
        return float(submodel.edf[: submodel.design.rows.n_strata].sum())

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report on the whole model.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        digits : int, optional
            The decimals of the estimates. By default there are three, and more where a number
            would have fewer than three significant digits.

        Returns
        -------
        Summary
            It prints as text, and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        with self._fit.threads():
            return summarise(self._analysis, alpha, digits)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, or all the fits of a pool, to a file that ``lpsfrailty.load`` opens.

        Parameters
        ----------
        path : str or path
            The file. It will hold the rows and columns of the data that the fit used.
        """
        archive.save(self._analysis.fits, path)
