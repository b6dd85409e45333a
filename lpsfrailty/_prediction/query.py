"""The options of a prediction, checked against the fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subject_checks import recurs
from lpsfrailty._errors import DataError, check_choice, warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._formula.messages import shown
from lpsfrailty._hazard.baseline import Baseline
from lpsfrailty._hazard.basis import MARGIN
from lpsfrailty._numerics import Array, chunks, groups_of, normal_quantile
from lpsfrailty._prediction.curves import GRID_POINTS, KINDS, Curves, read_time
from lpsfrailty._prediction.evidence import fitted_evidence, joined
from lpsfrailty._prediction.hazards import Hazards
from lpsfrailty._prediction.laws import Laws
from lpsfrailty._prediction.levels import law_of_rows, wholly_seen

CHUNK_VALUES = 1 << 18
"""The most entries of a gradient that stay in the processor's cache."""


class Query:
    """What is asked. ``start`` is the time from which all curves run, unless each row has one."""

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
        self.start: float | None = None
        self.start_asked = False
        self._by_row: tuple[Array, Array] | None = None
        if start is not None:
            self.start_at(start)

    def start_at(self, start: Any) -> None:
        """Give all the rows one start."""
        self.start, self.start_asked = read_time(start, "start"), True

    def start_by_row(self, starts: Array, strata: Array) -> None:
        """Give each of the rows to come a start of its own."""
        self._by_row, self.start_asked = (starts, strata), True

    def check_kind(self, kind: str, kinds: tuple[str, ...] = KINDS) -> None:
        """Refuse an unknown kind, and warn of a count that the model does not describe."""
        check_choice("kind", kind, kinds)
        if kind != "expected_events":
            return
        if self.fit.design.rows.start is None:
            warn(
                "kind='expected_events' counts recurrent events on a clock that runs on after "
                "each, but this fit is to single events or gap times. Fit Surv(start, stop, "
                "event) in calendar time, or use kind='risk' for the chance of an event."
            )
        elif not recurs(self.fit.design.rows):
            warn(
                "Expected events count recurrences, but nobody in the fitted data is known to "
                "have had one, so the count assumes that the hazard goes on after an event. Use "
                "kind='risk' for the chance of an event; if events do recur, fit with subject=."
            )

    def check_smooths(self, predictors: Predictors) -> None:
        """Warn of covariates beyond the range of their splines."""
        smooths = zip(self.fit.design.smooths, self.fit.structure.smooths, strict=True)
        for (name, basis), values in zip(smooths, predictors.smooth.T, strict=True):
            beyond = np.maximum(basis.low - values, values - basis.high) / (basis.high - basis.low)
            if not self.extrapolate and np.any(beyond > MARGIN):
                warn(
                    f"{name} was fitted from {basis.low:g} to {basis.high:g}; outside that range "
                    "it is continued as a straight line. Pass extrapolate=True to accept this."
                )

    def check_end(self, stratum: int, time: float, what: str = "Time") -> None:
        """Refuse a time past a stratum's follow-up."""
        end = self.fit.structure.baselines[stratum].end
        if time > end * (1 + 1e-12) and not self.extrapolate:
            raise DataError(
                f"{what} {time:g} is past the end of follow-up{self.of(stratum)}, "
                f"{end:g}. Pass extrapolate=True to carry the last hazard forward."
            )

    def window(self, stratum: int) -> tuple[Baseline, float, float]:
        """Return a stratum's basis, and the earliest and latest start of its curves."""
        basis = self.fit.structure.baselines[stratum]
        starts = np.array([] if self.start is None else [self.start])
        if self._by_row is not None:
            starts = self._by_row[0][self._by_row[1] == stratum]
        if not len(starts):
            return basis, basis.entry, basis.entry
        outside = (starts < basis.entry) | ((starts >= basis.end) & (not self.extrapolate))
        if outside.any():
            raise DataError(
                f"start={starts[outside][0]:g} lies outside the follow-up{self.of(stratum)}, "
                f"which runs from {basis.entry:g} to {basis.end:g}."
            )
        return basis, float(starts.min()), float(starts.max())

    def times(self, stratum: int, times: Array | None) -> Array:
        """Check the times against a stratum's follow-up; None gives a grid across it."""
        basis, start, _ = self.window(stratum)
        if times is None:
            if start >= basis.end:
                raise DataError(f"start={start:g} is past the follow-up, so times must be given.")
            return basis.grid(start, GRID_POINTS)
        self.check_end(stratum, times[-1])
        if self.start is None and self._by_row is None and np.any((times > 0) & (times < start)):
            warn(
                f"Nobody{self.of(stratum)} is at risk before time {start:g}, so the curves are "
                "conditional on survival to then. Pass start= to choose a later time."
            )
        return times

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Limit the threads, and let a hazard that overflows give its limiting answer."""
        with self.fit.threads(), np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            yield

    def groups(
        self, predictors: Predictors, cluster: Array | None, n_times: int
    ) -> Iterator[Curves]:
        """Yield the rows in groups small enough for their gradients to fit in the cache.

        A ``cluster`` of -1 is one that the fit has not seen.
        """
        fit, seen = self.fit, np.zeros(len(predictors), bool) if cluster is None else cluster >= 0
        whole = np.zeros_like(seen)
        levels = fit if isinstance(fit, MultilevelFit) and self.frailty != "conditional" else None
        if levels and self.frailty == "cluster" and predictors.groups is not None:
            cluster = np.full(len(seen), -1) if cluster is None else cluster
            seen |= (predictors.groups >= 0).any(axis=1)
            whole = wholly_seen(levels, predictors.groups, cluster)
        key = 3 * predictors.stratum.astype(int) + seen + whole
        with self.computing():
            laws, slot = self._laws(None if levels else cluster, seen)
            positions = np.arange(len(key))
            for code, where in groups_of(key):
                members, (stratum, own) = positions[where], divmod(code, 3)
                start = np.full((1, 1), self.window(stratum)[1])
                width = len(fit.structure.timed(stratum)) + len(fit.structure.centre)
                each = max(n_times, 32) * (max(fit.structure.size, laws.width) if own else width)
                for part in chunks(len(members), CHUNK_VALUES // each):
                    rows = members[part]
                    hazards = Hazards(fit.posterior, stratum, predictors.take(rows), bool(own))
                    if levels:
                        known = cluster[rows] if own and cluster is not None else None
                        law = laws.conditional(hazards.columns)
                        law = law_of_rows(
                            levels, law, predictors.take(rows), known, hazards.columns
                        )
                    elif own:
                        law = laws.of_clusters(slot[rows], hazards.columns)
                    elif self.frailty == "conditional":
                        law = laws.conditional(hazards.columns)
                    else:
                        law = laws.marginal(hazards.columns)
                    begin = start if self._by_row is None else self._by_row[0][rows, None]
                    yield Curves(rows, hazards, law, begin, self.start_asked)

    def label(self, table: pd.DataFrame, strata: Array) -> pd.DataFrame:
        """Record on a table the time from which its curves run, if they share one."""
        starts = {start for k in np.unique(strata) for start in self.window(k)[1:]}
        if len(starts) == 1:
            table.attrs["start"] = starts.pop()
        return table

    def of(self, stratum: int) -> str:
        """Name a stratum within a message."""
        strata = self.fit.design.strata
        return "" if strata is None else f" in stratum {shown(strata[stratum])}"

    def _laws(self, cluster: Array | None, seen: Array) -> tuple[Laws, Array]:
        """Return the laws, and the place of each row's cluster among them."""
        if cluster is None or not seen.any():
            return Laws(self.fit, self.quantile), np.zeros(0, dtype=np.intp)
        wanted = np.unique(cluster[seen])
        evidence = joined(list(fitted_evidence(self.fit, wanted)))
        return Laws(self.fit, self.quantile, evidence), np.searchsorted(wanted, cluster)
