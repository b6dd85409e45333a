"""What follows for a prediction if a column changes during follow-up, above all with events.

A curve holds its covariates fixed. Up to the next event that is right for such a column too, once
it has moved on with the last event. A count of events goes beyond the next, so it is refused.
A joint model's survival goes beyond it too, but gets only a warning.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from lpsfrailty._data.event_columns import EventColumn
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._numerics import Array


def _among(fit: Fit, frame: pd.DataFrame) -> Iterator[EventColumn]:
    return (column for column in fit.event_columns if column.name in frame.columns)


def warn_of_changing(names: Collection[str]) -> None:
    """Warn of an average that holds fixed some columns which changed during follow-up."""
    if names:
        warn(
            f"{format_list(list(names))} changed during follow-up, but the curves hold each "
            "subject's value fixed, so they are not those of the subjects in the data. They leave "
            "out any effect that acts through such a change, and a difference between them can "
            "have the wrong sign. For the total effect, fit a model of the covariates at entry "
            "alone. To hold the values fixed on purpose, pass one row for each subject as newdata, "
            "or in a plot set them with at=."
        )


def check_held_fixed(fit: Fit, frame: pd.DataFrame, used: Collection[str], is_count: bool) -> None:
    """Check the ``used`` columns of rows whose curve runs on past events: a count, or survival.

    Survival with such a column held fixed is still that of someone who has no further event.
    """
    for column in _among(fit, frame):
        name = column.name
        if name not in used or (column.determined and column.is_final(frame).all()):
            continue
        if column.determined and is_count:
            raise FormulaError(
                f"Expected events cannot be computed from this model: {name!r} changes with each "
                "subject's events, as an event number does, and a count that held it fixed would "
                f"be wrong. Fit the model without {name!r}, or ask for the chance of the next "
                "event with kind='risk'."
            )
        if column.determined or is_count:
            warn(
                f"In the fitted data {name!r} changes when an event occurs, but the curves hold it "
                "fixed. If events are what changes it, they are not the curves of real subjects: "
                "fit the model without it."
            )


def warn_unless_at_entry(fit: Fit, frame: pd.DataFrame) -> None:
    """Warn of a sample whose rows hold values that subjects have only after an event."""
    for column in _among(fit, frame) if fit.frailty.parameters else ():
        codes = column.codes(frame)
        if column.determined and not column.at_entry[codes[codes >= 0]].all():
            warn(
                f"{column.name!r} changes with each subject's events, and the sample has values "
                "that nobody starts with. Subjects who reach those values have higher frailties "
                "than the population that the curves average over, so their risk is understated. "
                "For the first event, pass each subject's first row as newdata; for a later one, "
                "use forecast()."
            )


def after_events(
    fit: Fit, frame: pd.DataFrame, event: Array, given: Collection[str]
) -> pd.DataFrame | None:
    """Return the rows as they stand once their ``event`` is over; None if nothing changes.

    The user has ``given`` the coming values of some columns, so those need not be known.
    """
    moved = {}
    for column in _among(fit, frame) if event.any() else ():
        if not column.determined:
            if column.name not in given:
                warn(
                    f"In the fitted data {column.name!r} changes when an event occurs, but the "
                    "forecast keeps its last value although the history ends in an event. Give its "
                    "next value in future=."
                )
            continue
        codes = column.codes(frame)
        successor = np.where(codes >= 0, column.successor[codes], -1)
        values = frame[column.name].to_numpy(object, copy=True)
        if np.any(unknown := event & (successor < 0)) and column.name not in given:
            raise DataError(
                f"{column.name!r} changes with each event, and the fitted data do not show what "
                f"follows {format_value(values[unknown][0])}. Give its next value in future=."
            )
        known = event & ~unknown
        values[known] = column.levels.to_numpy()[successor[known]]
        moved[column.name] = pd.Series(values).infer_objects().array
    return frame.assign(**moved) if moved else None
