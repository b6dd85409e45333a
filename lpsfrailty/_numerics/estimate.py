"""An estimate with its uncertainty: what every quantity returns, and every table and plot takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array, chunks, exp, normal_quantile
from lpsfrailty._numerics.tails import t_pvalue, t_quantile


class Scale(NamedTuple):
    """The way back from the scale on which an estimate is close to normal to the one reported.

    No limit is further than ``widest_margin`` from its estimate, on the normal scale. A scale is
    ``elementwise`` unless it differs from point to point, and so must be given all of them. The
    ``trend`` is 1 if what is reported can only rise with time, and -1 if it can only fall.
    Curves that differ in this have a 1 or a 0 each. A scale has ``from_reported``, its inverse, if
    what is reported must keep its sum when it is pooled.
    """

    to_reported: Callable[[Array], Array]
    increasing: bool = True
    widest_margin: float = np.inf
    elementwise: bool = True
    trend: int | Array = 0
    from_reported: Callable[[Array], Array] | None = None


class LikelihoodProfile(Protocol):
    """The profile likelihood of one estimate, on the scale of its value."""

    @property
    def is_infinite(self) -> bool:
        """Whether there is no finite estimate, so that the value is only where a search ended."""

    def limits(self, alpha: float) -> tuple[float, float]:
        """Return the 1 - alpha limits."""

    def pvalue(self) -> float:
        """Return the likelihood ratio's p-value against a value of 0."""


_POINTS_AT_ONCE = 1 << 15

