"""The frozen bundle that the design layer hands on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._design.encoder import Encoded, Encoder
from lpsfrailty._design.formula import parse
from lpsfrailty._design.messages import unknown_column
from lpsfrailty._design.scope import Scope
from lpsfrailty._design.selection import RowCounts
from lpsfrailty._design.table import Table, as_frame
from lpsfrailty._engines.rows import Rows
from lpsfrailty._errors import DataError, FormulaError

_UNREPEATABLE = (
    "cannot be computed for new data: it depends on the other rows, or on a function or value "
    "that has changed. Use center(), scale(), mean() or median(), which keep their fitted values."
)


@dataclass(frozen=True, eq=False)
class Source:
    """All that is needed to read the formula again, as after loading a saved fit.

    ``columns`` holds the columns and rows that were used, and ``borrowed`` the caller's
    functions and values.
    """

    formula: str
    column_names: list[str]
    reserved: list[str]
    columns: pd.DataFrame
    borrowed: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows to fit, with the names and labels that turn results back into the user's terms.

    ``names`` and ``term_of`` describe the linear columns. ``smooths`` names the pspline
    terms, and ``varying`` maps each tvc term to the names of its columns. ``subjects`` holds
    the labels of ``subject=``, under the column's name.
    """

    source: Source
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
    counts: RowCounts
    notes: list[str]
    distribution: str | None
    subjects: pd.Index | None = None

    @property
    def smooth_terms(self) -> list[str]:
        """The pspline and tvc terms, in the order of their parameters."""
        return [*self.smooths, *self.varying]

    @cached_property
    def encoder(self) -> Encoder:
        """The coding of new data, learnt from the source on first use."""
        source = self.source
        scope = Scope(source.column_names, source.borrowed)
        try:
            formula = parse(source.formula, scope, source.reserved)
        except FormulaError as error:
            raise FormulaError(
                f"{error} A saved fit cannot hold your own functions: define them before "
                "loading it, or pass load(path, namespace={...})."
            ) from None
        encoder = Encoder(formula, Table(source.columns), self.rows.weight)
        encoder.fitted()
        return encoder

    def column(self, name: str) -> pd.Series:
        """Return one of the columns that the fit used."""
        if not isinstance(name, str) or name not in self.source.columns:
            place = "the model's formula"
            raise DataError(unknown_column(str(name), list(self.source.columns), place))
        return self.source.columns[name]

    def encode(self, newdata: Any, *, with_cluster: bool = False) -> Encoded:
        """Code new data as the fitted rows were; None stands for those rows."""
        if newdata is None:
            cluster = self.rows.cluster if with_cluster else None
            return Encoded(
                self.index, np.ones(len(self.index), bool), self.rows.predictors, cluster
            )
        frame = as_frame(newdata, "newdata")
        return self._repeatable._encode(frame, with_cluster)

    def _encode(self, frame: pd.DataFrame, with_cluster: bool) -> Encoded:
        encoded = self.encoder.encode(frame, with_cluster)
        position = {name: k for k, name in enumerate(self.encoder.linear.names)}
        if absent := [name for name in self.names if name not in position]:
            raise FormulaError(f"The formula no longer gives the fitted column {absent[0]!r}.")
        linear = encoded.predictors.linear[:, [position[name] for name in self.names]]
        return encoded._replace(predictors=replace(encoded.predictors, linear=linear))

    @cached_property
    def _repeatable(self) -> "Design":
        """Check once that a few fitted rows, coded alone, come out as they did in the fit."""
        fitted = self.rows.predictors
        spread = np.unique(np.linspace(0, len(fitted) - 1, 7).astype(int))
        for chosen in (spread, spread[-1:]):
            try:
                again = self._encode(self.source.columns.iloc[chosen], False).predictors
            except DataError as error:
                raise FormulaError(f"A term {_UNREPEATABLE} ({error})") from None
            tables = [
                np.column_stack([p.linear, p.smooth, p.varying, p.offset, p.stratum])
                for p in (fitted.take(spread), fitted.take(chosen), again)
            ]
            same = np.abs(tables[1] - tables[2]) <= 1e-7 * np.abs(tables[0]).max(axis=0) + 1e-12
            if not same.all():
                varying = [name for names in self.varying.values() for name in names]
                names = [*self.names, *self.smooths, *varying, "offset()", "strata()"]
                raise FormulaError(f"{names[np.argmin(same.all(axis=0))]} {_UNREPEATABLE}")
        return self
