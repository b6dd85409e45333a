"""The laws for multilevel models with a shared frailty."""

from tests.laws.table import for_each_law


@for_each_law("multilevel")
def test_law(model, check):
    check(model)
