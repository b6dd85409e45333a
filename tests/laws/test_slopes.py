"""The laws for models with random slopes."""

from tests.laws.table import for_each_law


@for_each_law("slopes")
def test_law(model, check):
    check(model)
