"""The laws for joint models of recurrent events and death."""

from tests.laws.table import for_each_law


@for_each_law("joint")
def test_law(model, check):
    check(model)
