"""What standardised curves, plots of groups and forecasts ask of a model's predictor."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subject_checks import has_recurrent_events
from lpsfrailty._errors import warn
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import IDENTITY, Estimate, Scale
from lpsfrailty._prediction.future import CovariatePath
from lpsfrailty._prediction.history import History, read_history
from lpsfrailty._prediction.nonparametric import RiskSpells, nelson_aalen
from lpsfrailty._prediction.predictor import CurvePredictor
from lpsfrailty._prediction.sample import Sample, binned
from lpsfrailty._prediction.scales import area_estimate
from lpsfrailty._prediction.sparse_rows import AverageCurve
from lpsfrailty._prediction.times import TimeRange, check_size


class GradientVariance(Protocol):
    """What turns the gradient of an average into its uncertainty, as ``DeltaMethod`` does."""

    def moments(self, gradient: Array) -> tuple[Array, Array]:
        """Return the variance and its degrees of freedom."""

    def margin(self, gradient: Array, alpha: float) -> Array:
        """Return half the width of a 1 - alpha interval."""

    def estimate(self, value: Array, gradient: Array, scale: Scale = IDENTITY) -> Estimate:
        """Return a value with its uncertainty."""


class AveragingPredictor(CurvePredictor):
    """A predictor whose curves can be averaged over a sample, or continued from a history."""

    plots_each_stratum: ClassVar[bool] = True
    """Whether the groups of a plot are by default the strata, and not everyone together."""

    @property
    def is_count(self) -> bool:
        """Whether the curve is a mean number of events, and not a probability."""
        return self.options.kind == "expected_events"

    def check_kind(self, kinds: tuple[str, ...] | None = None) -> None:
        """Also warn of a count that the model does not describe."""
        super().check_kind(kinds)
        if self.options.kind == "expected_events":
            self._check_that_events_recur()

    def _check_that_events_recur(self) -> None:
        rows = self.submodel.design.rows
        if rows.start is None:
            warn(
                "kind='expected_events' counts recurrent events in time since entry, but this "
                "model was fitted to single events or gap times. Fit Surv(start, stop, event) in "
                "calendar time, or use kind='risk' for the chance of an event."
            )
        elif not has_recurrent_events(rows):
            warn(
                "Expected events count recurrences, but nobody in the fitted data is known to "
                "have had one, so the count assumes that the hazard goes on after an event. Use "
                "kind='risk' for the chance of an event; if events do recur, fit with subject=."
            )

    def check_smooths(self, submodel: Any, predictors: Predictors) -> None:
        """Warn of covariates beyond the range of their splines, if the model has any."""

    def delta_method(self) -> GradientVariance:
        """Return the delta method for the gradients that ``average`` gives."""
        return self.fit.uncertainty.delta_method()

    @abstractmethod
    def has_unknown_hazard(self, position: int, predictors: Predictors) -> Array:
        """Flag the rows whose hazard, in one of the submodels, has no finite estimate."""

    def plotted_times(self, grid: Array, strata: Array) -> Array:
        """Return the times at which to draw a curve of these strata, across a default grid."""
        return grid

    @property
    @abstractmethod
    def gradient_size(self) -> int:
        """About how many parameters the gradient of an average has."""

    def condensed(self, sample: Sample) -> Sample:
        """Return a smaller sample with the same average curves."""
        return binned(self.submodel, sample)

    def common_times(
        self, samples: Sequence[Sample], time_range: TimeRange, times: Array | None
    ) -> tuple[TimeRange, Array]:
        """Return one start for all the samples' curves, and times that all their strata cover."""
        strata = np.concatenate([sample.predictors.stratum for sample in samples])
        time_range, times = time_range.common_to(strata, times)
        check_size(self.gradient_size, len(times))
        return time_range, times

    @abstractmethod
    def average(
        self, sample: Sample, time_range: TimeRange, times: Array, quantity: str
    ) -> AverageCurve:
        """Return a sample's mean "survival", "density" or "expected_events"."""

    def area_estimate(self, area: Array, lost: Array, variance: Array, df: Array) -> Estimate:
        """Return a sample's restricted mean, on the scale on which its limits are symmetric."""
        return area_estimate(area, lost, variance, df)

    def observed_events(self, spells: RiskSpells, rows: Array) -> pd.DataFrame:
        """Return the nonparametric mean number of events, from the spells of these fitted rows."""
        return nelson_aalen(*spells)

    def read_history(self, history: Any, subject: Any) -> History:
        """Read rows like those of the fit."""
        return read_history(self.submodel, history, subject)

    @abstractmethod
    def forecasts(
        self, history: History, path: CovariatePath, times: Array
    ) -> Iterator[tuple[Array, Estimate]]:
        """Yield some subjects at a time with their curves, at (subjects, times) ``times``."""
