"""The laws for Cox models, models without a frailty, and pools."""

from tests.laws.table import for_each_law


@for_each_law("cox_plain_and_pooled")
def test_law(model, check):
    check(model)
