"""The t and F distributions, whose degrees of freedom may be infinite."""

from functools import lru_cache

import numpy as np
from scipy import special

from lpsfrailty._numerics import Array, normal_quantile

_INVERSE_DF = 4 * np.linspace(0, 1, 1025) ** 2


def t_quantile(alpha: float, df: Array) -> Array:
    """Return the multiples of a standard error that give 1 - alpha intervals."""
    quantiles = np.full(np.shape(df), normal_quantile(alpha))
    finite = np.isfinite(df)
    if np.count_nonzero(finite) <= len(_INVERSE_DF):
        quantiles[finite] = -special.stdtrit(df[finite], alpha / 2)
        return quantiles
    # The exact quantile is too slow for every point of many curves, so it is interpolated.
    quantiles[finite] = np.exp(np.interp(1 / df[finite], _INVERSE_DF, _log_quantiles(alpha)))
    return quantiles


@lru_cache(8)
def _log_quantiles(alpha: float) -> Array:
    """Tabulate the log of the t quantile, which depends on no fit."""
    exact = -special.stdtrit(1 / _INVERSE_DF[1:], alpha / 2)
    return np.log(np.append(normal_quantile(alpha), exact))


def t_pvalue(t: Array, df: Array) -> Array:
    """Return two-sided tail areas."""
    tails, finite = special.ndtr(-abs(t)), np.isfinite(df)
    tails[finite] = special.stdtr(df[finite], -abs(t[finite]))
    return 2 * tails


def wald_pvalue(statistic: float, rank: float, df: float) -> float:
    """Return the tail area of a Wald statistic, which over its rank is F on ``df``."""
    if np.isinf(df):
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, df, statistic / rank))
