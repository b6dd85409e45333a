"""Runs a law over the tables, and words its failures."""

from functools import cache, partial

import numpy as np
import pytest

from tests.laws.cases import original_case
from tests.laws.quantities import QUANTITIES


@cache
def answered_by(model):
    """Return the quantities that the model gives."""
    return [each for each in QUANTITIES if each.is_asked_of(model) and not each.refusal(model)]


def _attempt(check):
    """Report an error as a failure of this one quantity, so that the others are still checked."""
    try:
        return check()
    except Exception as error:
        return f"raises {type(error).__name__}: {error}"


def _line(law_name, model, quantity, complaint):
    return f"Law '{law_name}', model '{model.name}', quantity '{quantity.name}': {complaint}"


def require(law_name, model, quantities, complaint_about):
    """Fail with a line for each quantity of which ``complaint_about`` says anything."""
    lines = [
        _line(law_name, model, quantity, complaint)
        for quantity in quantities
        if (complaint := _attempt(partial(complaint_about, quantity)))
    ]
    if lines:
        pytest.fail("\n".join(lines), pytrace=False)


def difference(expected, found, law, model):
    """Describe the largest difference between two answers, if it is beyond the law's tolerance."""
    if law.ignored_columns:
        expected = expected.drop(columns=expected.filter(regex=law.ignored_columns).columns)
    if len(found) != len(expected):
        return f"has {len(found)} rows in place of {len(expected)}"
    before, after = expected.to_numpy(), found[expected.columns].to_numpy()
    tolerance = np.array([law.tolerance_for(model, column) for column in expected])
    is_pvalue = expected.columns.astype(str).str.startswith("pvalue")
    absolute = np.where(is_pvalue, 0, tolerance)
    # A small p-value moves, relative to itself, by about its statistic's absolute change.
    relative = np.where(is_pvalue, 10 * tolerance, tolerance)
    close = np.empty(before.shape, dtype=bool)
    for k in range(before.shape[1]):  # NumPy 1 takes only one tolerance at a time
        close[:, k] = np.isclose(
            after[:, k], before[:, k], relative[k], absolute[k], equal_nan=True
        )
    if close.all():
        return None
    with np.errstate(invalid="ignore"):
        gaps = np.where(close, 0, np.abs(after - before))
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    return (
        f"{expected.columns[column]!r} in row {expected.index[row]} "
        f"is {after[row, column]:.9g} in place of {before[row, column]:.9g}"
    )


def _should_hold(laws, model, quantity):
    return tuple(law for law in laws if law.applies_to(model) and law.covers(model, quantity))


@cache
def _prepared(preparations, model_name):
    """Return the case to change, whose fit and answers serve every law that prepares it alike."""
    case = original_case(model_name)
    for prepare in preparations:
        case = prepare(case)
    return case


@cache
def _cases(laws, model_name):
    """Return a case, and the same after the change of each law in turn."""
    before = after = _prepared(tuple(law.prepare for law in laws if law.prepare), model_name)
    for law in laws:
        after = law.change(after)
    return before, after


def _breach(laws, model, quantity):
    before, after = _cases(laws, model.name)
    return _attempt(
        lambda: difference(before.answer(quantity), after.answer(quantity), laws[0], model)
    )


def require_same_answers(laws, model):
    """Check laws that share a tolerance, for every quantity.

    The changes are made all at once, which takes one fit where each alone would take many. Only
    if an answer moves are they made one at a time, to name the law that is broken.
    """
    lines = []
    for quantity in answered_by(model):
        together = _should_hold(laws, model, quantity)
        if together and (complaint := _breach(together, model, quantity)):
            alone = {law.name: _breach((law,), model, quantity) for law in together}
            if not any(alone.values()):
                alone = {" + ".join(alone): complaint}
            lines += [_line(name, model, quantity, why) for name, why in alone.items() if why]
    if lines:
        pytest.fail("\n".join(lines), pytrace=False)


def any_should_hold(laws, model):
    return any(_should_hold(laws, model, quantity) for quantity in answered_by(model))
