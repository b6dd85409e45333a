"""An estimate with its uncertainty: what every quantity returns, and every table and plot takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._numerics import LIMITS, Array, exp
from lpsfrailty._numerics.tails import t_pvalue, t_quantile


class Scale(NamedTuple):
    """The way back from the scale on which an estimate is close to normal to the one reported."""

    to_reported: Callable[[Array], Array]
    increasing: bool = True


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
    """

    value: Array
    variance: Array
    df: Array
    scale: Scale = IDENTITY
    index: pd.Index | None = None
    limits: Array | None = None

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
        """The two-sided p-value of that statistic."""
        return t_pvalue(self.statistic, self.df)

    def band(self, alpha: float) -> Array:
        """Return the reported estimate, lower limit and upper limit, along a new first axis."""
        if self.limits is not None:
            return np.array([self.scale.to_reported(self.value), *self.limits])
        margin = t_quantile(alpha, self.df) * self.standard_error
        if not self.scale.increasing:
            margin = -margin
        return self.scale.to_reported(
            np.array([self.value, self.value - margin, self.value + margin])
        )

    def table(self, alpha: float) -> pd.DataFrame:
        """Return a row for each point, with the columns ``estimate, lower, upper``."""
        return pd.DataFrame(self.band(alpha).reshape(3, -1).T, self.index, LIMITS)
