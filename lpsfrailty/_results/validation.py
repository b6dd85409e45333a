"""Judging a fit's predictions, for either kind of fit."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Rows
from lpsfrailty._data.selection import read_option
from lpsfrailty._errors import DataError, check_integer, warn
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._formula.text import as_numbers
from lpsfrailty._inference import accuracy
from lpsfrailty._inference.discrimination import outcomes
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._prediction.curves import read_time, read_times, times_as_given
from lpsfrailty._reporting import calibration
from lpsfrailty._results.base import FitT, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Validation(Results[FitT], ABC):
    """What follows from ``predict`` and some outcomes."""

    @abstractmethod
    def predict(
        self, newdata: Any = None, times: Any = None, *, kind: str = "survival"
    ) -> pd.DataFrame:
        """Return each row's curve, by row and then time."""

    def predict_array(self, newdata: Any, times: Any, **options: Any) -> Array:
        """Return the estimates of ``predict`` as (rows, times), with the times in the order given.

        This is the shape that scikit-survival's metrics take. The options are ``predict``'s.
        """
        distinct, order = np.unique(times_as_given(times, "times"), return_inverse=True)
        table = self.predict(newdata, distinct, **options)
        return np.asarray(table["estimate"].to_numpy().reshape(-1, len(distinct))[:, order])

    def validate(
        self,
        newdata: Any,
        times: Any,
        *,
        frailty: str = "marginal",
        weights: Any = None,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return ``brier, auc, observed, expected`` for each time, weighted for censoring.

        Parameters
        ----------
        newdata : table or None
            Rows with the response, followed from time 0. None means the fitted rows, with their
            weights; that flatters the model, so see ``cross_validate``.
        times : array_like
            Times within the follow-up of both the fit and ``newdata``.
        frailty, extrapolate
            As for ``predict``.
        weights : str or array_like, optional
            Frequencies or sampling weights for ``newdata``.

        Returns
        -------
        pandas.DataFrame
            Indexed by time. ``auc`` sets those with an event by then against those without.
            ``observed`` is Kaplan-Meier's risk, and ``expected`` the mean predicted risk. The
            censoring weights come from Kaplan-Meier on these same rows.
        """
        times = read_times(times)
        judged = self._judged(newdata, times, frailty, weights, extrapolate, "validate()")
        return accuracy.accuracy(*judged, times)

    def plot_calibration(
        self,
        newdata: Any,
        time: float,
        *,
        groups: int | None = None,
        frailty: str = "marginal",
        weights: Any = None,
        extrapolate: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the observed risk by ``time`` against the predicted, in ``groups`` of rows.

        By default there are 3 to 10 groups, of about 20 events each. The bars are Greenwood's
        limits, which take the rows as independent, so a robust fit's plot has none. The other
        options are those of ``validate``.
        """
        time, quantile = read_time(time, "time"), normal_quantile(alpha)
        rows, risks = self._judged(
            newdata, np.array([time]), frailty, weights, extrapolate, "plot_calibration()"
        )
        usual = int(np.clip(np.sum(rows.event & (rows.stop <= time)) // 20, 3, 10))
        count = usual if groups is None else check_integer("groups", groups, 1, 100)
        table = accuracy.calibration(rows, risks[:, 0], time, count, quantile)
        if lost := int(table["observed"].isna().sum()):
            warn(f"{lost} of the groups are not followed to time {time:g}, and are not drawn.")
        if self._fit.sandwich:
            table[["lower", "upper"]] = np.nan
        return calibration.draw(ax, table, time)

    def _judged(
        self, newdata: Any, times: Array, frailty: str, weights: Any, extrapolate: bool, what: str
    ) -> tuple[Rows, Array]:
        """Return the outcomes, and their predicted risks."""
        rows, frame = self._fit.population, None
        if newdata is not None:
            rows, frame, kept = outcomes(self._fit.design, newdata, frailty == "cluster")
        if weights is not None:
            if frame is None:
                raise DataError("weights are for newdata; the fitted rows keep their own.")
            given = read_option("weights", weights, Table(as_frame(newdata, "newdata")))[kept]
            rows = replace(rows, weight=as_numbers(given, "weights", frame.index))
            if not np.all(np.isfinite(rows.weight) & (rows.weight > 0)):
                raise DataError("weights must be positive and finite in every row of newdata.")
        accuracy.check_outcomes(rows, times, what)
        options = {"frailty": frailty, "extrapolate": extrapolate}
        return rows, self.predict_array(frame, times, kind="risk", **options)
