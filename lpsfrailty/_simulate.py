"""Clustered survival data by the paper's algorithm."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from lpsfrailty._errors import check_integer, check_number
from lpsfrailty._families import PVF, Family, resolve
from lpsfrailty._numerics import Array

PAPER_BETA = (math.log(2), -0.15)
_PAPER_GAMMA = 1.5


def heterogeneity(
    family: Family, frailty_variance: float | None, kendall_tau: float | None
) -> float:
    """Return the family's v for the one measure given, or else for the paper's frailty."""
    if frailty_variance is not None and kendall_tau is not None:
        raise ValueError("Give frailty_variance or kendall_tau, not both.")
    if kendall_tau is None and (family.finite_mean or frailty_variance is not None):
        variance = 1 / _PAPER_GAMMA if frailty_variance is None else frailty_variance
        return family.from_variance(check_number("frailty_variance", variance, 0, closed=True))
    tau = 1 / (1 + 2 * _PAPER_GAMMA) if kendall_tau is None else kendall_tau
    return family.from_kendall_tau(check_number("kendall_tau", tau, 0, 1, closed=True))


def simulate(
    n_clusters: int,
    cluster_size: int | Sequence[int],
    *,
    beta: Sequence[float] = PAPER_BETA,
    frailty_variance: float | None = None,
    censoring: float = 0.1,
    shape: float = 5.0,
    scale: float = 70.0,
    seed: Any = None,
    distribution: str | PVF = "gamma",
    kendall_tau: float | None = None,
    n_centres: int | None = None,
    centre_variance: float | None = None,
    slope_variance: float = 0.0,
    slope_correlation: float = 0.0,
    crossed: bool = False,
    relatedness: float | Sequence[float] | None = None,
    genetic_variance: float | None = None,
) -> pd.DataFrame:
    """Draw clustered data from a shared frailty model with a Weibull baseline.

    The defaults are those of the paper's first scenarios. What is observed is the
    earlier of the event time and an exponential censoring time.

    Parameters
    ----------
    n_clusters : int
        The number of clusters.
    cluster_size : int or sequence of int
        One size for all, or one for each cluster.
    beta : sequence of float
        The coefficients of ``z1``, which is 0 or 1, and of ``z2`` on, which are standard normal.
    frailty_variance : float, optional
        The variance of the frailty, whose mean is 1; by default 2/3.
    censoring : float
        The expected share of censored rows.
    shape, scale : float
        The baseline's cumulative hazard is ``(t / scale) ** shape``.
    seed : int, optional
        Or anything else that ``numpy.random.default_rng`` takes.
    distribution : str or PVF
        As for ``lpsfrail``.
    kendall_tau : float, optional
        The dependence, in place of the variance. The positive stable needs it, and has
        0.25 by default, as the paper's gamma does.
    n_centres : int, optional
        Share the clusters out among centres, each with a normal effect on the log hazard.
    centre_variance : float, optional
        The variance of that effect; by default 0.25.
    slope_variance, slope_correlation : float
        The variance of ``z1``'s coefficient between centres, and its correlation with that effect.
    crossed : bool
        Draw each row's centre at random, so that centres cut across the clusters.
    relatedness : float or sequence of float, optional
        Give each row a normal effect with this correlation within clusters, one for all or one
        for each: 1 for identical twins, and 0.5 for other twins and siblings.
    genetic_variance : float, optional
        The variance of that effect; by default 1.

    Returns
    -------
    pandas.DataFrame
        Columns ``time, status, z1, z2, id``, with ``centre`` if there are centres and ``person``
        if there is ``relatedness``.

    Examples
    --------
    >>> from lpsfrailty import simulate
    >>> simulate(3, [2, 5, 1], seed=1)["id"].tolist()
    [1, 1, 2, 2, 2, 2, 2, 3]
    """
    family, sizes = resolve(distribution), _sizes(n_clusters, cluster_size)
    v = heterogeneity(family, frailty_variance, kendall_tau)
    censoring = check_number("censoring", censoring, 0, 1, closed=True)
    shape, scale = check_number("shape", shape, 0), check_number("scale", scale, 0)
    if np.ndim(beta) != 1:
        raise ValueError(f"beta={beta!r} is not valid. Give one number for each covariate.")
    beta = [check_number("beta", value, -100, 100) for value in beta]
    rng, total = np.random.default_rng(seed), int(sizes.sum())
    risk = np.repeat(family.at(v).sample(rng, len(sizes), v), sizes)
    covariates = {}
    for k, coefficient in enumerate(beta):
        values = rng.standard_normal(total) if k else rng.integers(0, 2, total)
        covariates[f"z{k + 1}"] = values
        risk *= np.exp(coefficient * values)
    cluster, groups = np.repeat(np.arange(len(sizes)), sizes), {}
    if n_centres is not None:
        count = check_integer("n_centres", n_centres, 1, total if crossed else len(sizes))
        centre = rng.integers(0, count, total) if crossed else cluster * count // len(sizes)
        level, slope = _centre_effects(
            rng, count, centre_variance, slope_variance, slope_correlation
        )
        if slope_variance and not beta:
            raise ValueError("slope_variance needs a covariate: give beta at least one number.")
        risk *= np.exp(level[centre] + slope[centre] * covariates.get("z1", 0))
        groups["centre"] = centre + 1
    elif centre_variance is not None or slope_variance or slope_correlation or crossed:
        raise ValueError("centre_variance, the slope's options and crossed need n_centres.")
    if relatedness is not None:
        risk *= np.exp(_genetic_effects(rng, cluster, relatedness, genetic_variance))
        groups["person"] = np.arange(1, total + 1)
    elif genetic_variance is not None:
        raise ValueError("genetic_variance needs relatedness.")
    with np.errstate(divide="ignore", over="ignore"):
        times = scale * (rng.exponential(size=total) / risk) ** (1 / shape)
    limit = rng.exponential(size=total) * _mean_censoring_time(times, censoring)
    return pd.DataFrame(
        {
            "time": np.minimum(times, limit),
            "status": (times <= limit).astype(np.int64),
            **covariates,
            "id": cluster + 1,
            **groups,
        }
    )


def _centre_effects(
    rng: np.random.Generator, count: int, variance: float | None, slope: float, correlation: float
) -> tuple[Array, Array]:
    variance = check_number(
        "centre_variance", 0.25 if variance is None else variance, 0, 100, closed=True
    )
    slope = check_number("slope_variance", slope, 0, 100, closed=True)
    correlation = check_number(
        "slope_correlation", correlation, -1, np.nextafter(1, 2), closed=True
    )
    first, second = rng.standard_normal((2, count))
    mixed = correlation * first + math.sqrt(1 - correlation**2) * second
    return math.sqrt(variance) * first, math.sqrt(slope) * mixed


def _genetic_effects(
    rng: np.random.Generator, cluster: Array, relatedness: Any, variance: float | None
) -> Array:
    variance = check_number(
        "genetic_variance", 1 if variance is None else variance, 0, 100, closed=True
    )
    count, share = cluster[-1] + 1, np.asarray(relatedness, dtype=float)
    if share.shape not in ((), (count,)) or not np.all((share >= 0) & (share <= 1)):
        raise ValueError("relatedness must be from 0 to 1: one number, or one for each cluster.")
    share = np.broadcast_to(share, count)[cluster]
    common, own = rng.standard_normal(count)[cluster], rng.standard_normal(len(cluster))
    return math.sqrt(variance) * (np.sqrt(share) * common + np.sqrt(1 - share) * own)


def _sizes(n_clusters: int, cluster_size: Any) -> Array:
    n_clusters = check_integer("n_clusters", n_clusters, 1)
    if np.ndim(cluster_size) == 0:
        return np.full(n_clusters, check_integer("cluster_size", cluster_size, 1))
    if len(cluster_size) != n_clusters:
        raise ValueError(
            f"cluster_size has {len(cluster_size)} entries for {n_clusters} clusters. "
            "Give one size, or one for each cluster."
        )
    return np.array([check_integer("cluster_size", size, 1) for size in cluster_size])


def _mean_censoring_time(times: Array, censoring: float) -> float:
    """Return the mean that censors the asked share of the rows that can fail at all.

    Rows with frailty 0 never fail. They count toward the share where there is room for
    them, and otherwise come on top of it.
    """
    finite = times[np.isfinite(times)]
    immune = 1 - len(finite) / len(times)
    if immune and not (censoring and len(finite)):
        raise ValueError(
            "Some clusters have frailty 0 and never fail, so censoring must be above 0, "
            "and there must be clusters enough for some to fail."
        )
    if not censoring:
        return np.inf
    share = (censoring - immune) / (1 - immune) if censoring > immune else censoring
    logs = np.log(np.maximum(finite, 1e-300))

    def excess(log_mean: float) -> float:
        return float(-np.expm1(-np.exp(np.minimum(logs - log_mean, 50))).mean() - share)

    return float(np.exp(optimize.brentq(excess, logs.min() - 5, logs.max() + 1 - np.log(share))))
