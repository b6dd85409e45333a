"""The results' methods for curves that are averaged over a sample."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._prediction.standardize import marginal_hazard_ratio, standardize
from lpsfrailty._prediction.tables import long_table, standardized_table
from lpsfrailty._results.argument_types import (
    NewData,
    Times,
    Values,
)


def read_values(values: Any, levels: Any) -> Any:
    """Return the values to compare, for which an option has two names."""
    if values is not None and levels is not None:
        raise ValueError("values= and levels= are two names for one option. Give only one of them.")
    return levels if values is None else values


class PopulationMethods:
    """Regression standardisation."""

    _analysis: Analysis

    def standardize(
        self,
        variable: str,
        times: Times | None = None,
        *,
        values: Values | None = None,
        newdata: NewData | None = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
        kind: Literal["survival", "risk", "rmst", "expected_events"] = "survival",
        levels: Values | None = None,
    ) -> pd.DataFrame:
        """Return adjusted survival curves and their differences, by regression standardisation.

        Everyone in the sample is given each value of ``variable`` in turn, and their predicted
        curves are averaged, over the frailty and over the other covariates. This is also called the
        g-formula. Each subject counts once, with their covariates at entry.

        Parameters
        ----------
        variable : str
            The column that is set to each of ``values`` in turn, such as the treatment.
        times : float or array_like, optional
            The times at which to evaluate the curves. By default there are 101, across the
            follow-up.
        values : list, optional
            The values to give to ``variable``, with the reference first. By default they are those
            in the data.
        newdata : DataFrame or dict, optional
            The sample to average over, by default that of the fit. Each subject counts once, if
            ``newdata`` has the fit's ``subject`` column or its start-stop response. Rows are
            weighted by any column that held the fit's ``weights`` or ``sampling_weights``.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value. The curve of a Cox fit stays at its last step.
        start : float, optional
            Condition on being event-free at this time, so that each value has its own survivors.
            Expected events are instead counted from this time, for everyone.
        kind : {"survival", "risk", "rmst", "expected_events"}, default "survival"
            The quantity to average. ``"risk"`` is 1 - survival. ``"rmst"`` is the restricted mean
            survival time, with ``times`` as its horizons. ``"expected_events"`` is the mean number
            of recurrent events.
        levels : list, optional
            Another name for ``values``.

        Returns
        -------
        pandas.DataFrame
            A row for each value and time, with the columns:

            - ``level``, ``time``: the value of ``variable``, and the time.
            - ``estimate``, ``lower``, ``upper``: the standardised curve and its limits.
            - ``difference``, ``difference_lower``, ``difference_upper``: its difference from the
              curve of the first value, and the limits of that difference.

        See Also
        --------
        marginal_hazard_ratio : The ratio of the hazards of these curves.
        predict : Curves for given values of all the covariates.

        Notes
        -----
        The limits take the sample's covariates as fixed. A curve is NaN, with a warning, if it
        needs a combination of levels that is not in the data. With ``left_truncated=True`` the
        population is that of the clusters whose members were all alive at the earliest entry time.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
        >>> table = fit.standardize("treat", times=300, kind="risk").set_index("level")
        >>> table[["estimate", "difference", "difference_lower", "difference_upper"]].round(2)
                    estimate  difference  difference_lower  difference_upper
        level
        placebo         0.47        0.00              0.00              0.00
        interferon      0.24       -0.23             -0.38             -0.08
        """
        ask = partial(
            standardize,
            levels=read_values(values, levels),
            newdata=newdata,
            kind=kind,
            alpha=alpha,
            extrapolate=extrapolate,
            start=start,
        )
        curves = self._analysis.standardized(lambda fit, at: ask(fit, variable, at), times, alpha)
        return standardized_table(curves, alpha)

    def marginal_hazard_ratio(
        self,
        variable: str,
        times: Times | None = None,
        *,
        values: Values | None = None,
        newdata: NewData | None = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
        levels: Values | None = None,
    ) -> pd.DataFrame:
        """Return the population-averaged hazard ratio between values of a variable, over time.

        It is the hazard of each curve of ``standardize``, divided by that of the first. Even when
        the hazard ratio within clusters is constant, a frailty draws this one toward 1 over time,
        because the group at higher risk loses its frailest members sooner.

        Parameters
        ----------
        variable : str
            The column that is set to each of ``values`` in turn, such as the treatment.
        times : float or array_like, optional
            The times at which to evaluate the curves. By default there are 101, across the
            follow-up.
        values : list, optional
            The values to give to ``variable``, with the reference first. By default they are those
            in the data.
        newdata : DataFrame or dict, optional
            The sample to average over, by default that of the fit. Each subject counts once, if
            ``newdata`` has the fit's ``subject`` column or its start-stop response. Rows are
            weighted by any column that held the fit's ``weights`` or ``sampling_weights``.
        alpha : float, default 0.05
            One minus the level of the intervals: 0.05 gives 95% intervals.
        extrapolate : bool, default False
            Allow times past the end of follow-up, where the baseline hazard is held at its last
            value.
        start : float, optional
            Condition on being event-free at this time, as in ``standardize``.
        levels : list, optional
            Another name for ``values``.

        Returns
        -------
        pandas.DataFrame
            Columns ``level``, ``time``, ``estimate``, ``lower`` and ``upper``, with a row for each
            time and each value but the first.

        See Also
        --------
        hazard_ratios : Hazard ratios within a cluster.
        standardize : The curves whose hazards are compared.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
        >>> fit.marginal_hazard_ratio("treat", times=[30, 300]).round(2)
                level   time  estimate  lower  upper
        0  interferon   30.0      0.34   0.18   0.67
        1  interferon  300.0      0.55   0.34   0.90
        """
        ask = partial(
            marginal_hazard_ratio,
            levels=read_values(values, levels),
            newdata=newdata,
            alpha=alpha,
            extrapolate=extrapolate,
            start=start,
        )
        ratios = self._analysis.curves(lambda each, at: ask(each.fit, variable, at), times, alpha)
        return long_table(ratios, alpha)
