"""Survival curves with delta-method bands, a group of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design import limits
from lpsfrailty._design.messages import shown
from lpsfrailty._design.table import plain
from lpsfrailty._design.text import as_numbers
from lpsfrailty._engines.lps.basis import TimeBasis
from lpsfrailty._engines.rows import Predictors
from lpsfrailty._errors import DataError, check_choice, warn
from lpsfrailty._families import Gamma
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._prediction.hazards import Hazards, Values
from lpsfrailty._prediction.mixing import ClusterData, LaplaceMixing, Mixing

KINDS = ("survival", "cumulative_hazard", "hazard")
GRID_POINTS = 101
_CHUNK_VALUES = 1 << 18


def read_times(times: Any, name: str = "times") -> Array:
    """Return the user's times as sorted floats, with time spans in days."""
    if np.ndim(times) > 1 or (np.ndim(times) == 1 and not len(times)):
        raise DataError(f"{name} must be a number, or a list of numbers that is not empty.")
    check_size(1, np.size(times))
    column = plain(times if np.ndim(times) else [times], name)
    values = as_numbers(column, name, column.index)
    if np.any(bad := ~np.isfinite(values) | (values < 0)):
        raise DataError(f"{name} must be finite and not negative, but has {shown(values[bad][0])}.")
    return np.sort(values)


def read_time(time: Any, name: str) -> float:
    """Return one time."""
    if np.ndim(time):
        raise DataError(f"{name} must be a single time.")
    return float(read_times(time, name)[0])


def check_size(rows: int, times: int) -> None:
    """Refuse a prediction that would not fit in memory."""
    if rows * times > limits.PREDICTED_VALUES:
        raise DataError(
            f"{rows:,} rows at {times:,} times are {rows * times:,} values; the limit is "
            f"{limits.PREDICTED_VALUES:,}. Give fewer rows or times, or predict in parts."
        )


@dataclass
class Curves:
    """The curves of some ``rows`` of one stratum, given survival to ``start``."""

    rows: Array
    hazards: Hazards
    mixing: Mixing | None
    covariance: Array
    start: float

    def cumulative(self, times: Array) -> Values:
        """Return minus the log of survival."""
        found = self._from_origin(np.maximum(times, self.start))
        if self.start <= self.hazards.basis.entry:
            return found
        before = self._from_origin(np.full((1, 1), self.start))
        value = np.where(times > self.start, np.maximum(found.value - before.value, 0), 0)
        return Values(value, found.gradient - before.gradient)

    def log_hazard(self, times: Array) -> Values:
        """Return the log hazard; it is unknown before the first entry."""
        value, gradient = self.hazards.log_hazard(times)
        if self.mixing is not None:
            mean = self.mixing.log_mean(self.hazards.cumulative(times))
            value, gradient = value + mean.value, gradient + mean.gradient
        basis = self.hazards.basis
        value = np.where(
            times < basis.entry, np.nan, np.where(times < basis.origin, -np.inf, value)
        )
        return Values(value, gradient)

    def error(self, gradient: Array) -> Array:
        """Return standard errors by the delta method."""
        flat = gradient.reshape(-1, gradient.shape[-1])
        variance = np.einsum("ij,ij->i", flat @ self.covariance, flat)
        return np.sqrt(np.maximum(variance, 0)).reshape(gradient.shape[:-1])

    def band(self, times: Array, kind: str, quantile: float) -> Array:
        """Return the estimate and its limits, as (3, rows, times)."""
        if kind == "hazard":
            value, gradient = self.log_hazard(times)
            margin = np.nan_to_num(quantile * self.error(gradient))
            return np.exp([value, value - margin, value + margin])
        value, gradient = self.cumulative(times)
        return hazard_band(value, quantile * self.error(gradient), kind)

    def _from_origin(self, times: Array) -> Values:
        found = self.hazards.cumulative(times)
        return found if self.mixing is None else self.mixing.cumulative(found)


