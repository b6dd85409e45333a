"""The results' methods for draws from the approximate posterior."""

from typing import Any

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.draws import curve_draws, parameter_draws
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._results.coefficient_methods import CoefficientMethods
from lpsfrailty._results.prediction_methods import CurveKind, FrailtyChoice


class DrawMethods(CoefficientMethods):
    """Draws of the parameters and of curves, from which users can work out any other quantity."""

    _analysis: Analysis

    def draws(self, n: int = 4000, *, seed: Any) -> pd.DataFrame:
        """Draw the coefficients and the variances from their approximate posterior.

        The draws are independent, so they need no check of convergence. The quantiles of a
        coefficient's draws match its limits in ``conf_int``. A variance is drawn from its profile
        likelihood times Jeffreys' prior, so its draws are never 0, though its estimate may be.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or numpy.random.Generator
            The same seed and ``n`` give the same draws, here and in ``predict_draws``.

        Returns
        -------
        pandas.DataFrame
            A row for each draw. The columns are the coefficients, as in ``params``, and then the
            variances and correlations of ``variance_components``, and a joint model's power.
            A positive stable frailty has no variance, and gives Kendall's tau in its place.

        See Also
        --------
        predict_draws : Draws of survival and other curves.

        Notes
        -----
        A pool's draws allow for the number of imputations. Those of a Cox or a robust fit are from
        the approximate sampling distribution that gives its limits.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> draws = fit.draws(seed=1)
        >>> list(draws.columns)
        ['treat[T.interferon]', 'sex[T.female]', 'id']
        >>> halved = draws["treat[T.interferon]"] < -0.693
        >>> f"{halved.mean():.1f}"
        '0.9'
        """
        return parameter_draws(self._analysis, n, seed, self.params.index)

    def predict_draws(
        self,
        newdata: Any,
        times: Any,
        n: int = 1000,
        *,
        seed: Any,
        kind: CurveKind = "survival",
        frailty: FrailtyChoice = "marginal",
        extrapolate: bool = False,
        start: Any = None,
    ) -> Array:
        """Draw each row's curve from the approximate posterior.

        Within a draw, all the rows and times share the same parameters. So a difference, a ratio
        or an average that is worked out for each draw has the right uncertainty. The quantiles of
        the draws at one point match the limits of ``predict``.

        Parameters
        ----------
        newdata : table or None
            The covariates; None means the fitted rows. A row with a missing value gets NaN.
        times : array_like
            The times, in any order.
        n : int
            The number of draws.
        seed : int or numpy.random.Generator
            The same seed and ``n`` give the same draws, here and in ``draws``.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard", "hazard"}
            The curve, as for ``predict``.
        frailty : {"marginal", "conditional", "cluster"}
            The population's curve; that at a frailty of 1; or that of the row's cluster, whose
            frailty is drawn too. A cluster that the fit has not seen gets the population's curve.
            Cox and joint fits have no draws for ``"cluster"``.
        extrapolate : bool
            Allow times past the follow-up, as for ``predict``.
        start : float, array_like or str, optional
            Condition on survival to this time, as for ``predict``.

        Returns
        -------
        numpy.ndarray
            Draws by rows by times, with the times in the order given.

        See Also
        --------
        draws : Draws of the coefficients and the variances.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> arms = {"treat": ["placebo", "interferon"]}
        >>> fit.predict_draws(arms, [100, 200, 300], seed=1, kind="risk").shape
        (1000, 2, 3)
        """
        options = PredictionOptions(kind, frailty, extrapolate=extrapolate)
        return curve_draws(self._analysis, newdata, times, n, seed, start, options)
