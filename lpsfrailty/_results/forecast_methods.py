"""The results' method that predicts a subject's future from their past."""

from __future__ import annotations

from functools import partial
from typing import Literal

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._prediction.forecast import forecast
from lpsfrailty._prediction.tables import long_table
from lpsfrailty._results.argument_types import (
    Column,
    NewData,
    Times,
)


class ForecastMethods:
    """Dynamic prediction."""

    _analysis: Analysis

    def forecast(
        self,
        history: NewData,
        times: Times,
        *,
        future: NewData | None = None,
        kind: Literal["survival", "risk", "expected_events", "cumulative_hazard"] = "survival",
        subject: Column | None = None,
        ahead: bool = False,
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Predict each subject's future from the end of their follow-up, given their past events.

        This is dynamic prediction. The frailty is estimated from the cluster's rows in ``history``
        alone, so the subject need not have been in the fit.

        Parameters
        ----------
        history : DataFrame or dict
            The follow-up so far, in rows like those of the fit and with the response. Each row
            counts once, whatever its weight. Gap times are taken in the order given, and their
            clock restarts if the last row ends in an event.
        times : float or array_like
            The times to predict for, on the model's time scale unless ``ahead=True``. Survival is 1
            up to the end of a subject's history.
        future : DataFrame or dict, optional
            Covariate values to come, as start-stop rows. If the response has no start and stop,
            name these columns ``start`` and ``stop``. Rows that name no subject apply to everyone.
            A column that is left out keeps its last value in the history, and the latest values
            carry on wherever no row applies.
        kind : {"survival", "risk", "expected_events", "cumulative_hazard"}, default "survival"
            ``"survival"`` is the probability of no further event, in any stratum in which the
            subject is at risk when the history ends. ``"risk"`` is 1 - survival,
            ``"cumulative_hazard"`` is -log survival, and ``"expected_events"`` is the mean number
            of further events.
        subject : str or array_like, optional
            The ID column of ``history``. By default it is the fit's ``subject``, or else the
            cluster, if each cluster in the fit is one person.
        ahead : bool, default False
            Count ``times`` from the end of each subject's history.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.

        Returns
        -------
        pandas.DataFrame
            Columns ``subject``, ``time``, ``estimate``, ``lower`` and ``upper``. The limits are for
            the subject's own curve, and include the uncertainty of their frailty. They are not
            limits for the number of events that will be observed.

        See Also
        --------
        predict : Curves for people whose past is not known.

        Notes
        -----
        For a joint fit the subjects must be alive, and ``"survival"`` and ``"risk"`` describe
        death. Its limits are for the average subject with that history.

        With several random terms, all their effects are estimated from ``history`` alone, so
        include the rows of a centre's other patients if they are to count. A subject's groups, and
        any covariate with a random slope, cannot change during the forecast.

        Examples
        --------
        The risk of another infection within 30 and 60 days, for a patient who has had five:

        >>> from lpsfrailty import datasets, lpsfrail
        >>> cgd = datasets.load_cgd()
        >>> fit = lpsfrail("Surv(start, stop, status) ~ treat + frailty(id)", cgd)
        >>> fit.forecast(cgd[cgd["id"] == 14], [30, 60], ahead=True, kind="risk").round(2)
           subject  time  estimate  lower  upper
        0       14  30.0      0.39   0.12   0.80
        1       14  60.0      0.61   0.22   0.96
        """
        ask = partial(
            forecast,
            future=future,
            kind=kind,
            subject=subject,
            ahead=ahead,
            alpha=alpha,
            extrapolate=extrapolate,
        )
        curves = self._analysis.curves(lambda each, at: ask(each.fit, history, at), times, alpha)
        return long_table(curves, alpha)