def hazard_band(hazard: Array, margin: Array, kind: str) -> Array:
    """Return a cumulative hazard or its survival, with limits symmetric in the log hazard."""
    ratio = np.divide(margin, hazard, out=np.zeros_like(hazard), where=hazard > 0)
    factor = np.exp(np.minimum(np.nan_to_num(ratio), 500))
    if kind == "survival":
        return np.exp([-hazard, -hazard * factor, -hazard / factor])
    return np.array([hazard, hazard / factor, hazard * factor])


class Forecast:
    """The options of a prediction, checked against the fit."""

    def __init__(
        self,
        fit: LPSFit,
        frailty: str = "marginal",
        alpha: float = 0.05,
        extrapolate: bool = False,
        start: Any = None,
    ) -> None:
        check_choice("frailty", frailty, ("marginal", "conditional", "cluster"))
        check_choice("extrapolate", extrapolate, (False, True))
        self.fit, self.frailty, self.extrapolate = fit, frailty, extrapolate
        self.quantile = normal_quantile(alpha)
        self.start = None if start is None else read_time(start, "start")

    def window(self, stratum: int) -> tuple[TimeBasis, float]:
        """Return a stratum's basis, and the time on whose survival its curves are conditional."""
        basis = self.fit.structure.baselines[stratum]
        if self.start is not None and not basis.entry <= self.start < basis.end:
            raise DataError(
                f"start={self.start:g} lies outside the follow-up{self._of(stratum)}, which runs "
                f"from {basis.entry:g} to {basis.end:g}."
            )
        return basis, basis.entry if self.start is None else self.start

    def times(self, stratum: int, times: Array | None) -> Array:
        """Check the times against a stratum's follow-up; None gives a grid across it."""
        basis, start = self.window(stratum)
        if times is None:
            return basis.grid(start, GRID_POINTS)
        if times[-1] > basis.end * (1 + 1e-12) and not self.extrapolate:
            raise DataError(
                f"Time {times[-1]:g} is past the end of follow-up{self._of(stratum)}, "
                f"{basis.end:g}. Pass extrapolate=True to carry the last hazard forward."
            )
        if self.start is None and np.any((times > 0) & (times < start)):
            warn(
                f"Nobody{self._of(stratum)} is at risk before time {start:g}, so the curves are "
                "conditional on survival to then. Pass start= to choose a later time."
            )
        return times

    def groups(
        self, predictors: Predictors, cluster: Array | None, n_times: int
    ) -> Iterator[Curves]:
        """Yield the rows in groups small enough for their gradients to fit in the cache."""
        fit, key, width = self.fit, 2 * predictors.stratum.astype(int), 0
        data = ClusterData(fit, cluster) if cluster is not None and fit.v > 0 else None
        if data is not None:
            key += data.on_nodes
            width = (
                0 if isinstance(fit.family, Gamma) and not data.on_nodes.any() else data.most_terms
            )
        order = np.argsort(key, kind="stable")
        with fit.threads(), np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
                covariance = None
                own = len(fit.structure.timed(0)) + len(fit.structure.centre)
                each = max(n_times, 32) * max(fit.structure.size if data else own, width)
                for part in chunks(len(members), _CHUNK_VALUES // each):
                    rows = members[part]
                    stratum = int(predictors.stratum[rows[0]])
                    hazards = Hazards(fit.posterior, stratum, predictors.take(rows), bool(data))
                    if covariance is None:
                        covariance = fit.posterior.covariance[np.ix_(*[hazards.columns] * 2)]
                    mixing = data.mixing(rows, hazards) if data else self._population(hazards)
                    yield Curves(rows, hazards, mixing, covariance, self.window(stratum)[1])

    def label(self, table: pd.DataFrame, strata: Array) -> pd.DataFrame:
        """Record on a table the time from which its curves run."""
        starts = {self.window(k)[1] for k in np.unique(strata)}
        if len(starts) == 1:
            table.attrs["start"] = starts.pop()
        return table

    def _population(self, hazards: Hazards) -> Mixing | None:
        if self.frailty == "conditional" or self.fit.v == 0:
            return None
        return LaplaceMixing(self.fit.family, self.fit.v, hazards.v_column)

    def _of(self, stratum: int) -> str:
        strata = self.fit.design.strata
        return "" if strata is None else f" in stratum {shown(strata[stratum])}"
