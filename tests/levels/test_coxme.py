"""Real data with several levels, against R's coxme."""

import numpy as np
import pytest

from lpsfrailty import lpsfrail, relationship_matrix
from tests.benchmarks.levels_pedigree import FORMULA, SUBSET, profile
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


def test_a_pedigree_is_nearer_to_the_exact_maximum_than_coxme():
    """With one event in twelve people, coxme's Laplace approximation is no reference."""
    entry, data = shared_reference("multilevel", "minnbreast_kinship"), shared_data("minnbreast")
    related = relationship_matrix(data["id"], data["fatherid"], data["motherid"])
    fit = lpsfrail(FORMULA, data, subset=SUBSET, correlation={"id": related})
    variances = entry["variances"]["id"], fit._fit.frailty.covariances[0].item()
    theirs, ours = (profile(fit, variance, draws=200) for variance in variances)
    assert ours.sampled - theirs.sampled > 1.92
    assert ours.sampled - theirs.sampled == pytest.approx(ours.value - theirs.value, abs=1)
    # At coxme's variance, the coefficient is coxme's.
    error = np.abs(theirs.coefficient - entry["coef"]["parous"])
    assert error < 0.35 * entry["se"]["parous"]
