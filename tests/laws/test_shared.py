"""The laws for shared frailty models that are fitted with the defaults."""

from tests.laws.table import for_each_law


@for_each_law("shared")
def test_law(model, check):
    check(model)
