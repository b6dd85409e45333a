"""Every law for every model, dealt out to the test files by family of model.

Tests are shared among processes by file. With all of a model's laws in one file, its fit and its
answers are worked out once.
"""

from functools import partial

import pytest

from tests.laws import likelihood, manual, questions
from tests.laws.checks import any_should_hold, require_same_answers
from tests.laws.displays import DISPLAYS
from tests.laws.laws import GROUPS
from tests.laws.models import MODELS, Trait

# Tiny samples draw the package's advice, which is no concern of the laws. Other warnings fail.
_ignore_data_warnings = pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")


def family_of(model):
    """Return the name of the test file, less its ``test_``, that checks a model."""
    if Trait.STATES in model.traits:
        return "states"
    if Trait.CHANGING_FRAILTY in model.traits:
        return "changing_frailty"
    if Trait.JOINT in model.traits:
        return "joint" if model.options.get("recurs", True) else "illness_death"
    if Trait.NORMAL_EFFECTS_ONLY in model.traits:
        return "related" if "correlation" in model.options else "slopes"
    if Trait.MULTILEVEL in model.traits:
        return "multilevel"
    if model.traits & {Trait.COX, Trait.NO_FRAILTY, Trait.POOLED}:
        return "cox_plain_and_pooled"
    if model.options:
        return "shared_options"
    return "shared"


def laws_of(model):
    """Yield the name of each law that has something to check in a model, and that check."""
    yield "answers", questions.answers_or_refuses
    if questions.asked_of(model, DISPLAYS):
        yield "displays", questions.draws_or_refuses
    if not model.questions:
        yield "public names", questions.has_a_row_for_every_public_name
    if not model.questions or "summary" in model.questions:
        yield "manual", manual.summary_is_explained
    if likelihood.smaller_models(model):
        yield "nesting", likelihood.nested_models_fit_no_better
    if likelihood.excesses_of(model):
        yield "events", likelihood.fitted_events_add_up
    for name, laws in GROUPS.items():
        if any_should_hold(laws, model):
            yield name, partial(require_same_answers, laws)


def for_each_law(family):
    """Parametrise a test by each ``model`` of a family and the ``check`` of each of its laws."""
    tests = [
        pytest.param(model, check, id=f"{model.name}-{name}", marks=_ignore_data_warnings)
        for model in MODELS
        if family_of(model) == family
        for name, check in laws_of(model)
    ]
    return pytest.mark.parametrize(("model", "check"), tests)
