"""The laws for multilevel models with normal effects alone."""

from tests.laws.table import for_each_law


@for_each_law("normal_effects")
def test_law(model, check):
    check(model)
