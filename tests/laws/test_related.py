"""The laws for models with related effects."""

from tests.laws.table import for_each_law


@for_each_law("related")
def test_law(model, check):
    check(model)
