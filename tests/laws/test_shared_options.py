"""The laws for shared frailty models that are fitted with options."""

from tests.laws.table import for_each_law


@for_each_law("shared_options")
def test_law(model, check):
    check(model)
