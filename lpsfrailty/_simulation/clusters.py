"""Simulate clustered survival data from a frailty model with a Weibull baseline."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from lpsfrailty._errors import check_integer, check_number, random_generator
from lpsfrailty._families import PVF, Family
from lpsfrailty._numerics import Array
from lpsfrailty._results.argument_types import Distribution
from lpsfrailty._simulation.options import (
    Seed,
    Treatment,
    check_coefficients,
    cluster_sizes,
    draw_covariates,
    frailty_family,
)
from lpsfrailty._simulation.processes import FirstEvents, Frailties, Weibull

PAPER_BETA = (math.log(2), -0.15)
_PAPER_GAMMA = 1.5
"""The shape and rate of the gamma frailty in the paper's first scenarios."""


def frailty_parameter_from(
    family: Family, frailty_variance: float | None, kendall_tau: float | None
) -> float:
    """Return the family's parameter for the variance or tau given, or else for the paper's."""
    if frailty_variance is not None and kendall_tau is not None:
        raise ValueError("Give frailty_variance or kendall_tau, not both.")
    if kendall_tau is None and (family.finite_mean or frailty_variance is not None):
        variance = 1 / _PAPER_GAMMA if frailty_variance is None else frailty_variance
        return family.from_variance(check_number("frailty_variance", variance, 0, closed=True))
    tau = 1 / (1 + 2 * _PAPER_GAMMA) if kendall_tau is None else kendall_tau
    return family.from_kendall_tau(check_number("kendall_tau", tau, 0, 1, closed=True))


