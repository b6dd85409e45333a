"""The outcomes by which a joint model is judged: those of each row, or each subject's death."""

from dataclasses import replace
from typing import cast

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.table import Table
from lpsfrailty._frailty.powers.integral import RECURRENT
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._numerics import Array, run_starts
from lpsfrailty._prediction.joint.history import read_new_follow_up, recurrence_spells


def one_row_each(rows: Rows) -> Rows:
    """Return each subject's first row at risk of death, run on to their death or censoring."""
    assert rows.cluster is not None and rows.start is not None
    order = np.lexsort((rows.stop, rows.cluster))
    first, last = (order[ends] for ends in _first_and_last(rows.cluster[order], rows.start[order]))
    return replace(rows.take(first), stop=rows.stop[last], event=rows.event[last])


def joint_outcomes(
    submodel: Submodel[Fit], table: Table, by_subject: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the positions of the new rows at risk in one part, and their start, stop and event.

    With ``by_subject`` they are the subjects' first rows, run on to death or censoring.
    """
    fit = cast(LPSFit, submodel.fit)
    layout = cast(RecurrenceAndDeath, fit.specification).layout
    follow_up = read_new_follow_up(fit.submodels, layout, table, "newdata", needs_deaths=True)
    start, stop, event = follow_up.start, follow_up.stop, follow_up.death
    first = last = np.arange(len(stop))
    if submodel is fit.submodels[RECURRENT]:
        start, stop, first = recurrence_spells(follow_up, layout)
        event, last = follow_up.recurrence, first
    elif by_subject:
        first, last = _first_and_last(follow_up.subject, start)
    order = np.argsort(follow_up.position[first])
    first, last = first[order], last[order]
    return follow_up.position[first], start[first], stop[last], event[last]


def _first_and_last(subject: Array, start: Array) -> tuple[Array, Array]:
    """Return each subject's first and last among sorted rows, refusing any who enter late."""
    first = run_starts(subject)
    if late := np.count_nonzero(start[first]):
        raise FormulaError(
            f"The risk of death is judged on subjects followed from time 0, but {late:,} enter "
            "later. Pass only the other subjects' rows as newdata, or use .terminal.concordance()."
        )
    return first, np.append(first[1:], len(subject)) - 1
