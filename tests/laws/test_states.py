"""The laws for competing risks and multi-state models."""

from tests.laws.table import for_each_law


@for_each_law("states")
def test_law(model, check):
    check(model)