def simulate(
    n_clusters: int,
    cluster_size: int | Sequence[int] | Array,
    *,
    beta: Array | Sequence[float] = PAPER_BETA,
    frailty_variance: float | None = None,
    censoring: float = 0.1,
    shape: float = 5.0,
    scale: float = 70.0,
    seed: Seed = None,
    distribution: Distribution | PVF | None = None,
    kendall_tau: float | None = None,
    n_centres: int | None = None,
    centre_variance: float | None = None,
    slope_variance: float = 0.0,
    slope_correlation: float = 0.0,
    crossed: bool = False,
    relatedness: float | Sequence[float] | None = None,
    genetic_variance: float | None = None,
    treatment: Treatment = "individual",
    half_life: float | None = None,
    follow_up: float | None = None,
) -> pd.DataFrame:
    """Draw clustered data from a shared frailty model with a Weibull baseline.

    The observed time is the earlier of the event time and an exponential censoring time. The
    defaults are those of the first scenarios of Lewczuk, Gressani, Abrams and Faes.

    Parameters
    ----------
    n_clusters : int
        The number of clusters.
    cluster_size : int or sequence of int
        One size for all, or one for each cluster.
    beta : sequence of float, default (0.693, -0.15)
        The coefficients of ``z1``, which is 0 or 1, and of ``z2``, ``z3`` and so on, which are
        standard normal.
    frailty_variance : float, optional
        The variance of the frailty, whose mean is 1; by default 2/3.
    censoring : float, default 0.1
        The expected share of censored rows.
    shape, scale : float, default 5 and 70
        The baseline's cumulative hazard is ``(t / scale) ** shape``.
    seed : int, optional
        The seed, which makes the data repeatable. Anything that ``numpy.random.default_rng`` takes
        will do.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF, optional
        The frailty's distribution, as in ``lpsfrail``. By default the gamma, or with
        ``half_life`` the lognormal.
    kendall_tau : float, optional
        Kendall's tau, in place of the variance. The positive stable frailty has no variance, and
        by default a tau of 0.25, as the paper's gamma frailty does.
    n_centres : int, optional
        Divide the clusters among this many centres, each with a normal effect on the log
        hazard.
    centre_variance : float, optional
        The variance of that effect; by default 0.25.
    slope_variance, slope_correlation : float, default 0 and 0
        The variance of ``z1``'s coefficient between centres, and its correlation with that effect.
    crossed : bool, default False
        Draw each row's centre at random, so that centres cut across the clusters.
    relatedness : float or sequence of float, optional
        Give each row a normal effect with this correlation within clusters, one for all or one
        for each: 1 for identical twins, and 0.5 for other twins and siblings.
    genetic_variance : float, optional
        The variance of that effect; by default 1.
    treatment : {"individual", "cluster"}, default "individual"
        Who is randomised to ``z1``. "individual" tosses a coin for each row. "cluster" treats half
        of the clusters, chosen at random, as in a cluster-randomised trial.
    half_life : float, optional
        Let the frailty change with time, as ``tvc(frailty(id))`` assumes: the correlation of its
        log halves with every ``half_life`` units of time. The variance of the log frailty, which
        that model reports, is ``log(1 + frailty_variance)``.
    follow_up : float, optional
        The time at which everyone who is still at risk is censored. ``censoring`` is then the share
        that would drop out if follow-up never ended, and may be 0.

    Returns
    -------
    pandas.DataFrame
        A row for each subject, with the columns ``time``; ``status``, 1 for an event and 0 for
        censoring; the covariates ``z1``, ``z2`` and so on; and ``id``, the cluster. There is also
        ``centre`` if there are centres, and ``person``, the row's own ID, with ``relatedness``.

    See Also
    --------
    simulation_study : Bias, coverage and power over many such data sets.
    simulate_joint : Recurrent events and death.
    simulate_states : Competing risks and multi-state data.

    Examples
    --------
    >>> from lpsfrailty import simulate
    >>> simulate(3, [2, 5, 1], seed=1)["id"].tolist()
    [1, 1, 2, 2, 2, 2, 2, 3]
    """
    family = frailty_family(distribution, None if half_life is None else "half_life")
    sizes = cluster_sizes(n_clusters, cluster_size)
    frailty_parameter = frailty_parameter_from(family, frailty_variance, kendall_tau)
    censoring = check_number("censoring", censoring, 0, 1, closed=True)
    baseline = Weibull(check_number("shape", shape, 0), check_number("scale", scale, 0))
    beta = check_coefficients("beta", beta)

    rng = random_generator(seed)
    n_rows = int(sizes.sum())
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    frailties = Frailties(rng, family, frailty_parameter, len(sizes), half_life)
    covariates = draw_covariates(rng, cluster, len(beta), treatment)
    relative_hazard = np.ones(n_rows)
    for coefficient, values in zip(beta, covariates.values(), strict=True):
        relative_hazard *= np.exp(coefficient * values)

    groups = {}
    if n_centres is not None:
        n_centres = check_integer("n_centres", n_centres, 1, n_rows if crossed else len(sizes))
        centre = (
            rng.integers(0, n_centres, n_rows) if crossed else cluster * n_centres // len(sizes)
        )
        intercept, slope = _centre_effects(
            rng, n_centres, centre_variance, slope_variance, slope_correlation
        )
        if slope_variance and not beta:
            raise ValueError("slope_variance needs a covariate: give beta at least one number.")
        relative_hazard *= np.exp(intercept[centre] + slope[centre] * covariates.get("z1", 0))
        groups["centre"] = centre + 1
    elif centre_variance is not None or slope_variance or slope_correlation or crossed:
        raise ValueError(
            "centre_variance, crossed and the options of a random slope need n_centres, the number "
            "of centres."
        )
    if relatedness is not None:
        relative_hazard *= np.exp(_genetic_effects(rng, cluster, relatedness, genetic_variance))
        groups["person"] = np.arange(1, n_rows + 1)
    elif genetic_variance is not None:
        raise ValueError("genetic_variance needs relatedness.")

    event_time = _event_times(rng, baseline, relative_hazard, frailties, cluster)
    censoring_time = rng.exponential(size=n_rows) * _mean_censoring_time(event_time, censoring)
    if follow_up is not None:
        censoring_time = np.minimum(censoring_time, check_number("follow_up", follow_up, 0))
    return pd.DataFrame(
        {
            "time": np.minimum(event_time, censoring_time),
            "status": (event_time <= censoring_time).astype(np.int64),
            **covariates,
            "id": cluster + 1,
            **groups,
        }
    )


