"""The events of new data, read with the coding of the data that were fitted."""

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.response import read_events
from lpsfrailty._errors import DataError
from lpsfrailty._formula.expression import Expression
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array


def read_events_as_fitted(
    design: Design,
    table: Table,
    expression: Expression | None = None,
    *,
    require_same_coding: bool = False,
) -> Array:
    """Return 1 for each row with an event, 0 for a censored row, and NaN where it is missing.

    A status column of ones means events under a 0/1 coding, but censoring under a 1/2 coding,
    so the fit's coding decides. A column that plainly has the other of these two codings is read
    in its own, or refused if ``require_same_coding``. ``expression`` is the status, by default
    that of the design's formula.
    """
    events = read_events(expression or design.encoder.formula.response.event, table)
    if {design.censored_code, events.censored_code} != {0, 1}:
        return events.values
    if design.censored_code == 1 and not np.any(events.values == 0):
        return events.values - 1
    if require_same_coding:
        raise DataError(
            f"In the new data an event seems to mean that {events.coding}, but in the fit it "
            f"meant that {design.event_coding}. Code them alike."
        )
    return events.values
