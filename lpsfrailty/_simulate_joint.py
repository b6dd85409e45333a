"""Simulate recurrent events and death from the joint frailty model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import check_choice, check_integer, check_number, random_generator
from lpsfrailty._families import resolve_family
from lpsfrailty._numerics import Array

_MAX_ROWS = 50_000_000
_MAX_ROWS_PER_SUBJECT = 20_000


def _check_pair(name: str, values: Any, low: float, high: float = np.inf) -> list[float]:
    if np.shape(values) != (2,):
        raise ValueError(f"{name}={values!r} is not valid. Give two numbers.")
    return [check_number(name, value, low, high) for value in values]


def simulate_joint(
    n_subjects: int,
    *,
    beta: Sequence[float] = (-0.5, 0.3),
    terminal_beta: Sequence[float] = (-0.3, 0.5),
    power: float = 1.0,
    frailty_variance: float = 0.8,
    distribution: str = "gamma",
    timescale: str = "calendar",
    shape: Sequence[float] = (1.2, 1.5),
    scale: Sequence[float] = (1.0, 4.0),
    follow_up: Sequence[float] = (2.0, 5.0),
    seed: Any = None,
) -> pd.DataFrame:
    """Draw start-stop rows of recurrences and death, with Weibull baselines.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    beta, terminal_beta : pair of float
        For recurrences and for death, the coefficients of ``z1``, which is 0 or 1, and of
        ``z2``, which is standard normal.
    power, distribution, timescale
        As for ``jointfrail``.
    frailty_variance : float
        The variance of the frailty, whose mean is 1.
    shape, scale : pair of float
        For recurrences and for death; a cumulative baseline is ``(t / scale) ** shape``.
    follow_up : pair of float
        Censoring is uniform between these times.
    seed : int, optional
        Or anything else that ``numpy.random.default_rng`` takes.

    Returns
    -------
    pandas.DataFrame
        Columns ``id, start, stop, event, death, z1, z2``.

    Examples
    --------
    >>> from lpsfrailty import simulate_joint
    >>> simulate_joint(50, power=0.5, seed=1)["id"].nunique()
    50
    """
    n_subjects = check_integer("n_subjects", n_subjects, 1)
    power = check_number("power", power, -10, 10)
    check_choice("distribution", distribution, ("gamma", "lognormal"))
    check_choice("timescale", timescale, ("calendar", "gap"))
    recurrent_shape, terminal_shape = _check_pair("shape", shape, 0)
    recurrent_scale, terminal_scale = _check_pair("scale", scale, 0)
    beta = _check_pair("beta", beta, -100, 100)
    terminal_beta = _check_pair("terminal_beta", terminal_beta, -100, 100)
    frailty_variance = check_number("frailty_variance", frailty_variance, 0, closed=True)
    earliest, latest = sorted(_check_pair("follow_up", follow_up, 0))

    rng = random_generator(seed)
    family = resolve_family(distribution)
    frailty_parameter = family.from_variance(frailty_variance)
    frailty = family.at(frailty_parameter).sample(rng, n_subjects, frailty_parameter)
    frailty = np.maximum(frailty, 1e-30)
    z1 = rng.integers(0, 2, n_subjects)
    z2 = rng.standard_normal(n_subjects)
    recurrent_ratio, terminal_ratio = np.exp(np.array([beta, terminal_beta]) @ np.array([z1, z2]))
    hazard_at_death = rng.exponential(size=n_subjects) / (terminal_ratio * frailty**power)
    death_time = terminal_scale * hazard_at_death ** (1 / terminal_shape)
    end = np.minimum(death_time, rng.uniform(earliest, latest, n_subjects))
    subject, start, stop, event = _draw_recurrences(
        rng, recurrent_ratio * frailty, end, recurrent_shape, recurrent_scale, timescale
    )
    died = ~event & (death_time <= end)[subject]
    return pd.DataFrame(
        {
            "id": subject + 1,
            "start": start,
            "stop": stop,
            "event": event.astype(np.int64),
            "death": died.astype(np.int64),
            "z1": z1[subject],
            "z2": z2[subject],
        }
    )


def _draw_recurrences(
    rng: np.random.Generator,
    relative_hazard: Array,
    end: Array,
    shape: float,
    scale: float,
    timescale: str,
) -> list[Array]:
    """Return the subject, start, stop and event of each row, sorted by subject and time.

    Each round draws the next recurrence of each subject who is still before their ``end``.
    """
    subject = np.arange(len(end))
    start = np.zeros(len(end))
    rounds = []
    n_rows = 0
    while len(subject):
        origin = start if timescale == "gap" else 0
        cumulative_hazard = ((start - origin) / scale) ** shape
        cumulative_hazard += rng.exponential(size=len(subject)) / relative_hazard[subject]
        stop = np.maximum(origin + scale * cumulative_hazard ** (1 / shape), start * (1 + 1e-9))
        event = stop < end[subject]
        rounds.append((subject, start, np.minimum(stop, end[subject]), event))
        n_rows += len(subject)
        if n_rows > _MAX_ROWS or len(rounds) > _MAX_ROWS_PER_SUBJECT:
            raise ValueError("These settings give too many recurrences. Raise the first scale.")
        subject = subject[event]
        start = stop[event]
    columns = [np.concatenate(parts) for parts in zip(*rounds, strict=True)]
    by_subject = np.argsort(columns[0], kind="stable")
    return [column[by_subject] for column in columns]
