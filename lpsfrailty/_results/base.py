"""What the results of both models offer."""

import os
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.small_sample import small_sample_correction
from lpsfrailty._inference import frailties, tables, wald
from lpsfrailty._inference.discrimination import harrell
from lpsfrailty._io import archive
from lpsfrailty._prediction.predict import linear_predictor
from lpsfrailty._presentation import summary
from lpsfrailty._results.model import Model
from lpsfrailty._results.reports import Reports

FitT = TypeVar("FitT", bound=Fit)
ResultsT = TypeVar("ResultsT", bound="Results[Any]")


class Results(Reports, Generic[FitT]):
    """The coefficients and the frailty of a fitted model.

    Attributes
    ----------
    model
        Has ``formula``, ``exog_names`` and ``endog_names``.
    """

    _fit: FitT

    def __init__(self, fit: FitT, model: Model | None = None) -> None:
        self._fit, self.model = fit, model or Model(fit.design)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.formula}; print .summary() for the report>"

    def fit(self: ResultsT) -> ResultsT:
        """Return these results, which are already fitted."""
        return self

    def _column(self, name: str) -> pd.Series:
        values = tables.coefficient_columns(self._fit, 0.05)[name]
        return pd.Series(values, self._fit.design.names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The regression coefficients: log hazard ratios, conditional on the frailty."""
        return pd.Series(self._fit.coefficients, self._fit.design.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors; ``lpsfrail``'s allow for a variance from few clusters."""
        return pd.Series(tables.standard_errors(self._fit), self._fit.design.names)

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
        """The degrees of freedom of each coefficient's interval and test.

        They are few for a cluster-level covariate among few clusters. They are infinite, which
        means the normal distribution, for ``coxfrail``, for ``method="paper"``, and with neither a
        frailty nor robust errors.
        """
        return self._column("df")

    @property
    def nobs(self) -> int:
        """The number of rows used, counting weights."""
        return round(self._fit.design.rows.weight.sum())

    @property
    def n_events(self) -> int:
        """The number of events, counting weights."""
        return self._fit.design.rows.n_events

    @property
    def n_clusters(self) -> int:
        """The number of clusters; without a frailty, those of ``cluster()``, or else 0."""
        sandwich = self._fit.sandwich
        return self._fit.design.rows.n_clusters or (sandwich.n_clusters if sandwich else 0)

    @property
    def n_dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._fit.design.counts.missing

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached the maximum."""
        return self._fit.converged

    @property
    def llf(self) -> float:
        """The log-likelihood with the frailties integrated out; a Cox model's is partial."""
        self._fit.require_unweighted("The log-likelihood, and so AIC and BIC,")
        return float(self._fit.log_likelihood)

    @property
    def df_model(self) -> float:
        """The count of coefficients and frailty parameter, plus every smooth's effective count."""
        return float(self._fit.n_parameters)

    @property
    def aic(self) -> float:
        """``-2 llf + 2 df_model``."""
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """``-2 llf + log(n_events) df_model``, counting events as R's survival does."""
        return float(np.log(self.n_events) * self.df_model - 2 * self.llf)

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty: 0 on the boundary, else infinite for the positive stable."""
        return float(self._fit.family.variance(self._fit.frailty_parameter))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' lower and upper limits, in columns 0 and 1."""
        return tables.coefficient_table(self._fit, alpha)[["lower", "upper"]].set_axis(
            [0, 1], axis=1
        )

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        names = self._fit.design.names
        return pd.DataFrame(
            small_sample_correction(self._fit).covariance.copy(), index=names, columns=names
        )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``hazard_ratio, lower, upper, pvalue`` for each coefficient.

        They compare two members of one cluster: they are conditional on the frailty.
        """
        return tables.hazard_ratios(self._fit, alpha)

    def frailty_summary(self, alpha: float = 0.05, interval: str | None = None) -> pd.DataFrame:
        """Return ``estimate, lower, upper`` for the variance, Kendall's tau and the own parameter.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        interval : {"profile", "wald"}, optional
            The profile-likelihood interval, which can reach 0, is the default. The Wald
            interval on the log scale is the paper's, and the default under ``method="paper"``.
            A robust fit has only a Wald interval, on a scale that can reach 0.
        """
        chosen = summary.default_interval(self._fit) if interval is None else interval
        return tables.frailty_summary(self._fit, alpha, chosen)

    def test_frailty(self) -> tables.FrailtyTest:
        """Return ``statistic`` and ``pvalue`` of the likelihood-ratio test against no frailty."""
        return tables.test_frailty(self._fit)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, nobs, n_events`` for each cluster.

        The estimate is the frailty's mean given the cluster's data, at the fitted parameters.
        For ``lpsfrail`` the limits also allow for the baseline, the coefficients and the
        variance. Those of ``coxfrail`` and ``method="paper"`` take all three as known.
        """
        return frailties.frailties(self._fit, alpha)

    def linear_predictor(self, newdata: Any = None) -> pd.Series:
        """Return each row's log hazard ratio against covariates 0, with its offset.

        It leaves out the frailty. A ``tvc`` term counts as its mean over the event times.
        """
        return linear_predictor(self._fit, newdata)

    def concordance(self, newdata: Any = None, *, frailty: str = "marginal") -> float:
        """Return Harrell's concordance of the linear predictor, within strata.

        Parameters
        ----------
        newdata : table, optional
            Rows with the response, which count once each; by default the fitted rows.
        frailty : {"marginal", "cluster"}
            ``"cluster"`` adds each seen cluster's log frailty, as R's ``coxph`` does. On the
            fitted rows that is optimistic, since the frailties come from the same events.
        """
        return harrell(self._fit, newdata, frailty)

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear constraints one by one, as in statsmodels: ``fit.t_test("age = 0")``.

        Each has its own degrees of freedom, in ``df_denom``; ``use_t=False`` ignores them.
        """
        return wald.t_test(self._fit, r_matrix, **options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear constraints jointly, as in statsmodels: ``fit.wald_test("a = b = c")``.

        ``statistic`` is on the chi-square scale. Over the number of constraints it is referred
        to F, with ``df_resid`` degrees of freedom in the denominator. ``use_f=True`` returns
        that F itself, and ``use_f=False`` the plain chi-square test.
        """
        return wald.wald_test(self._fit, r_matrix, **options)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term's coefficients jointly, as ``wald_test`` does; the table holds scalars."""
        return wald.wald_test_terms(self._fit, skip_single, extra_constraints, combine_terms)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for ``lpsfrailty.load``. The file holds the rows and columns used."""
        archive.save(self._fit, path)
