"""Simulate competing risks and multi-state data, with frailties shared within centres."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lpsfrailty._errors import check_choice, check_number, random_generator
from lpsfrailty._families import PVF, Family
from lpsfrailty._numerics import Array
from lpsfrailty._results.argument_types import Distribution
from lpsfrailty._simulation.options import (
    Seed,
    Treatment,
    check_coefficients,
    check_pair,
    cluster_sizes,
    draw_covariates,
    frailty_family,
)
from lpsfrailty._simulation.processes import Weibull

_CENSORED, _EVENT_FREE = "censor", "event-free"
_MAX_STAYS = 20_000


def simulate_states(
    n_clusters: int,
    cluster_size: int | Sequence[int] | Array,
    *,
    transitions: Sequence[str] = ("well -> ill", "well -> dead", "ill -> dead"),
    beta: Array | Sequence[float] | Sequence[Sequence[float]] = (-0.5, 0.3),
    frailty_variance: float | Sequence[float] = 0.25,
    dependence: Literal["independent", "correlated", "shared"] = "independent",
    correlation: float | Sequence[Sequence[float]] | Array | None = None,
    power: float | Sequence[float] | None = None,
    distribution: Distribution | PVF | None = None,
    timescale: Literal["calendar", "gap"] = "calendar",
    shape: float | Sequence[float] = 1.2,
    scale: float | Sequence[float] = 5.0,
    follow_up: Sequence[float] = (2.0, 5.0),
    treatment: Treatment = "individual",
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw competing risks or multi-state data for patients in centres, with Weibull baselines.

    Each centre has a frailty for each transition. Everyone starts at time 0, in the state that
    the first transition leaves.

    Parameters
    ----------
    n_clusters : int
        The number of centres.
    cluster_size : int or sequence of int
        The number of patients: one for all centres, or one for each.
    transitions : sequence of str
        Names such as ``"well -> ill"``; by default those of the illness-death model. For
        competing risks give the causes alone, as in ``["relapse", "death"]``.
    beta : sequence of float, or one such sequence for each transition, default (-0.5, 0.3)
        The log hazard ratios of ``z1``, which is 0 or 1, and of ``z2``, ``z3`` and so on, which
        are standard normal.
    frailty_variance : float or sequence of float, default 0.25
        The variance of the frailty, whose mean is 1: one for all transitions, or one for each.
        For a lognormal frailty the variance of its log, which ``msfrail`` reports, is
        ``log(1 + frailty_variance)``.
    dependence : {"independent", "correlated", "shared"}, default "independent"
        How a centre's frailties are related, as in ``msfrail``.
    correlation : float or matrix, optional
        With "correlated", the correlation of the log frailties: one for all pairs, or a matrix.
        By default 0.5.
    power : float or sequence of float, optional
        With "shared", the power of the frailty in each transition after the first. By default 1.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF, optional
        The frailties' distribution. By default the gamma, or with "correlated" the lognormal.
    timescale : {"calendar", "gap"}, default "calendar"
        Whether hazards depend on the time since the start, or since entering the current state.
    shape, scale : float or sequence of float, default 1.2 and 5
        A cumulative baseline hazard is ``(t / scale) ** shape``. Give one number for all
        transitions, or one for each.
    follow_up : pair of float, default (2.0, 5.0)
        Censoring is uniform between these times.
    treatment : {"individual", "cluster"}, default "individual"
        Who is randomised to ``z1``: each patient, or half of the centres.
    seed : int, optional
        The seed, which makes the data repeatable. Anything that ``numpy.random.default_rng`` takes
        will do.

    Returns
    -------
    pandas.DataFrame
        A row for each stay in a state, with columns ``id, centre, start, stop, from, to, z1, z2``.
        ``to`` is a categorical whose first level, "censor", marks the end of follow-up. In
        competing risks each patient has one row, so ``Surv(stop, to)`` is the response.

    See Also
    --------
    msfrail : Fits these models.

    Examples
    --------
    >>> from lpsfrailty import simulate_states
    >>> data = simulate_states(20, 30, transitions=["relapse", "death"], seed=1)
    >>> len(data), data["to"].cat.categories.tolist()
    (600, ['censor', 'relapse', 'death'])
    """
    sizes = cluster_sizes(n_clusters, cluster_size)
    states, origins, destinations = _read_transitions(transitions)
    n_transitions = len(origins)
    check_choice("timescale", timescale, ("calendar", "gap"))
    shapes = _one_for_each("shape", shape, n_transitions, 0)
    scales = _one_for_each("scale", scale, n_transitions, 0)
    coefficients = _coefficients(beta, n_transitions)
    earliest, latest = sorted(check_pair("follow_up", follow_up, 0))

    rng = random_generator(seed)
    frailties = _draw_frailties(
        rng,
        (n_transitions, len(sizes)),
        dependence,
        distribution,
        frailty_variance,
        correlation,
        power,
    )
    centre = np.repeat(np.arange(len(sizes)), sizes)
    covariates = draw_covariates(rng, centre, coefficients.shape[1], treatment)
    values = np.array(list(covariates.values())).reshape(len(covariates), len(centre))
    subject, start, stop, origin, destination = _draw_stays(
        rng,
        list(zip(origins, destinations, map(Weibull, shapes, scales), strict=True)),
        frailties[:, centre] * np.exp(coefficients @ values),
        rng.uniform(earliest, latest, len(centre)),
        clock_restarts=timescale == "gap",
    )
    names = np.array([*states, _CENSORED], dtype=object)
    return pd.DataFrame(
        {
            "id": subject + 1,
            "centre": centre[subject] + 1,
            "start": start,
            "stop": stop,
            "from": pd.Categorical(names[origin], names[sorted(set(origins))]),
            "to": pd.Categorical(names[destination], names[[-1, *sorted(set(destinations))]]),
            **{name: column[subject] for name, column in covariates.items()},
        }
    )


