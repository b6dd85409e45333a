"""The results of ``coxfrail``."""

from typing import Any

import pandas as pd

from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._prediction.breslow import breslow_baseline
from lpsfrailty._prediction.curves import read_times
from lpsfrailty._results.base import Results


class CoxFrailtyResults(Results[CoxFit]):
    """A fitted gamma-frailty Cox model, as ``coxfrail`` returns it.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets
    >>> fit = coxfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    >>> round(fit.frailty_variance, 2)
    1.36
    """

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
