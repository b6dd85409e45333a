"""Simulate recurrent events and death from the joint frailty model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from lpsfrailty._errors import check_choice, check_integer, check_number, random_generator
from lpsfrailty._numerics import Array
from lpsfrailty._simulation.options import (
    Seed,
    check_coefficients,
    check_pair,
    check_total,
    frailty_family,
)
from lpsfrailty._simulation.processes import FirstEvents, Frailties, Weibull

_MAX_RECURRENCES = 50_000_000
_MAX_RECURRENCES_PER_SUBJECT = 20_000


def simulate_joint(
    n_subjects: int,
    *,
    beta: Sequence[float] = (-0.5, 0.3),
    terminal_beta: Sequence[float] = (-0.3, 0.5),
    power: float = 1.0,
    frailty_variance: float = 0.8,
    distribution: Literal["gamma", "lognormal"] | None = None,
    timescale: Literal["calendar", "gap"] = "calendar",
    shape: Sequence[float] = (1.2, 1.5),
    scale: Sequence[float] = (1.0, 4.0),
    follow_up: Sequence[float] = (2.0, 5.0),
    seed: Seed = None,
    half_life: float | None = None,
) -> pd.DataFrame:
    """Draw start-stop rows of recurrences and death, with Weibull baselines.

    Parameters
    ----------
    n_subjects : int
        The number of subjects.
    beta, terminal_beta : pair of float, default (-0.5, 0.3) and (-0.3, 0.5)
        For recurrences and for death, the coefficients of ``z1``, which is 0 or 1, and of
        ``z2``, which is standard normal.
    power : float, default 1
        The frailty U multiplies the hazard of a recurrence, and ``U ** power`` that of death.
    frailty_variance : float, default 0.8
        The variance of the frailty, whose mean is 1.
    distribution : {"gamma", "lognormal"}, optional
        The frailty's distribution. By default the gamma, or with ``half_life`` the lognormal.
    timescale : {"calendar", "gap"}, default "calendar"
        Whether the hazard of a recurrence depends on the time since the start of follow-up, or
        on the time since the last recurrence.
    shape, scale : pair of float, default (1.2, 1.5) and (1.0, 4.0)
        For recurrences and for death; a cumulative baseline is ``(t / scale) ** shape``.
    follow_up : pair of float, default (2.0, 5.0)
        Censoring is uniform between these times.
    seed : int, optional
        The seed, which makes the data repeatable. Anything that ``numpy.random.default_rng`` takes
        will do.
    half_life : float, optional
        Let the frailty change with time, as ``tvc(frailty(id))`` assumes: the correlation of its
        log halves with every ``half_life`` units of time. The variance of the log frailty, which
        that model reports, is ``log(1 + frailty_variance)``. With ``power=0`` death is
        independent censoring, so the recurrences can be fitted alone.

    Returns
    -------
    pandas.DataFrame
        A row for each interval at risk, with the columns ``id``, the subject; ``start`` and
        ``stop``; ``event`` and ``death``, 1 if the row ends in a recurrence or in death; and the
        covariates ``z1`` and ``z2``.

    See Also
    --------
    jointfrail : Fits this model.

    Examples
    --------
    >>> from lpsfrailty import simulate_joint
    >>> simulate_joint(50, power=0.5, seed=1)["id"].nunique()
    50
    """
    n_subjects = check_integer("n_subjects", n_subjects, 1)
    check_total(n_subjects)
    power = check_number("power", power, -10, 10)
    if distribution is not None:
        check_choice("distribution", distribution, ("gamma", "lognormal"))
    family = frailty_family(distribution, None if half_life is None else "half_life")
    check_choice("timescale", timescale, ("calendar", "gap"))
    baselines = map(Weibull, check_pair("shape", shape, 0), check_pair("scale", scale, 0))
    recurrent_baseline, terminal_baseline = baselines
    coefficients = [
        check_coefficients(name, check_pair(name, values, -100))
        for name, values in (("beta", beta), ("terminal_beta", terminal_beta))
    ]
    frailty_variance = check_number("frailty_variance", frailty_variance, 0, closed=True)
    earliest, latest = sorted(check_pair("follow_up", follow_up, 0))

    rng = random_generator(seed)
    frailties = Frailties(
        rng, family, family.from_variance(frailty_variance), n_subjects, half_life
    )
    z1 = rng.integers(0, 2, n_subjects)
    z2 = rng.standard_normal(n_subjects)
    recurrent_ratio, terminal_ratio = np.exp(np.array(coefficients) @ np.array([z1, z2]))
    deaths = FirstEvents(rng, terminal_baseline, n_subjects)
    censoring_time = rng.uniform(earliest, latest, n_subjects)
    recurrences = _Recurrences(rng, recurrent_baseline, n_subjects, timescale == "gap")
    followed = np.arange(n_subjects)
    for step_start, step_end in frailties.steps():
        frailty = np.maximum(frailties.values[followed], 1e-30)
        deaths.run(followed, terminal_ratio[followed] * frailty**power, step_start, step_end)
        end = np.minimum(deaths.times[followed], censoring_time[followed])
        current = recurrent_ratio[followed] * frailty
        recurrences.run(followed, current, step_start, np.minimum(end, step_end))
        followed = followed[end > step_end]
        if not len(followed):
            break
        frailties.advance(followed)

    subject, start, stop, event = recurrences.rows(np.minimum(deaths.times, censoring_time))
    died = ~event & (deaths.times <= censoring_time)[subject]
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


class _Recurrences:
    """The recurrences drawn so far."""

    def __init__(
        self, rng: np.random.Generator, baseline: Weibull, n_subjects: int, clock_restarts: bool
    ) -> None:
        self._rng = rng
        self._baseline = baseline
        self._clock_restarts = clock_restarts
        self._latest = np.zeros(n_subjects)
        self._counts = np.zeros(n_subjects, dtype=int)
        self._total = 0
        self._found: list[tuple[Array, Array, Array]] = []

    def run(self, subjects: Array, relative_hazard: Array, start: float, end: Array) -> None:
        """Draw the subjects' recurrences from ``start`` until each one's ``end``, in rounds."""
        while len(subjects):
            latest = self._latest[subjects]
            origin = latest if self._clock_restarts else 0.0
            hazard = self._rng.exponential(size=len(subjects)) / relative_hazard
            time = origin + self._baseline.time_after(np.maximum(latest, start) - origin, hazard)
            time = np.maximum(time, latest * (1 + 1e-9))
            recurs = time < end
            subjects, relative_hazard, end = subjects[recurs], relative_hazard[recurs], end[recurs]
            self._record(subjects, time[recurs])

    def _record(self, subjects: Array, times: Array) -> None:
        self._found.append((subjects, self._latest[subjects], times))
        self._latest[subjects] = times
        self._counts[subjects] += 1
        self._total += len(subjects)
        most = self._counts[subjects].max(initial=0)
        if self._total > _MAX_RECURRENCES or most > _MAX_RECURRENCES_PER_SUBJECT:
            raise ValueError(
                "These settings give too many recurrences to simulate. Raise the first number in "
                "scale, or shorten follow_up."
            )

    def rows(self, end: Array) -> list[Array]:
        """Return the subject, start, stop and event of each row, sorted by subject and time."""
        last_rows = (np.arange(len(end)), self._latest, end)
        columns = [np.concatenate(parts) for parts in zip(*self._found, last_rows, strict=True)]
        columns.append(np.arange(len(columns[0])) < self._total)
        by_subject = np.argsort(columns[0], kind="stable")
        return [column[by_subject] for column in columns]
