"""The way in which the same data are written changes no answer."""

from tests.laws import checks
from tests.laws.laws import SAME_DATA

pytestmark = checks.ignore_data_warnings


@checks.for_each_model(SAME_DATA)
def test_same_answers(laws, model):
    checks.require_same_answers(laws, model)


@checks.for_each_known_failure(SAME_DATA)
def test_known_failure(law, model, quantity):
    checks.require_same_answer(law, model, quantity)
