"""Runs a law over the tables, and words its failures."""

from fnmatch import fnmatchcase
from functools import cache, partial

import numpy as np
import pytest

from tests.laws.cases import original_case
from tests.laws.known_failures import ANSWERS, KNOWN_FAILURES
from tests.laws.models import MODELS
from tests.laws.quantities import QUANTITIES

# Tiny samples draw the package's advice, which is no concern of the laws. Other warnings fail.
ignore_data_warnings = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")


def _matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns)


@cache
def _failures_of(law_name, model_name):
    return [
        known
        for known in KNOWN_FAILURES
        if law_name in known.laws and _matches(model_name, known.models)
    ]


def known_failure(law_name, model_name, quantity_name):
    for known in _failures_of(law_name, model_name):
        if _matches(quantity_name, known.quantities):
            return known
    return None


@cache
def answered_by(model):
    """Return the quantities that the model gives today."""
    return [
        quantity
        for quantity in QUANTITIES
        if quantity.is_asked_of(model)
        and not quantity.refusal(model)
        and not known_failure(ANSWERS, model.name, quantity.name)
    ]


def _expected_failure(known, label, *arguments):
    return pytest.param(
        *arguments, marks=pytest.mark.xfail(reason=known.fault, strict=True), id=label
    )


def parameters(law_name, model, quantities):
    """Yield one test of all that should hold, and a strict expected failure for each other."""
    sound = []
    for quantity in quantities:
        if known := known_failure(law_name, model.name, quantity.name):
            label = f"{model.name}-{quantity.name}"
            yield _expected_failure(known, label, law_name, model, [quantity])
        else:
            sound.append(quantity)
    if sound:
        yield pytest.param(law_name, model, sound, id=model.name)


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
    close = np.isclose(after, before, rtol=relative, atol=absolute, equal_nan=True)
    if close.all():
        return None
    with np.errstate(invalid="ignore"):
        gaps = np.where(close, 0, np.abs(after - before))
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    return (
        f"{expected.columns[column]!r} in row {expected.index[row]} "
        f"is {after[row, column]:.9g} in place of {before[row, column]:.9g}"
    )


def _covers(law, model, quantity):
    """Whether the law has a meaning here, and its changed fit gives the quantity today."""
    lacking = law.answers_like and known_failure(ANSWERS, law.answers_like, quantity.name)
    return law.applies_to(model) and law.covers(model, quantity) and not lacking


def _should_hold(laws, model, quantity):
    return tuple(
        law
        for law in laws
        if _covers(law, model, quantity) and not known_failure(law.name, model.name, quantity.name)
    )


@cache
def _cases(laws, model_name):
    """Return a case, and the same after the change of each law in turn."""
    before = original_case(model_name)
    for law in laws:
        before = law.prepare(before)
    after = before
    for law in laws:
        after = law.change(after)
    return before, after


def _breach(laws, model, quantity):
    before, after = _cases(laws, model.name)
    return _attempt(
        lambda: difference(before.answer(quantity), after.answer(quantity), laws[0], model)
    )


def require_same_answers(laws, model):
    """Check laws that share a tolerance, for every quantity that is not a known failure.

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


def require_same_answer(law, model, quantity):
    require(law.name, model, [quantity], lambda quantity: _breach((law,), model, quantity))


def for_each_model(groups):
    """Parametrise a test by each group of laws and each model that one of them applies to."""
    tests = [
        pytest.param(laws, model, id=f"{name}-{model.name}")
        for name, laws in groups.items()
        for model in MODELS
        if any(_should_hold(laws, model, quantity) for quantity in answered_by(model))
    ]
    return pytest.mark.parametrize(("laws", "model"), tests)


def for_each_known_failure(groups):
    """Parametrise a test by each law, model and quantity that is known to fail."""
    tests = [
        _expected_failure(known, f"{law.name}-{model.name}-{quantity.name}", law, model, quantity)
        for laws in groups.values()
        for law in laws
        for model in MODELS
        for quantity in answered_by(model)
        if _covers(law, model, quantity)
        and (known := known_failure(law.name, model.name, quantity.name))
    ]
    return pytest.mark.parametrize(("law", "model", "quantity"), tests)
