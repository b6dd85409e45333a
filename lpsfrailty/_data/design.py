"""The checked data of a model, with what is needed to name its results and to code new data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.encoder import EncodedData, Encoder
from lpsfrailty._data.estimable import LinearDependencies, not_estimable
from lpsfrailty._data.matching import ColumnMatching, match_columns
from lpsfrailty._data.random_design import RandomTermLabels
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._data.selection import RowCounts
from lpsfrailty._data.term_labels import Term, describe_terms
from lpsfrailty._errors import DataError, FormulaError, silenced, warn
from lpsfrailty._formula.factors import Grouping
from lpsfrailty._formula.formula import Formula, read_formula
from lpsfrailty._formula.messages import format_list, not_in_model
from lpsfrailty._formula.model_spec import FixedEffectsSpec, fixed_effects_spec
from lpsfrailty._formula.r_language.readings import PRESENT_READING
from lpsfrailty._formula.r_language.scope import Scope
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._numerics import Array


@dataclass(frozen=True, eq=False)
class FormulaSource:
    """All that is needed to read the formula again, as after loading a saved fit.

    ``values`` holds the columns that were used, each with ``n_rows``, and ``borrowed`` the caller's
    functions and values. ``related`` names the groupings that have a known correlation.
    ``reading`` is the version of the formula language under which the model was fitted.
    """

    formula: str
    column_names: list[str]
    reserved: list[str]
    values: Mapping[str, Any]
    n_rows: int
    borrowed: Mapping[str, Any]
    related: tuple[str, ...] = ()
    reading: int = PRESENT_READING

    def scope(self) -> Scope:
        """Return what the formula's names meant when the model was fitted."""
        return Scope(self.column_names, self.borrowed, self.reading)

    @cached_property
    def columns(self) -> pd.DataFrame:
        """The ``values`` as a frame."""
        return pd.DataFrame(self.values, index=pd.RangeIndex(self.n_rows), copy=False)


class SharedCoding(NamedTuple):
    """The place of one hazard's rows among all those of a model, which are the design ``whole``.

    Levels, knots and centres are learnt from the rows that ``learnt`` flags, so that a coefficient
    means the same in every hazard. ``own`` flags the hazard's rows, which are among those.
    """

    whole: "Design"
    learnt: Array
    own: Array

    def learn(self, formula: Formula, table: Table) -> Encoder:
        """Return the coding of the ``learnt`` rows, given a table of all the rows."""
        return Encoder(formula, table.select(self.learnt), self.whole.rows.weight[self.learnt])

    def restrict(self, encoder: Encoder) -> Encoder:
        """Return that coding for the hazard's own rows, with the clusters of all the rows."""
        clusters = encoder.clusters
        if clusters and not self.learnt.all():
            clusters = Grouping(encoder.formula.cluster, Table(self.whole.source.columns))
        return encoder.restricted(self.own[self.learnt], clusters)


class Subdistribution(NamedTuple):
    """The cause of a Fine-Gray model, and the observed row that each of its rows repeats.

    The observed rows come first. The others keep subjects at risk after their competing events.
    """

    cause: str
    origin: Array
    all_causes: tuple[str, ...] = ()

    @property
    def is_observed(self) -> Array:
        """Flags the rows that are in the user's data."""
        return np.asarray(self.origin == np.arange(len(self.origin)))