def _event_times(
    rng: np.random.Generator,
    baseline: Weibull,
    relative_hazard: Array,
    frailties: Frailties,
    cluster: Array,
) -> Array:
    """Draw each row's event time, which is infinite if its frailty is 0."""
    events = FirstEvents(rng, baseline, len(cluster))
    waiting = np.arange(len(cluster))
    for start, end in frailties.steps():
        current = relative_hazard[waiting] * frailties.values[cluster[waiting]]
        waiting = events.run(waiting, current, start, end)
        if not len(waiting):
            break
        frailties.advance(np.unique(cluster[waiting]))
    return events.times


def _centre_effects(
    rng: np.random.Generator,
    n_centres: int,
    intercept_variance: float | None,
    slope_variance: float,
    correlation: float,
) -> tuple[Array, Array]:
    """Draw each centre's random intercept and random slope."""
    if intercept_variance is None:
        intercept_variance = 0.25
    intercept_variance = check_number("centre_variance", intercept_variance, 0, 100, closed=True)
    slope_variance = check_number("slope_variance", slope_variance, 0, 100, closed=True)
    correlation = check_number(
        "slope_correlation", correlation, -1, np.nextafter(1, 2), closed=True
    )
    intercept, independent = rng.standard_normal((2, n_centres))
    slope = correlation * intercept + math.sqrt(1 - correlation**2) * independent
    return math.sqrt(intercept_variance) * intercept, math.sqrt(slope_variance) * slope


def _genetic_effects(
    rng: np.random.Generator, cluster: Array, relatedness: ArrayLike, variance: float | None
) -> Array:
    """Draw a normal effect for each row, with the correlation ``relatedness`` within clusters."""
    variance = check_number(
        "genetic_variance", 1 if variance is None else variance, 0, 100, closed=True
    )
    n_clusters = cluster[-1] + 1
    correlation = np.asarray(relatedness, dtype=float)
    in_range = np.all((correlation >= 0) & (correlation <= 1))
    if correlation.shape not in ((), (n_clusters,)) or not in_range:
        raise ValueError("relatedness must be from 0 to 1: one number, or one for each cluster.")
    correlation = np.broadcast_to(correlation, n_clusters)[cluster]
    shared = np.sqrt(correlation) * rng.standard_normal(n_clusters)[cluster]
    individual = np.sqrt(1 - correlation) * rng.standard_normal(len(cluster))
    return np.asarray(math.sqrt(variance) * (shared + individual))


def _mean_censoring_time(event_times: Array, censoring: float) -> float:
    """Return the mean of the exponential censoring time that censors this share of the rows.

    Rows with a frailty of 0 are cured, and so always censored. They count toward the share if it
    is larger than theirs. Otherwise the share applies to the other rows alone.
    """
    finite = event_times[np.isfinite(event_times)]
    cured = 1 - len(finite) / len(event_times)
    if cured and not (censoring and len(finite)):
        raise ValueError(
            "Some clusters have frailty 0 and never fail, so censoring must be above 0, and there "
            "must be enough clusters for some to fail."
        )
    if not censoring:
        return np.inf
    target = (censoring - cured) / (1 - cured) if censoring > cured else censoring
    log_times = np.log(np.maximum(finite, 1e-300))

    def excess_censoring(log_mean: float) -> float:
        return float(-np.expm1(-np.exp(np.minimum(log_times - log_mean, 50))).mean() - target)

    lowest = log_times.min() - 5
    highest = log_times.max() + 1 - np.log(target)
    return float(np.exp(optimize.brentq(excess_censoring, lowest, highest)))