def _read_transitions(transitions: Sequence[str]) -> tuple[list[str], list[int], list[int]]:
    """Return the states, and the numbers of those that each transition leaves and enters."""
    if np.ndim(transitions) != 1 or not len(transitions):
        raise ValueError(
            f"transitions={transitions!r} is not valid. Give a list of names, such as "
            "['well -> ill', 'ill -> dead'], or of causes, such as ['relapse', 'death']."
        )
    pairs: list[list[str]] = []
    for name in transitions:
        pair = [part.strip() for part in str(name).split("->")]
        pair = [_EVENT_FREE, *pair] if len(pair) == 1 else pair
        if len(pair) > 2 or not all(pair) or pair[0] == pair[1] or _CENSORED in pair:
            raise ValueError(
                f"The transition {name!r} is not valid. Name two different states, as in "
                f"'well -> ill', neither of them {_CENSORED!r}."
            )
        if pair in pairs:
            raise ValueError(f"transitions lists {name!r} twice. Give each transition once.")
        pairs.append(pair)
    states = list(dict.fromkeys(state for pair in pairs for state in pair))
    reached = {states[0]}
    for _ in states:
        reached |= {entered for left, entered in pairs if left in reached}
    if unreached := [state for state in states if state not in reached]:
        raise ValueError(
            f"No transitions lead from {states[0]!r}, where everyone starts, to {unreached[0]!r}. "
            "List first a transition that leaves the starting state."
        )
    origins, destinations = ([states.index(pair[side]) for pair in pairs] for side in (0, 1))
    return states, origins, destinations


def _one_for_each(
    name: str, value: ArrayLike, count: int, low: float, *, closed: bool = False
) -> list[float]:
    if np.shape(value) not in ((), (count,)):
        raise ValueError(f"{name}={value!r} is not valid. Give one number, or a list of {count}.")
    values = np.broadcast_to(np.asarray(value, dtype=object), count)
    return [check_number(name, each, low, closed=closed) for each in values]


def _coefficients(beta: ArrayLike, n_transitions: int) -> Array:
    """Return the log hazard ratios, as (transitions, covariates)."""
    given = np.asarray(beta, dtype=object)
    if given.ndim == 2 and len(given) != n_transitions:
        raise ValueError(
            f"beta has {len(given)} lists for {n_transitions} transitions. Give one list of log "
            "hazard ratios for all transitions, or one for each."
        )
    rows = list(given) if given.ndim == 2 else [beta] * n_transitions
    return np.array([check_coefficients("beta", row) for row in rows])


