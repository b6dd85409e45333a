"""The readings of the formula language. A fit keeps the one under which it was fitted.

A correction to a function must not change what a saved fit's coefficients multiply. So a change
to the value of any call that was accepted before needs a new reading, and the former function
stays here. A call that used to be refused needs none.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import ContrastsRegistry

from lpsfrailty._formula.r_language import factor_functions
from lpsfrailty._formula.r_language.functions import FUNCTIONS
from lpsfrailty._formula.r_language.state import TransformState, stateful


class Reading(NamedTuple):
    """The built-in functions, and whether ``cluster(a/b)`` nests the labels or divides them."""

    functions: Mapping[str, Any]
    nests_clusters: bool


def _numpy_round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    return np.round(x, digits or decimals)


@stateful
def _pandas_cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    right: bool = True,
    *,
    include_lowest: bool = False,
    precision: int = 3,
    duplicates: str = "raise",
    ordered: bool = True,
    _state: TransformState,
) -> Any:
    """``cut`` with ``right`` as its fourth argument. It never closes the top interval."""
    return factor_functions.cut(
        x,
        breaks,
        labels,
        include_lowest=bool(include_lowest and right),
        right=bool(right),
        precision=precision,
        duplicates=duplicates,
        ordered=ordered,
        _state=_state,
    )


@stateful
def _factor_with_plain_label(
    x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: TransformState
) -> pd.Series:
    labels = [labels] if isinstance(labels, str) else labels
    return factor_functions.factor(x, levels, labels, ordered=ordered, _state=_state)


_AS_IN_PYTHON = {
    "round": _numpy_round,
    "cut": _pandas_cut,
    "contr": ContrastsRegistry,
    "factor": _factor_with_plain_label,
    "as.factor": _factor_with_plain_label,
}

READINGS = {
    1: Reading(FUNCTIONS | _AS_IN_PYTHON, nests_clusters=False),  # of formats 1 and 2
    2: Reading(FUNCTIONS, nests_clusters=True),
}
PRESENT_READING = max(READINGS)
