"""Belief propagation for a large crossed term, against dense algebra and the factorisation."""

import numpy as np
import pytest
from scipy import sparse

from lpsfrailty import ConvergenceWarning, DataError, lpsfrail, simulate
from lpsfrailty._frailty.normal.cells import EffectCells
from lpsfrailty._numerics.belief_propagation import CrossedPosterior

FORMULA = "Surv(time, status) ~ z1 + z2 + (1 | id) + (1 | centre)"


def dense_and_crossed(effects, variance=0.7):
    """Return the information, the covariance and the posterior, with a cluster for each row."""
    rng = np.random.default_rng(1)
    cluster = np.arange(effects.size) // effects.shape[1]
    loadings = sparse.csr_array((rng.exponential(size=effects.size), (cluster, effects.ravel())))
    dense = loadings.toarray()
    diagonal, coupling = dense.sum(axis=0), 1 / (1 + dense.sum(axis=1))
    information = np.diag(diagonal) - (dense.T * coupling) @ dense
    covariance = variance * np.linalg.inv(np.eye(len(diagonal)) + variance * information)
    posterior = CrossedPosterior(np.full(len(diagonal), variance), diagonal, loadings, coupling)
    return information, covariance, loadings, posterior


@pytest.mark.parametrize("variance", [0.0, 0.7, 20.0])
def test_it_is_exact_without_loops(variance):
    newcomers = 1 + np.arange(120).reshape(60, 2)
    tree = np.c_[np.random.default_rng(2).integers(newcomers[:, 0]), newcomers]
    information, covariance, loadings, posterior = dense_and_crossed(tree, variance)
    shifted = np.eye(len(covariance)) + variance * information
    assert posterior.log_determinant == pytest.approx(np.linalg.slogdet(shifted)[1], abs=1e-8)
    np.testing.assert_allclose(posterior.covariance[:-1], covariance.diagonal(), 1e-7)
    precision = np.linalg.solve(shifted, information).diagonal()
    np.testing.assert_allclose(posterior.precision, precision, 1e-7)
    with_clusters = loadings @ covariance
    np.testing.assert_allclose(posterior.with_clusters, with_clusters[loadings.nonzero()], 1e-7)
    expected = (with_clusters * loadings.toarray()).sum(axis=1)
    np.testing.assert_allclose(posterior.covariances(loadings, loadings), expected, 1e-7)


@pytest.mark.parametrize("reach", [5, 300])
def test_with_loops_it_solves_in_full_and_measures_its_own_error(reach):
    rng = np.random.default_rng(3)
    effects = (np.arange(600)[:, None] + rng.integers(reach, size=(600, 4))) % 300
    _, covariance, _, posterior = dense_and_crossed(effects)
    vectors = rng.normal(size=(300, 20)) * (np.arange(20) > 0)
    np.testing.assert_allclose(posterior.times(vectors), covariance @ vectors, atol=1e-7)
    neglected = np.sum(covariance.diagonal() / posterior.covariance[:-1] - 1)
    assert posterior.neglected_variance() == pytest.approx(neglected, abs=1, rel=0.1)
    draws, expected = posterior.draws(np.arange(5), 20_000, rng), covariance[:5, :5]
    np.testing.assert_allclose(np.cov(draws), expected, atol=4 * expected.max() / 100)
    with pytest.raises(DataError, match="Ask for fewer rows"):
        posterior.draws(np.arange(5000), 10, rng)


def test_a_fit_is_that_of_the_factorisation(monkeypatch):
    data = simulate(700, 4, n_centres=550, crossed=True, censoring=0.3, seed=1)
    fit = lpsfrail(FORMULA, data)
    assert fit._fit.frailty.model.cells.widely_crossed
    monkeypatch.setattr("lpsfrailty._frailty.normal.cells._MANY_CROSSED", 1000)
    exact = lpsfrail(FORMULA, data)
    assert not exact._fit.frailty.model.cells.widely_crossed
    errors = np.sqrt(exact._fit.covariance.diagonal())
    assert np.all(np.abs(fit._fit.parameters - exact._fit.parameters) < 0.03 * errors)
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=1e-3)
    new = data[:50].assign(centre=data["centre"][25:75].to_numpy())
    found, expected = (
        each.predict(new, [data["time"].median()], frailty="cluster")[
            ["estimate", "lower", "upper"]
        ]
        for each in (fit, exact)
    )
    np.testing.assert_allclose(found, expected, atol=0.003)


def test_groups_that_meet_only_their_neighbours_are_factorised():
    data = simulate(1200, 5, censoring=0.3, seed=1)
    data["centre"] = data["id"] // 2 + np.random.default_rng(1).integers(6, size=len(data))
    cells = EffectCells(lpsfrail(FORMULA, data)._fit.design.rows)
    assert not cells.widely_crossed
    assert cells.layout.size < cells.layout.n_effects**2 / 4


def test_moderate_loops_are_tolerated_only_where_a_factorisation_is_too_large(monkeypatch):
    data = simulate(1200, 5, censoring=0.3, seed=1)
    data["centre"] = data["id"] // 2 + np.random.default_rng(1).integers(10, size=len(data))
    exact = lpsfrail(FORMULA, data)._fit
    assert not exact.frailty.model.cells.widely_crossed
    monkeypatch.setattr("lpsfrailty._numerics.elimination.MAX_ENTRIES", 5000)
    errors = np.sqrt(exact.covariance.diagonal())
    with pytest.warns(ConvergenceWarning, match=r"'centre' and 'id' .* about 0\.[123] standard"):
        fit = lpsfrail(FORMULA, data)
    assert np.all(np.abs(fit._fit.parameters - exact.parameters) < 0.3 * errors)
    assert "link too many groups" in " ".join(str(fit.summary()).split())
    monkeypatch.setattr("lpsfrailty._frailty.normal.cells._TOLERABLE_ERROR", 0.02)
    with pytest.raises(DataError, match="too large"):
        lpsfrail(FORMULA, data)
