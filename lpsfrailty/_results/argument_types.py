"""The types of the arguments that the public functions and methods share.

Editors complete an option from its ``Literal``. The values are checked again when they are used.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from lpsfrailty._data.priors import PriorOption
from lpsfrailty._data.related import RelationshipMatrix
from lpsfrailty._families import PVF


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
FittingMethod: TypeAlias = Literal["adaptive", "paper"]
Ties: TypeAlias = Literal["efron", "breslow"]
Correlation: TypeAlias = Mapping[str, pd.DataFrame | RelationshipMatrix]


class FitOptions(TypedDict, total=False):
    """The options that ``cross_validate`` passes on to ``lpsfrail`` or ``coxfrail``."""

    subset: Column | None
    missing: Missing
    weights: Column | None
    subject: Column | None
    sampling_weights: Column | None
    cov_type: CovarianceType
    correlation: Correlation | None
    prior: PriorOption
    distribution: Distribution | PVF
    left_truncated: bool
    resolution: Resolution
    n_splines: int
    penalty_order: int
    smoothing: float | None
    method: FittingMethod
    ties: Ties


class PredictOptions(TypedDict, total=False):
    """The options that ``predict_array`` passes on to ``predict``."""

    kind: CurveKind
    frailty: FrailtyChoice
    alpha: float
    extrapolate: bool
    start: Times | None


class TTestOptions(TypedDict, total=False):
    """The options that ``t_test`` passes on to statsmodels."""

    cov_p: ArrayLike | None
    use_t: bool | None


class WaldTestOptions(TypedDict, total=False):
    """The options that ``wald_test`` passes on to statsmodels."""

    cov_p: ArrayLike | None
    invcov: ArrayLike | None
    use_f: bool | None
    df_constraints: int | None
    scalar: bool