@dataclass(frozen=True, eq=False)
class Design:
    """The rows to fit, with the names and labels that turn results back into the user's terms.

    ``names`` and ``term_of`` describe the linear columns. ``smooths`` names the pspline
    terms, and ``varying`` maps each tvc term to the names of its columns. ``subjects`` holds
    the labels of ``subject=``, under the column's name. ``clusters`` are those of the term that
    is integrated exactly, and ``random_terms`` describes the others. ``coded`` has each linear
    variable's levels and codes, or None for numbers; a loaded fit has to read them again.
    ``censored_code`` is 0 for a status coded 0/1, 1 for one coded 1/2, and otherwise None.
    ``censoring_codes`` describes the values of the status that count as censoring, if several do.
    ``prior`` is the user's, on the coefficients of the linear columns. ``shared_coding`` is set
    for a hazard whose rows are coded together with those of others, and ``subdistribution`` for a
    Fine-Gray model. ``frailty_changes`` says that the clusters are those of ``tvc(frailty())``.
    """

    source: FormulaSource
    rows: Rows
    index: pd.Index
    names: list[str]
    term_of: list[str]
    smooths: list[str]
    varying: dict[str, list[str]]
    clusters: pd.Index | None
    strata: pd.Index | None
    response: str
    time_label: str
    event_coding: str
    censored_code: int | None
    counts: RowCounts
    notes: list[str]
    distribution: str | None
    subjects: pd.Index | None = None
    random_terms: tuple[RandomTermLabels, ...] = ()
    sandwich: Sandwich | None = None
    coded: Mapping[str, pd.Categorical | None] = field(default_factory=dict)
    censoring_codes: str = ""
    prior: CoefficientPrior | None = None
    frailty_changes: bool = False
    shared_coding: SharedCoding | None = None
    subdistribution: Subdistribution | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the caches: the encoder cannot be pickled, and is learnt again on first use."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def cluster_name(self) -> str:
        """The name of the grouping of the shared frailty, which is integrated exactly."""
        assert self.clusters is not None
        return ":".join(map(str, self.clusters.names))

    @cached_property
    def linear_terms(self) -> list[Term]:
        """The linear terms with their variables and levels, in the order of the coefficients."""
        return describe_terms(self)

    @property
    def smooth_terms(self) -> list[str]:
        """The pspline and tvc terms, in the order of their parameters."""
        return [*self.smooths, *self.varying]

    @property
    def encoder(self) -> Encoder:
        """The coding of new data, learnt from the source on first use."""
        return self._encoder_and_predictors[0]

    def learn_coding(self, formula: Formula, related: tuple[str, ...] = ()) -> Encoder:
        """Return the coding of a formula in this design's columns, learnt as for the fit."""
        if shared := self.shared_coding:
            return shared.restrict(shared.learn(formula, Table(shared.whole.source.columns)))
        table, weight = Table(self.source.columns), self.rows.weight
        if cause := self.subdistribution:
            observed = cause.is_observed
            encoder = Encoder(formula, table.select(observed), weight[observed])
            return encoder.repeated(cause.origin, table)
        return Encoder(formula, table, weight, related)

    @property
    def observed_weight(self) -> Array:
        """How many of the user's rows each row stands for; 0 if a Fine-Gray model added it."""
        cause, weight = self.subdistribution, self.rows.weight
        return weight * cause.is_observed if cause else weight

    @cached_property
    def _encoder_and_predictors(self) -> tuple[Encoder, Predictors]:
        source = self.source
        try:
            formula = read_formula(source.formula, source.scope(), source.reserved)
            encoder = self.learn_coding(formula, source.related)
            return encoder, encoder.fitted()
        except (DataError, FormulaError) as error:
            advice = "If an earlier version saved this fit, fit the model again."
            if getattr(source.borrowed, "lost", None):
                advice = (
                    "A saved fit cannot hold your own functions: define them before loading it, "
                    "or pass load(path, namespace={...})."
                )
            raise FormulaError(
                f"The formula cannot be evaluated on the new data. {error} {advice}"
            ) from None

    @cached_property
    def _matching(self) -> ColumnMatching:
        rows = self.rows
        if self.shared_coding:  # its encoder knows the clusters of every hazard
            rows = replace(rows, cluster=self.shared_coding.whole.rows.cluster)
        return match_columns(*self._encoder_and_predictors, rows, self.names, self.term_of)

    @property
    def exog(self) -> Array:
        """The matrix of the fixed effects, as a view that cannot be changed."""
        view = self.rows.predictors.linear.view()
        view.flags.writeable = False
        return view

    @cached_property
    def model_spec(self) -> FixedEffectsSpec:
        """formulaic's description of the columns of ``exog``."""
        builder = self.encoder.linear
        # A saved fit may label a term otherwise, so each column is traced to its present term.
        sources = self._matching.linear
        terms = [builder.term_of[sources.indices[first]] for first in sources.indptr[:-1]]
        term_of_column = dict(zip(self.names, terms, strict=True))
        return fixed_effects_spec(builder, term_of_column, self._fixed_effects)

    def _fixed_effects(self, newdata: Any) -> pd.DataFrame:
        """Return the fitted columns for new data, with NaN in the incomplete rows."""
        frame = as_frame(newdata, "newdata")
        complete, present = self.encoder.encode_linear(frame)
        values = np.full((len(frame), len(self.names)), np.nan)
        values[complete] = self._matching.fitted_columns(present)
        return pd.DataFrame(values, index=frame.index, columns=self.names)

    def column(self, name: str) -> pd.Series:
        """Return one of the columns that the fit used."""
        if not isinstance(name, str) or name not in self.source.columns:
            raise DataError(not_in_model(str(name), self.source.values, self.source.column_names))
        return self.source.columns[name]

    def encode(self, newdata: Any, *, with_cluster: bool = False) -> EncodedData:
        """Code new data as the fitted rows were; None stands for those rows."""
        if newdata is None:
            cluster = self.rows.cluster if with_cluster else None
            return EncodedData(
                self.index, np.ones(len(self.index), bool), self.rows.predictors, cluster
            )
        frame = as_frame(newdata, "newdata")
        matching = self._matching
        encoded = self.encoder.encode(frame, with_cluster)
        if (lost := not_estimable(self.departures(encoded.predictors))).any():
            warn(
                f"Rows {format_list(encoded.labels[encoded.complete][lost])} need a column that "
                "was left out of the model because its coefficient could not be estimated. Their "
                "predictions take that coefficient as 0, and should not be relied on."
            )
        return matching.applied(encoded)

    @property
    def predictor_columns(self) -> list[str]:
        """The columns that the covariates, the offsets and the strata are made from."""
        parts = self.encoder.formula.predictors
        return list(dict.fromkeys(name for part in parts for name in part.columns))

    def needs_lost_columns(self, frame: pd.DataFrame) -> Array:
        """Flag the rows whose hazard needs a column that was left out. None may be incomplete."""
        if self._dependencies is None:
            return np.zeros(len(frame), dtype=bool)
        with silenced():
            return not_estimable(self.departures(self.encoder.encode(frame, False).predictors))

    def departures(self, whole: Predictors) -> Array:
        """Return how far some rows, with every column, depart from the fitted collinearities."""
        return (
            self._dependencies.departures(whole)
            if self._dependencies
            else np.zeros((len(whole), 0))
        )

    @cached_property
    def _dependencies(self) -> LinearDependencies | None:
        unused = np.flatnonzero(abs(self._matching.linear).sum(axis=1) == 0)
        return (
            LinearDependencies.among(self._encoder_and_predictors[1], unused.tolist())
            if len(unused)
            else None
        )
