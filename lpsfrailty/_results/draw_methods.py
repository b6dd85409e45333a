"""The results' methods for draws from the approximate posterior."""

from __future__ import annotations

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.draws import curve_draws, parameter_draws
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._results.argument_types import CurveKind, FrailtyChoice, NewData, Seed, Times
from lpsfrailty._results.coefficient_methods import CoefficientMethods


class DrawMethods(CoefficientMethods):
    """Draws of the parameters and of curves, from which users can work out any other quantity."""

    _analysis: Analysis

    def draws(self, n: int = 4000, *, seed: Seed) -> pd.DataFrame:
        """Draw the coefficients and the frailty variances from their approximate posterior.

        Use the draws for the probability of a benefit, or for the limits of any function of the
        parameters. They are independent, so they need no check of convergence.

        Parameters
        ----------
        n : int, default 4000
            The number of draws.
        seed : int or numpy.random.Generator
            The seed of the random numbers, which must be given. The same ``seed`` and ``n`` give
            matching draws in ``draws`` and ``predict_draws``.

        Returns
        -------
        pandas.DataFrame
            A row for each draw. The columns are the log hazard ratios of ``params``, then the
            variances and correlations of ``variance_components``, and then a joint model's power. A
            positive stable frailty has no variance, and gives Kendall's tau in its place.

        See Also
        --------
        predict_draws : Draws of survival and other curves.

        Notes
        -----
        The quantiles of a coefficient's draws match its limits in ``conf_int``. A variance is drawn
        from its profile likelihood times Jeffreys' prior, so its draws are never 0, though its
        estimate may be.

        The draws of pooled fits allow for the number of imputations. Those of a Cox fit, or of one
        with robust standard errors, are from the approximate sampling distribution that gives its
        limits.

        Examples
        --------
        The probability that treatment at least halves the hazard:

        >>> import numpy as np
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> draws = fit.draws(seed=1)
        >>> list(draws.columns)
        ['treat[T.interferon]', 'sex[T.female]', 'id']
        >>> halved = draws["treat[T.interferon]"] < np.log(0.5)
        >>> print(f"{halved.mean():.1f}")
        0.9
        """
        return parameter_draws(self._analysis, n, seed, self.params.index)

    def predict_draws(
        self,
        newdata: NewData | None,
        times: Times,
        n: int = 1000,
        *,
        seed: Seed,
        kind: CurveKind = "survival",
        frailty: FrailtyChoice = "marginal",
        extrapolate: bool = False,
        start: Times | None = None,
    ) -> Array:
        """Draw survival or other curves from their approximate posterior.

        Within a draw, all the rows and times share the same parameters. So a difference, ratio or
        average that you compute for each draw has the right uncertainty. The quantiles of the draws
        at one time match the limits of ``predict``.

        Parameters
        ----------
        newdata : DataFrame, dict or None
            The covariates, with one row for each curve. None means the rows used in the fit. A row
            with a missing value gets NaN.
        times : float or array_like
            The times at which to evaluate the curves, in any order.
        n : int, default 1000
            The number of draws.
        seed : int or numpy.random.Generator
            The seed of the random numbers, which must be given. The same ``seed`` and ``n`` give
            matching draws in ``draws`` and ``predict_draws``.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The curve, by default ``"survival"``. ``"risk"`` is 1 - survival, and
            ``"expected_events"`` is the mean number of recurrent events. A Cox fit has no
            ``"hazard"``.
        frailty : {"marginal", "conditional", "cluster"}, default "marginal"
            ``"marginal"`` averages over the frailty, and ``"conditional"`` sets it to 1.
            ``"cluster"`` also draws the frailty of the row's own cluster; a cluster that was not in
            the fit gets the marginal curve. Cox and joint fits have no draws for ``"cluster"``.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        start : float, array_like or str, optional
            Condition on being event-free at this time. Give one time, one for each row, or the name
            of a column of ``newdata``. By default it is the earliest entry time in the stratum.

        Returns
        -------
        numpy.ndarray
            An array of draws by rows by times, with the times in the order given.

        See Also
        --------
        draws : Draws of the coefficients and the variances.

        Examples
        --------
        The relative risk by day 300, with its 95% limits:

        >>> import numpy as np
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> risk = fit.predict_draws(arms, [300], seed=1, kind="risk")
        >>> risk.shape
        (1000, 2, 1)
        >>> np.quantile(risk[:, 1, 0] / risk[:, 0, 0], [0.5, 0.025, 0.975]).round(1)
        array([0.5, 0.3, 0.8])
        """
        options = PredictionOptions(kind, frailty, extrapolate=extrapolate)
        return curve_draws(self._analysis, newdata, times, n, seed, start, options)
