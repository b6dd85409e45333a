"""Real data with several levels, against R's coxme."""

import pytest

from lpsfrailty import lpsfrail
from tests.helpers import shared_data, shared_reference


@pytest.mark.parametrize(
    "name", ["eortc_nested", "eortc_slope", "eortc_independent_slope", "nested", "bladder_slope"]
)
def test_coefficients_and_variances(name):
    entry = shared_reference("multilevel", name)
    fit = lpsfrail(entry["formula"], shared_data(entry["data"]))
    for column, value in entry["coef"].items():
        assert fit.params[column] == pytest.approx(value, abs=0.35 * entry["se"][column])
    table = fit.variance_components()
    values = entry["variances"] | dict.fromkeys(table.index[2:], entry.get("correlation"))
    assert set(values) == set(table.index)
    for row, value in values.items():
        assert table.loc[row, "lower"] <= value <= table.loc[row, "upper"]
