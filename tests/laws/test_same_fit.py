"""A fit answers alike when it is stored, pooled with itself, or given its own rows again."""

from tests.laws import checks
from tests.laws.laws import SAME_FIT

pytestmark = checks.ignore_data_warnings


@checks.for_each_model(SAME_FIT)
def test_same_answers(laws, model):
    checks.require_same_answers(laws, model)


@checks.for_each_known_failure(SAME_FIT)
def test_known_failure(law, model, quantity):
    checks.require_same_answer(law, model, quantity)
