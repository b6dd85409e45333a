"""The step curves of a Cox model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._errors import FormulaError, warn
from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._models.problems import thin_strata_notes
from lpsfrailty._numerics import Array, chunks, exp, groups_of
from lpsfrailty._numerics.estimate import LOG, Estimate
from lpsfrailty._numerics.ties import snap_to
from lpsfrailty._prediction.predictor import CodedRows, CurvePredictor, PredictionOptions
from lpsfrailty._prediction.times import TimeRange, check_size, read_times

_VALUES_AT_ONCE = 1 << 15


def needs_smooth_baseline(what: str) -> FormulaError:
    """Return the refusal of a question that a step baseline does not answer."""
    return FormulaError(
        f"coxfrail()'s results have no {what}. Pass the same formula and data to lpsfrail(), "
        "whose results have it."
    )


class StepFollowUp(NamedTuple):
    """The follow-up of a stratum with a step baseline, which is flat until its first event."""

    end: float
    entry: float = 0.0

    def grid(self, start: float, count: int) -> Array:
        """Return evenly spaced times."""
        return np.linspace(start, self.end, count)


class CoxPredictor(CurvePredictor):
    """Curves from Breslow's estimate. Their limits take the frailty's variance as known."""

    kinds = ("survival", "risk", "cumulative_hazard")
    frailty_choices = ("marginal", "conditional")
    submodel: CoxSubmodel

    def __init__(self, submodel: CoxSubmodel, options: PredictionOptions) -> None:
        super().__init__([submodel], options)

    def check_kind(self, kinds: tuple[str, ...] | None = None) -> None:
        if self.options.kind in ("hazard", "expected_events"):
            raise needs_smooth_baseline(f"predict(kind={self.options.kind!r})")
        super().check_kind(kinds)

    def read_rows(self, newdata: Any, start: Any, n_values: int) -> tuple[CodedRows, TimeRange]:
        if self.options.frailty == "cluster":
            raise needs_smooth_baseline("predict(frailty='cluster')")
        if start is not None:
            raise needs_smooth_baseline("predict(start=)")
        return super().read_rows(newdata, start, n_values)

    def time_range(self) -> TimeRange:
        design = self.submodel.design
        ends = np.zeros(design.rows.n_strata)
        np.maximum.at(ends, design.rows.predictors.stratum, design.rows.stop)
        follow_up = [StepFollowUp(end) for end in ends]
        return TimeRange(follow_up, design.strata, self.options.extrapolate, "step")

    def estimates(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        predictors, design = rows.predictors, self.submodel.design
        positions = np.arange(len(predictors))
        for stratum, chosen in groups_of(predictors.stratum):
            value, variance = self.submodel.log_cumulative_hazard(
                stratum, predictors.take(chosen), grids[stratum]
            )
            estimate = Estimate(value, variance, np.broadcast_to(np.inf, value.shape), self.scale)
            for part in chunks(len(value), _VALUES_AT_ONCE // value.shape[1]):
                piece = estimate.take(part)
                if self.options.frailty == "marginal" and self.fit.frailty_parameter > 0:
                    piece = self._marginal(piece)
                yield positions[chosen][part], slice(None), piece
        if design.sandwich and design.sandwich.thin_strata(design.rows)[predictors.stratum].any():
            warn(thin_strata_notes(design)[0])

    def baseline(self, times: Any, start: Any) -> Estimate:
        """Return Breslow's steps without limits, at the event times unless others are given."""
        times = None if times is None else read_times(times)
        CurvePredictor.check_kind(self, ("survival", "cumulative_hazard"))
        if start is not None:
            raise needs_smooth_baseline("baseline(start=)")
        steps, design = self.submodel.fit.estimate, self.submodel.design
        at, stratum = steps.times, steps.stratum
        hazard = pd.Series(exp(steps.log_increments)).groupby(stratum).cumsum().to_numpy()
        if times is not None:
            n_strata = design.rows.n_strata
            check_size(n_strata, len(times))
            # Each jump is in force from the first of the sorted times that reaches it.
            reached = np.zeros((n_strata, len(times) + 1))
            np.maximum.at(reached, (stratum, np.searchsorted(snap_to(times, at), at)), hazard)
            hazard = np.maximum.accumulate(reached, axis=1)[:, :-1].ravel()
            at = np.tile(times, n_strata)
            stratum = np.repeat(np.arange(n_strata), len(times))
        levels = {"time": at}
        if design.strata is not None:
            levels = {"stratum": design.strata.to_flat_index()[stratum]} | levels
        index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        with np.errstate(divide="ignore"):
            value = np.log(hazard)
        unknown = np.full(len(value), np.nan)
        return Estimate(value, unknown, np.full(len(value), np.inf), self.scale, index)

    def _marginal(self, conditional: Estimate) -> Estimate:
        """Average over the gamma frailty, which turns H and its limits into log(1 + v H) / v."""
        variance, alpha = self.fit.frailty_parameter, self.options.alpha
        hazards = replace(conditional, scale=LOG).band(alpha)
        logs = np.log(np.log1p(variance * hazards) / variance)
        return Estimate.from_limits(logs[0], logs[1:], alpha, self.scale)
