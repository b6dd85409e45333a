"""The results of ``coxfrail``."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._prediction import cox
from lpsfrailty._prediction.breslow import breslow_baseline
from lpsfrailty._prediction.curves import read_times
from lpsfrailty._results.validation import Validation

_SMOOTH_ONLY = (
    "compare_cox edf effect forecast marginal_hazard_ratio median_hazard_ratio plot_baseline "
    "plot_diagnostics plot_expected_events plot_survival predict_quantile random_effects "
    "residuals rmst smooth_terms smoothing standardize test_ph variance_components"
)
_INSTEAD = "Pass the same formula and data to lpsfrail(), whose results have it."


class CoxFrailtyResults(Validation[CoxFit]):
    """A fitted gamma-frailty Cox model, as ``coxfrail`` returns it.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> round(fit.frailty_variance, 2)
    1.36
    """

    if not TYPE_CHECKING:  # so that a misspelt attribute is still a type error

        def __getattr__(self, name: str) -> Any:
            if name in _SMOOTH_ONLY.split():
                raise AttributeError(f"coxfrail()'s results have no {name}. {_INSTEAD}")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def predict(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        frailty: str = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: None = None,
    ) -> pd.DataFrame:
        """Return each row's step curve, with pointwise intervals.

        Without a frailty these are R's ``survfit(fit, newdata, conf.type = "log-log")``. With
        one, the limits take its variance as known. Those of a robust fit are robust in the
        baseline as well as the coefficients.

        Parameters
        ----------
        newdata, times, alpha
            As for the ``predict`` of ``lpsfrail``'s results.
        kind : {"survival", "risk", "cumulative_hazard"}
            The scale.
        frailty : {"marginal", "conditional"}
            The population's curve, or that at U = 1.
        extrapolate : bool
            Allow times past the follow-up, where the last step is carried forward.
        start : None
            Curves from a later time need ``lpsfrail``.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, time, estimate, lower, upper``, by row and then time.
        """
        lacking = {
            f"kind={kind!r}": kind in ("hazard", "expected_events"),
            "frailty='cluster'": frailty == "cluster",
            "start=": start is not None,
        }
        for option in filter(lacking.get, lacking):
            raise FormulaError(f"coxfrail()'s results have no predict({option}). {_INSTEAD}")
        return cox.predict(self._fit, newdata, times, kind, frailty, alpha, extrapolate)

    def baseline(self, times: Any = None, kind: str = "survival") -> pd.DataFrame:
        """Return the Breslow step estimate at covariates 0 and U = 1.

        Under Efron's rule for ties, its steps are adjusted to match, as in R.

        Parameters
        ----------
        times : array_like, optional
            By default, the event times.
        kind : {"survival", "cumulative_hazard"}
            The scale.

        Returns
        -------
        pandas.DataFrame
            Columns ``time, estimate``, and ``stratum`` if there are strata.
        """
        return breslow_baseline(self._fit, None if times is None else read_times(times), kind)