IDENTITY = Scale(np.asarray)
LOG = Scale(exp)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates of one quantity at many points, such as coefficients or a curve.

    Attributes
    ----------
    value, variance : Array
        On the scale on which the estimate is close to normal, such as the log hazard ratio.
    df : Array
        The degrees of freedom of each variance. Infinity means the normal distribution.
    scale : Scale
        Turns the values and their limits into what is reported, such as the hazard ratio.
    index : pandas.Index, optional
        A label for each point.
    limits : Array, optional
        Lower and upper limits as reported, along a first axis, where they do not follow from the
        variance: those of a profile likelihood, for example. They hold at the level that the
        quantity was asked for.
    attrs : mapping
        What a table of the estimates records in its ``attrs``, such as the start of some curves.
    missing_information : Array, optional
        The fraction of missing information, of an estimate that is pooled over imputations.
    profiles : mapping
        By position, the profile likelihoods that give some points' limits and p-values.
    n_times : int
        If the points are curves laid end to end, the number of increasing times in each.
    """

    value: Array
    variance: Array
    df: Array
    scale: Scale = IDENTITY
    index: pd.Index | None = None
    limits: Array | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    missing_information: Array | None = None
    profiles: Mapping[int, LikelihoodProfile] = field(default_factory=dict)
    n_times: int = 1

    @classmethod
    def from_limits(
        cls,
        value: Array,
        limits: Array,
        alpha: float,
        scale: Scale = IDENTITY,
        index: pd.Index | None = None,
    ) -> "Estimate":
        """Return an estimate from 1 - alpha limits on the normal scale, along a first axis.

        Its variance is that of a normal distribution whose limits are as far apart.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            width = np.where(limits[1] == limits[0], 0, limits[1] - limits[0])
            variance = (width / (2 * normal_quantile(alpha))) ** 2
        reported = scale.to_reported(limits if scale.increasing else limits[::-1])
        return cls(value, variance, np.broadcast_to(np.inf, value.shape), scale, index, reported)

    @property
    def reported(self) -> Array:
        """The values on the scale that is reported."""
        return self.scale.to_reported(self.value)

    @property
    def standard_error(self) -> Array:
        """The square root of the variance."""
        return np.sqrt(self.variance)

    @property
    def statistic(self) -> Array:
        """The t statistic against a value of 0; NaN for a value that the model fixes."""
        error = self.standard_error
        return self.value / np.where(error > 0, error, np.nan)

    @property
    def pvalue(self) -> Array:
        """The two-sided p-value of that statistic, or of a profile's likelihood ratio."""
        pvalues = t_pvalue(self.statistic, self.df)
        for k, profile in self.profiles.items():
            pvalues[k] = profile.pvalue()
        return pvalues

    def margin(self, alpha: float) -> Array:
        """Return half the width of the 1 - alpha intervals that the variances give."""
        margin = t_quantile(alpha, self.df) * self.standard_error
        return np.minimum(margin, self.scale.widest_margin)

    def band(self, alpha: float) -> Array:
        """Return the reported estimate, lower limit and upper limit, along a new first axis."""
        band = self._pointwise_band(alpha)
        trend = self.scale.trend
        if self.n_times > 1 and np.any(trend):
            curves = band.reshape(3, -1, self.n_times)
            if isinstance(trend, int):
                _make_monotone(curves[:, :, ::trend])
            else:
                rising = curves[:, trend > 0]
                _make_monotone(rising)
                curves[:, trend > 0] = rising
        return band

    def _pointwise_band(self, alpha: float) -> Array:
        if self.profiles:
            band = replace(self, profiles={}).band(alpha)
            for k, profile in self.profiles.items():
                band[1:, k] = self.scale.to_reported(np.array(profile.limits(alpha)))
            return band
        if self.limits is not None:
            return np.array([self.reported, *self.limits])
        if self.scale.elementwise and np.ndim(self.value) and len(self.value) > _POINTS_AT_ONCE:
            band, unlabelled = np.empty((3, *self.value.shape)), replace(self, index=None)
            for part in chunks(len(self.value), _POINTS_AT_ONCE):
                band[:, part] = unlabelled.take(part).band(alpha)
            return band
        margin = self.margin(alpha) if self.scale.increasing else -self.margin(alpha)
        return self.scale.to_reported(
            np.array([self.value, self.value - margin, self.value + margin])
        )

    def printed_band(self, alpha: float) -> Array:
        """Return the band, with each infinite estimate at its infinite limit; NaN if it has two."""
        band = self.band(alpha)
        for k, profile in self.profiles.items():
            if profile.is_infinite and (is_open := np.isinf(profile.limits(alpha))).any():
                band[0, k] = np.nan if is_open.all() else band[1:, k][is_open].item()
        return band

    def take(self, points: Array | slice) -> "Estimate":
        """Select along the first axis."""
        fractions = self.missing_information
        kept = np.arange(len(self.value))[points].tolist() if self.profiles else []
        return replace(
            self,
            profiles={new: self.profiles[k] for new, k in enumerate(kept) if k in self.profiles},
            missing_information=None if fractions is None else fractions[points],
            n_times=1,
            value=self.value[points],
            variance=self.variance[points],
            df=self.df[points],
            index=None if self.index is None else self.index[points],
            limits=None if self.limits is None else self.limits[:, points],
        )

    def table(self, alpha: float) -> pd.DataFrame:
        """Return a row for each point, with the columns ``estimate, lower, upper``."""
        return pd.DataFrame(self.band(alpha).reshape(3, -1).T, self.index, LIMITS)


def _make_monotone(band: Array) -> None:
    """Tighten, in place, the band of curves that rise along the last axis.

    A lower limit holds at all later times too, and an upper limit at all earlier ones.
    """
    estimate, lower, upper = band
    for limit, value, tighter, looser in (
        (lower, estimate, np.fmax, np.minimum),
        (upper[:, ::-1], estimate[:, ::-1], np.fmin, np.maximum),
    ):
        rows = np.flatnonzero((tighter(limit[:, 1:], limit[:, :-1]) != limit[:, 1:]).any(axis=1))
        tightest = looser(tighter.accumulate(limit[rows], axis=1), value[rows])
        limit[rows] = np.where(np.isnan(limit[rows]), np.nan, tightest)


def stretched_to_contain(value: Array, limits: Array) -> Array:
    """Return limits, along a first axis, that contain an estimate that was found separately.

    A value of plus infinity, such as the mean of a positive stable frailty, leaves them alone.
    """
    held = np.where(value == np.inf, limits, value)
    return np.array([np.minimum(limits[0], held[0]), np.maximum(limits[1], held[1])])