def _draw_frailties(
    rng: np.random.Generator,
    shape: tuple[int, int],
    dependence: str,
    distribution: str | PVF | None,
    variance: ArrayLike,
    correlation: ArrayLike | None,
    power: ArrayLike | None,
) -> Array:
    """Draw the factor by which each centre multiplies each hazard, as (transitions, centres)."""
    check_choice("dependence", dependence, ("independent", "correlated", "shared"))
    if correlation is not None and dependence != "correlated":
        raise ValueError("correlation needs dependence='correlated'.")
    if power is not None and dependence != "shared":
        raise ValueError("power needs dependence='shared'.")
    n_transitions, n_centres = shape
    needs_normal = "dependence='correlated'" if dependence == "correlated" else None
    family = frailty_family(distribution, needs_normal)
    n_variances = 1 if dependence == "shared" else n_transitions
    variances = _one_for_each("frailty_variance", variance, n_variances, 0, closed=True)
    parameters = np.array([family.from_variance(each) for each in variances])
    if dependence == "correlated":
        root = _correlation_root(0.5 if correlation is None else correlation, n_transitions)
        deviation = np.sqrt(parameters)[:, None] * (root @ rng.standard_normal(shape))
        return np.asarray(np.exp(deviation - parameters[:, None] / 2))
    frailties = _independent_frailties(rng, family, parameters, n_centres)
    if dependence == "independent":
        return frailties
    powers = _one_for_each("power", 1 if power is None else power, n_transitions - 1, -10)
    return np.asarray(np.maximum(frailties, 1e-30) ** np.array([1.0, *powers])[:, None])


def _independent_frailties(
    rng: np.random.Generator, family: Family, parameters: Array, n_centres: int
) -> Array:
    return np.array([family.at(each).sample(rng, n_centres, each) for each in parameters])


def _correlation_root(correlation: ArrayLike, size: int) -> Array:
    """Return the symmetric square root of a correlation matrix, which may be singular."""
    matrix = np.asarray(correlation, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape == (size, size) and np.allclose(matrix, matrix.T):
        values, vectors = np.linalg.eigh(matrix)
        if values[0] > -1e-9 and np.allclose(matrix.diagonal(), 1):
            return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)
    raise ValueError(
        f"correlation={correlation!r} is not possible among {size} transitions. Give one number "
        f"from {-1 / max(size - 1, 1):.3g} to 1, or a {size} by {size} correlation matrix."
    )


def _draw_stays(
    rng: np.random.Generator,
    transitions: list[tuple[int, int, Weibull]],
    relative_hazards: Array,
    censoring_time: Array,
    clock_restarts: bool,
) -> list[Array]:
    """Return the subject, start, stop, state and next state (-1 if censored) of every stay.

    Each round draws a latent time for every way out of a subject's state, and takes the earliest.
    """
    subject = np.arange(len(censoring_time))
    start, state = np.zeros(len(subject)), np.zeros(len(subject), dtype=int)
    transient = [origin for origin, _, _ in transitions]
    rounds = []
    while len(subject):
        stop, next_state = censoring_time[subject], np.full(len(subject), -1)
        zero = start if clock_restarts else 0.0
        for k, (origin, destination, baseline) in enumerate(transitions):
            with np.errstate(divide="ignore", over="ignore"):
                hazard = rng.exponential(size=len(subject)) / relative_hazards[k, subject]
            time = np.maximum(zero + baseline.time_after(start - zero, hazard), start * (1 + 1e-9))
            first = (state == origin) & (time < stop)
            stop[first], next_state[first] = time[first], destination
        rounds.append((subject, start, stop, state, next_state))
        if len(rounds) > _MAX_STAYS:
            raise ValueError(
                "These settings give too many transitions to simulate. Raise scale, or shorten "
                "follow_up."
            )
        goes_on = np.isin(next_state, transient)
        subject, start, state = subject[goes_on], stop[goes_on], next_state[goes_on]
    columns = [np.concatenate(parts) for parts in zip(*rounds, strict=True)]
    by_subject = np.argsort(columns[0], kind="stable")
    return [column[by_subject] for column in columns]
