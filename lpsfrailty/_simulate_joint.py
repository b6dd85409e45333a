"""Recurrent events and death from the joint frailty model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import check_choice, check_integer, check_number
from lpsfrailty._families import resolve

_MOST_ROWS, _MOST_EACH = 50_000_000, 20_000


def _pair(name: str, values: Any, low: float, high: float = np.inf) -> list[float]:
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
    count, power = check_integer("n_subjects", n_subjects, 1), check_number("power", power, -10, 10)
    check_choice("distribution", distribution, ("gamma", "lognormal"))
    check_choice("timescale", timescale, ("calendar", "gap"))
    shape, scale = _pair("shape", shape, 0), _pair("scale", scale, 0)
    effects = [_pair("beta", beta, -100, 100), _pair("terminal_beta", terminal_beta, -100, 100)]
    family, rng = resolve(distribution), np.random.default_rng(seed)
    v = family.from_variance(check_number("frailty_variance", frailty_variance, 0, closed=True))
    frailty = np.maximum(family.at(v).sample(rng, count, v), 1e-30)
    z1, z2 = rng.integers(0, 2, count), rng.standard_normal(count)
    rate, risk = np.exp(effects @ np.array([z1, z2])) * [frailty, frailty**power]
    death = scale[1] * (rng.exponential(size=count) / risk) ** (1 / shape[1])
    earliest, latest = sorted(_pair("follow_up", follow_up, 0))
    end = np.minimum(death, rng.uniform(earliest, latest, count))
    who, start, rounds, total = np.arange(count), np.zeros(count), [], 0
    while len(who):
        origin = start * (timescale == "gap")
        hazard = ((start - origin) / scale[0]) ** shape[0]
        hazard += rng.exponential(size=len(who)) / rate[who]
        stop = np.maximum(origin + scale[0] * hazard ** (1 / shape[0]), start * (1 + 1e-9))
        event = stop < end[who]
        rounds.append((who, start, np.minimum(stop, end[who]), event))
        if (total := total + len(who)) > _MOST_ROWS or len(rounds) > _MOST_EACH:
            raise ValueError("These settings give too many recurrences. Raise the first scale.")
        who, start = who[event], stop[event]
    columns = [np.concatenate(parts) for parts in zip(*rounds, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    who, start, stop, event = (column[order] for column in columns)
    died = ~event & (death <= end)[who]
    return pd.DataFrame(
        {"id": who + 1, "start": start, "stop": stop, "event": event, "death": died}
        | {"z1": z1[who], "z2": z2[who]}
    ).astype({"event": np.int64, "death": np.int64})
