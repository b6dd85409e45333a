"""The laws for joint models whose first event happens once."""

from tests.laws.table import for_each_law


@for_each_law("illness_death")
def test_law(model, check):
    check(model)
