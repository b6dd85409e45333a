"""What every quantity asks of a fitted model: its curves for given rows, and their average."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.encoder import EncodedData
from lpsfrailty._data.linked_rows import LinkedRows
from lpsfrailty._data.response import warn_of_competing_risks
from lpsfrailty._data.rows import Predictors
from lpsfrailty._errors import check_choice, silenced
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._numerics.estimate import Estimate, Scale
from lpsfrailty._prediction.event_dependence import check_held_fixed
from lpsfrailty._prediction.scales import KINDS, SCALES
from lpsfrailty._prediction.tables import EstimateCollector, grid_index
from lpsfrailty._prediction.times import GRID_POINTS, TimeRange, check_size, read_row_starts


@dataclass(frozen=True)
class PredictionOptions:
    """The options that all predictions share, as the public ``predict`` describes them."""

    kind: str = "survival"
    frailty: str = "marginal"
    alpha: float = 0.05
    extrapolate: bool = False

    def __post_init__(self) -> None:
        check_choice("extrapolate", self.extrapolate, (False, True))
        normal_quantile(self.alpha)


class CodedRows(NamedTuple):
    """Rows to predict for.

    Attributes
    ----------
    labels, complete
        The label of each row, and whether it has all its covariates.
    by_submodel : tuple of Predictors
        The complete rows, coded for each of the predictor's submodels.
    cluster : Array, optional
        The fitted cluster of each complete row, or -1, if curves are wanted for the clusters.
    """

    labels: pd.Index
    complete: Array
    by_submodel: tuple[Predictors, ...]
    cluster: Array | None = None

    @property
    def predictors(self) -> Predictors:
        """The coding for the submodel whose event ends survival."""
        return self.by_submodel[-1]


class CurvePredictor(ABC):
    """The curves of a fit, or of one of its hazards, under some options.

    ``submodels`` are those whose covariates a row must have. The last of them is ``submodel``:
    its event ends survival, and times are on its clock.
    """

    kinds: ClassVar[tuple[str, ...]] = KINDS
    """The kinds of curve that the model has."""
    frailty_choices: ClassVar[tuple[str, ...]] = ("marginal", "conditional", "cluster")

    def __init__(self, submodels: Sequence[Submodel[Fit]], options: PredictionOptions) -> None:
        if options.frailty != "cluster":  # a model without it gives its own reason
            check_choice("frailty", options.frailty, self.frailty_choices)
        self.submodels = submodels
        self.submodel = submodels[-1]
        self.fit = self.submodel.fit
        self.options = options
        if options.kind == "risk":
            warn_of_competing_risks(self.submodel.design.censoring_codes)

    @property
    def scale(self) -> Scale:
        """The scale on which this kind of curve is estimated."""
        return SCALES[self.options.kind]

    @property
    def relevant(self) -> list[int]:
        """The places among ``submodels`` of those that this kind of curve depends on."""
        return [len(self.submodels) - 1]

    @property
    def used_columns(self) -> list[str]:
        """The columns that this kind of curve depends on."""
        designs = (self.submodels[k].design for k in self.relevant)
        return list(dict.fromkeys(name for design in designs for name in design.predictor_columns))

    @property
    def runs_past_events(self) -> bool:
        """Whether the curve goes on after a subject's first event."""
        return self.options.kind == "expected_events" or len(self.submodels) > 1

    def changing_columns(self) -> list[str]:
        """Name the columns that change in the fitted rows, within the follow-up of the curve."""
        whole, names = self.fit.follow_up_design.rows, []
        for design in (self.submodels[k].design for k in self.relevant):
            # The same rows on the clock of follow-up show their order, as gap times do not.
            if linked := LinkedRows.of(whole if len(design.rows) == len(whole) else design.rows):
                terms, table = design.encoder.formula.predictors, Table(design.source.columns)
                names += linked.changing(terms, table, self.runs_past_events)
        return list(dict.fromkeys(names))

    def check_event_columns(self, frame: pd.DataFrame | None) -> None:
        """Refuse a curve that runs on past events which would change the rows' covariates.

        None stands for the fitted rows.
        """
        if self.runs_past_events:
            frame = self.submodel.design.source.columns if frame is None else frame
            is_count = self.options.kind == "expected_events"
            check_held_fixed(self.fit, frame, self.used_columns, is_count)

    def check_kind(self, kinds: tuple[str, ...] | None = None) -> None:
        """Refuse a kind of curve that the model does not have, or that is not among ``kinds``."""
        check_choice("kind", self.options.kind, self.kinds if kinds is None else kinds)

    @abstractmethod
    def time_range(self) -> TimeRange:
        """Return the follow-up, with curves that start at the first entry in their stratum."""

    @abstractmethod
    def estimates(
        self, rows: CodedRows, time_range: TimeRange, grids: dict[int, Array]
    ) -> Iterator[tuple[Array, slice, Estimate]]:
        """Yield some complete rows, some of the times in their stratum's grid, and their curves."""

    @abstractmethod
    def draws(
        self, rows: CodedRows, time_range: TimeRange, times: Array, draws: ParameterDraws
    ) -> Iterator[tuple[Array, Array]]:
        """Yield some complete rows, and their curves on ``scale`` as (rows, times, draws)."""

    @abstractmethod
    def baseline(self, times: Any, start: Any) -> Estimate:
        """Return each stratum's curve at covariates 0 and a frailty of 1."""

    def plotted_baseline(self, start: Any) -> Estimate:
        """Return the baseline curves as a plot shows them."""
        return self.baseline(None, start)

    def at_covariates_zero(self, time_range: TimeRange, times: Array | None) -> Estimate:
        """Return each stratum's curve, with every smooth term at its mean, which is 0."""
        design = self.submodel.design
        n_strata, fitted = design.rows.n_strata, design.rows.predictors
        check_size(n_strata, GRID_POINTS if times is None else len(times))
        origin = Predictors(
            linear=np.zeros((n_strata, fitted.linear.shape[1])),
            smooth=np.full((n_strata, fitted.smooth.shape[1]), np.nan),
            varying=np.zeros((n_strata, fitted.varying.shape[1])),
            offset=np.zeros(n_strata),
            stratum=np.arange(n_strata),
        )
        labels = pd.RangeIndex(1) if design.strata is None else design.strata
        rows = CodedRows(labels, np.ones(n_strata, dtype=bool), (origin,))
        row_name = None if design.strata is None else "stratum"
        return self.estimate_rows(rows, time_range, times, row_name)

    def grids(
        self, rows: CodedRows, time_range: TimeRange, times: Array | None
    ) -> dict[int, Array]:
        """Return the checked times, or else a default grid, for each stratum of the rows."""
        strata = np.unique(rows.predictors.stratum).tolist() or [0]
        return {k: time_range.times(k, times) for k in strata}

    def code(self, frame: pd.DataFrame | None) -> CodedRows:
        """Code rows for every submodel; None stands for the fitted rows."""
        with_cluster = self.options.frailty == "cluster"
        encoded: list[EncodedData] = []
        for submodel in self.submodels:
            # Missing values are named once, though several submodels may use the column.
            named = any(not part.complete.all() for part in encoded)
            with silenced() if named and not self._adds_missing(frame, submodel) else nullcontext():
                encoded.append(submodel.design.encode(frame, with_cluster=with_cluster))
        last = encoded[-1]
        if len(encoded) == 1:
            return CodedRows(last.labels, last.complete, (last.predictors,), last.cluster)
        complete = np.all([part.complete for part in encoded], axis=0)
        by_submodel = tuple(part.predictors.take(complete[part.complete]) for part in encoded)
        cluster = None if last.cluster is None else last.cluster[complete[last.complete]]
        return CodedRows(last.labels, complete, by_submodel, cluster)

    def _adds_missing(self, frame: pd.DataFrame | None, submodel: Submodel[Fit]) -> bool:
        """Whether a value is missing in a column that a submodel uses and the first does not."""
        assert frame is not None
        columns = set(submodel.design.source.values) - set(self.submodels[0].design.source.values)
        return bool(frame[frame.columns.intersection(list(columns))].isna().any(axis=None))

    def check_covariates(self, by_submodel: Sequence[Predictors]) -> None:  # noqa: B027
        """Warn of covariates for which the model must extrapolate; linear ones never count."""

    def default_newdata(self) -> pd.DataFrame | None:
        """Return the rows to predict for if the user gives none; None means the fitted rows."""
        return None

    def fitted_covariates(self) -> pd.DataFrame:
        """Return the covariates with which each fitted row counts in an average."""
        return self.submodel.design.source.columns

    def read_rows(self, newdata: Any, start: Any, n_values: int) -> tuple[CodedRows, TimeRange]:
        """Read the rows that are to get ``n_values`` each, and where their curves start."""
        frame = self.default_newdata() if newdata is None else as_frame(newdata, "newdata")
        check_size(len(self.submodel.design.rows if frame is None else frame), n_values)
        rows = self.code(frame)
        self.check_covariates(rows.by_submodel)
        self.check_event_columns(frame if frame is None else frame[rows.complete])
        if isinstance(start, str) and frame is not None and start in frame.columns:
            start = frame[start]
        if not np.ndim(start):
            return rows, self.time_range().starting_at(start)
        starts = read_row_starts(start, rows.labels, rows.complete)
        return rows, self.time_range().starting_by_row(starts, rows.predictors.stratum)

    def estimate_rows(
        self, rows: CodedRows, time_range: TimeRange, times: Array | None, row_name: str | None
    ) -> Estimate:
        """Return each row's curve, by row and then time; incomplete rows get NaN."""
        strata, grids = rows.predictors.stratum, self.grids(rows, time_range, times)
        all_times = np.array(list(grids.values()))
        positions = np.flatnonzero(rows.complete)
        collector = EstimateCollector(len(rows.labels), all_times.shape[1], self.options.alpha)
        with self.computing():
            for chosen, part, estimate in self.estimates(rows, time_range, grids):
                collector.set(positions[chosen], part, estimate)
        grid_of_row = np.zeros(len(rows.labels), dtype=np.intp)
        grid_of_row[positions] = np.searchsorted(list(grids), strata)
        index = grid_index(row_name, rows.labels, "time", all_times, grid_of_row)
        return collector.estimate(self.scale, index, time_range.attrs(strata))

    @contextmanager
    def computing(self) -> Iterator[None]:
        """Limit the threads, and let a hazard that overflows give its limiting answer."""
        with self.fit.threads(), np.errstate(all="ignore"):
            yield
