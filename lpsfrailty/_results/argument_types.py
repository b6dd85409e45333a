"""The types of the arguments that the public functions and methods share.

Editors complete an option from its ``Literal``. The values are checked again when they are used.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray


class _HasColumns(Protocol):
    """A pandas, polars or pyarrow table. The last two are optional, so they cannot be named."""

    @property
    def columns(self) -> Any: ...


class _OneRow(Protocol):
    """One row of a pandas table."""

    def to_frame(self) -> Any: ...


Data: TypeAlias = _HasColumns | Mapping[str, Any] | Sequence[Mapping[str, Any]] | NDArray[np.void]
"""A table, a dict of columns, a list of rows, or a structured array."""

NewData: TypeAlias = Data | _OneRow

Column: TypeAlias = str | ArrayLike
"""The name of a column, or a value for each row."""

Time: TypeAlias = float | np.number[Any] | datetime.timedelta | np.timedelta64
Times: TypeAlias = Time | Sequence[Time] | ArrayLike
Values: TypeAlias = Sequence[Any] | ArrayLike
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | np.random.SeedSequence

Hypotheses: TypeAlias = (
    str | Sequence[str] | Mapping[Any, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
)
"""Linear hypotheses about the coefficients, in the forms that statsmodels takes."""

CurveKind: TypeAlias = Literal["survival", "risk", "expected_events", "cumulative_hazard", "hazard"]
FrailtyChoice: TypeAlias = Literal["marginal", "conditional", "cluster"]

Distribution: TypeAlias = Literal["gamma", "inverse_gaussian", "positive_stable", "lognormal"]
Missing: TypeAlias = Literal["drop", "raise"]
CovarianceType: TypeAlias = Literal["model", "robust"]
Resolution: TypeAlias = Time | Literal["auto"]
Progress: TypeAlias = bool | Literal["auto"]
