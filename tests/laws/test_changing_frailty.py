"""The laws for a frailty that changes with time."""

from tests.laws.table import for_each_law


@for_each_law("changing_frailty")
def test_law(model, check):
    check(model)
