"""The results' methods for curves that are averaged over a sample."""

from functools import partial
from typing import Any, Literal

import pandas as pd

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._prediction.standardize import marginal_hazard_ratio, standardize
from lpsfrailty._prediction.tables import long_table, standardized_table


def _read_values(values: Any, levels: Any) -> Any:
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
        times: Any = None,
        *,
        values: Any = None,
        newdata: Any = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
        kind: Literal["survival", "risk", "rmst", "expected_events"] = "survival",
        levels: Any = None,
    ) -> pd.DataFrame:
        """Return the population's curve with everyone given each level of ``variable``.

        The average is over the frailty and over the other covariates as they are in the
        sample, which the intervals take as fixed. Each subject counts once, with the
        covariates that they entered with. With ``left_truncated=True`` the population is that of
        clusters wholly alive at the first entry.

        A curve is NaN, with a warning, if it needs a combination of levels that has no data.

        Parameters
        ----------
        variable : str
            A column of the model.
        times : array_like, optional
            By default 101 times across the follow-up.
        values : list, optional
            The values to set, the reference first; by default those in the data.
        newdata : table, optional
            Another sample to average over. Its people too count once, if it has the fit's
            ``subject`` column or its start-stop response. They are weighted by any column that
            held the fit's ``weights`` or ``sampling_weights``.
        alpha : float
            0.05 gives 95% intervals.
        extrapolate : bool
            Allow times past the follow-up, as in ``predict``.
        start : float, optional
            Average over those who would still be alive then, at each level. Expected events
            are counted from it, for everyone.
        kind : {"survival", "risk", "rmst", "expected_events"}
            As for ``predict``. For ``"rmst"``, the restricted mean survival time, the times are
            the horizons.
        levels : list, optional
            Another name for ``values``.

        Returns
        -------
        pandas.DataFrame
            Columns ``level, time, estimate, lower, upper``, and ``difference,
            difference_lower, difference_upper`` from the first level.
        """
        ask = partial(
            standardize,
            levels=_read_values(values, levels),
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
        times: Any = None,
        *,
        values: Any = None,
        newdata: Any = None,
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: float | None = None,
        levels: Any = None,
    ) -> pd.DataFrame:
        """Return the population's hazard ratio over time, between levels of ``variable``.

        It is the hazard of each curve of ``standardize`` over that of the first. Frailty
        pulls it toward 1, because the group at higher risk loses its frail members sooner.

        Parameters
        ----------
        variable : str
            A column of the model.
        times : array_like, optional
            By default 101 times across the follow-up.
        values, newdata, alpha, extrapolate, start, levels
            As for ``standardize``.

        Returns
        -------
        pandas.DataFrame
            Columns ``level, time, estimate, lower, upper``.
        """
        ask = partial(
            marginal_hazard_ratio,
            levels=_read_values(values, levels),
            newdata=newdata,
            alpha=alpha,
            extrapolate=extrapolate,
            start=start,
        )
        ratios = self._analysis.curves(lambda each, at: ask(each.fit, variable, at), times, alpha)
        return long_table(ratios, alpha)
