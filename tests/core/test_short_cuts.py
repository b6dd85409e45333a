"""Each quicker way gives what the plain one does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._core import goodness_of_fit as check
from lpsfrailty._core import likelihood, prior, search, smoothing
from lpsfrailty._hazard.exposure import varying
from lpsfrailty._numerics import bordered
from tests import scenarios
from tests.helpers import assert_same_fit
from tests.scenarios import COUNTING, FORMULA, INTERVAL


def bordered_matrix(seed, n_groups):
    """Return groups of uneven sizes between two borders, and a matrix that keeps them apart."""
    rng = np.random.default_rng(seed)
    owner = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(1, 5, n_groups)))
    places = np.r_[[-1] * 3, owner, [-1] * 2]
    rows = rng.normal(size=(n_groups, 12, len(places)))
    rows *= (places == np.arange(n_groups)[:, None, None]) | (places < 0)
    rows = rows.reshape(-1, len(places))
    return bordered.DiagonalBlocks.of(3, owner), rows.T @ rows, rng.uniform(0.1, 2, len(places))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 9), st.booleans())
def test_a_bordered_factor_solves_and_inverts_as_numpy_does(seed, n_groups, linked):
    groups, matrix, ridge = bordered_matrix(seed, n_groups)
    if linked:
        first, second = groups.members[:2, 0]
        matrix[first, second] = matrix[second, first] = 0.01
    factor, whole = bordered.factorise_by_blocks(groups, matrix, ridge), matrix + np.diag(ridge)
    assert isinstance(factor, bordered.BorderedCholesky) != linked
    inverse, blocks = np.linalg.inv(whole), [slice(None), slice(2, 5), slice(4, len(whole) - 1)]
    for right in (matrix[:, 0], matrix[:, :2]):
        np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    for block, found in zip(blocks, factor.inverse_blocks(blocks), strict=True):
        np.testing.assert_allclose(found, inverse[block, block], atol=1e-10)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(whole)[1])


@pytest.mark.parametrize("place", [0, 4])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_bordered_matrix_that_is_not_positive_has_no_factor(place, value):
    groups, matrix, ridge = bordered_matrix(1, 4)
    matrix[place, place] = value
    assert bordered.factorise_by_blocks(groups, matrix, 0 * ridge) is None


def test_many_strata_give_the_fit_of_dense_algebra(monkeypatch):
    data, rng = simulate(500, 4, censoring=0.3, seed=1), np.random.default_rng(1)
    data["s"] = data["id"] % 55
    data["time"] = (data["time"] / 70) ** np.exp(rng.normal(0, 0.15, 55))[data["s"]]
    quick = lpsfrail(FORMULA + " + strata(s)", data)
    assert isinstance(quick._fit._peak.step.factor, bordered.BorderedCholesky)
    monkeypatch.setattr(prior.Prior, "groups", None)
    monkeypatch.setattr(smoothing, "_MANY_STRATA", np.inf)
    plain = lpsfrail(FORMULA + " + strata(s)", data)
    # Either search leaves log lambda once it changes by less than 0.01.
    np.testing.assert_allclose(*(f._fit.posterior.log_lambda for f in (quick, plain)), atol=0.01)
    np.testing.assert_allclose(quick.params, plain.params, atol=1e-3 * plain.bse.min())
    np.testing.assert_allclose(quick.bse, plain.bse, rtol=1e-3)
    np.testing.assert_allclose(quick.frailty_summary(), plain.frailty_summary(), rtol=1e-3)


@pytest.mark.parametrize("effect", [0.0, 0.5, 2.2])
@pytest.mark.parametrize("formula", [FORMULA + " + strata(s)", COUNTING])
def test_hazards_interpolated_across_a_tvc_column_are_exact(formula, effect, monkeypatch):
    data = scenarios.truncated_pairs(1, 900).assign(s=lambda rows: rows["id"] % 2)
    options = {"left_truncated": formula == COUNTING, "n_splines": 8}
    record = lpsfrail(formula.replace("z2", "tvc(z2)"), data, **options)._fit
    point, curve = np.r_[record.parameters[:-1], 0.5], record.submodels[0].structure.terms[0]
    point[curve] = effect * np.cos(np.arange(curve.stop - curve.start) / 4)
    used, factorised = [], varying._chebyshev_factors
    monkeypatch.setattr(
        varying, "_chebyshev_factors", lambda *a: used.append(factorised(*a)) or used[-1]
    )
    quick = record.likelihood.expand(point)
    assert all(used)
    monkeypatch.setattr(varying, "_chebyshev_factors", lambda *_: None)
    plain = record.likelihood.expand(point)
    assert quick.value == pytest.approx(plain.value, rel=1e-11)
    np.testing.assert_allclose(quick.gradient, plain.gradient, atol=1e-7)
    np.testing.assert_allclose(quick.hessian, plain.hessian, atol=1e-7)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize(
    "formula", [FORMULA, FORMULA + " + strata(s)", INTERVAL, "Surv(time, status) ~ z1 + z2"]
)
def test_the_tail_is_judged_from_its_own_clusters_as_from_all(formula, monkeypatch):
    data = simulate(400, 4, shape=1.5, censoring=0.2, seed=2).assign(s=lambda rows: rows["id"] % 3)
    data.loc[[5, 700], ["time", "status"]] = 9999, 0
    data, sizes, tail_test = scenarios.with_visits(data, 25, 1), [], check._tail_test
    monkeypatch.setattr(
        check, "_tail_test", lambda part, *a: sizes.append(len(part.rows)) or tail_test(part, *a)
    )
    quick = lpsfrail(formula, data)
    assert min(sizes) < 200
    monkeypatch.setattr(likelihood, "_FEW_ROWS", np.inf)
    assert_same_fit(quick, lpsfrail(formula, data), atol=1e-7)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_later_steps_start_from_the_last_mode_and_reach_that_of_a_fresh_start():
    data = simulate(150, 5, censoring=0.2, seed=1).assign(w=5)
    record = lpsfrail(FORMULA, data, weights="w")._fit
    assert len(record.submodels[0].structure.curve(-1).steps) > 50
    fresh = search.find_mode(record.objective, record.settings)
    assert fresh.step.frailty_parameter == pytest.approx(record.frailty_parameter, abs=1e-5)
    found = record.objective.parameters(fresh.step)[record.submodels[0].structure.linear]
    np.testing.assert_allclose(found, record.submodels[0].coefficients, atol=1e-5)
    assert record.posterior.passes < 5 * record.objective.passes
