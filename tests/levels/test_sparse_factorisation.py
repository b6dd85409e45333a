"""The sparse factorisation of the effects' posterior, against dense algebra."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, sparse

from lpsfrailty._numerics.elimination import TooLinkedError
from lpsfrailty._numerics.normal_posterior import NormalPosterior
from lpsfrailty._numerics.sparse_layout import SparseLayout, SparsePattern


def at_random(rng):
    return [1] * 300, rng.integers(300, size=(400, 4))


def along_a_line(rng):
    return [1] * 400, rng.integers(390, size=(900, 1)) + rng.integers(10, size=(900, 3))


def families_and_surgeons(rng):
    sizes = rng.integers(1, 7, 80).tolist()
    people = np.arange(sum(sizes))
    return sizes + [1] * 30, np.c_[people, len(people) + rng.integers(30, size=len(people))]


def crossed_slopes(rng):
    groups = np.c_[rng.integers(100, size=300), 100 + rng.integers(20, size=300)]
    return [2] * 120, np.hstack([2 * groups, 2 * groups + 1])


def twins(rng):
    return [2] * 210 + [1] * 210, np.c_[np.arange(420), 420 + np.arange(420) // 2]


def nested(rng):
    return [1] * 505, np.c_[np.arange(500), 500 + np.arange(500) // 100]


def small_sets(rng):
    sizes = rng.integers(1, 12, 40).tolist()
    return sizes, np.arange(sum(sizes))[:, None]


def all_linked(rng):
    return [1] * 40, np.argsort(rng.random((30, 40)))[:, :20]


DESIGNS = [
    at_random,
    along_a_line,
    families_and_surgeons,
    crossed_slopes,
    twins,
    nested,
    small_sets,
    all_linked,
]
"""Each gives the sizes of the prior's blocks, and the effects that each row of data links."""


class Problem(NamedTuple):
    posterior: NormalPosterior
    prior: np.ndarray
    information: np.ndarray
    covariance: np.ndarray


@pytest.fixture(scope="module", params=DESIGNS)
def problem(request):
    """Some blocks of the prior are singular, and some are 0."""
    rng = np.random.default_rng(1)
    sizes, effects = request.param(rng)
    roots = [rng.normal(size=(size, rng.integers(size + 3))) for size in sizes]
    prior = linalg.block_diag(*(root @ root.T for root in roots))
    first, second = linalg.block_diag(*(np.ones((size, size)) for size in sizes)).nonzero()
    dense = np.zeros((len(effects), len(prior)))
    np.put_along_axis(dense, effects, rng.normal(size=effects.shape), axis=1)
    weights, (row, effect) = rng.exponential(size=len(dense)), dense.nonzero()
    layout = SparseLayout(first, second, sparse.csr_array(abs(dense)))
    kept = SparsePattern(layout, row, effect).gram(dense[row, effect], weights)
    information = (dense.T * weights) @ dense
    covariance = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
    return Problem(
        NormalPosterior(layout, prior[first, second], kept), prior, information, covariance
    )


def test_determinant_solutions_and_precision(problem):
    posterior, prior, information, covariance = problem
    shifted, layout = np.eye(len(prior)) + prior @ information, posterior.layout
    assert posterior.log_determinant == pytest.approx(np.linalg.slogdet(shifted)[1], abs=1e-9)
    vectors = np.random.default_rng(2).normal(size=(len(prior), 3))
    np.testing.assert_allclose(posterior.times(vectors), covariance @ vectors, atol=1e-9)
    np.testing.assert_allclose(
        posterior.times(vectors[:, 0]), covariance @ vectors[:, 0], atol=1e-9
    )
    precision = information - information @ covariance @ information
    np.testing.assert_allclose(
        posterior.precision, precision[layout.first, layout.second], atol=1e-8
    )


@pytest.mark.parametrize("n_terms", [1, 3, 30])
def test_covariances_of_any_sums(problem, n_terms):
    rng, sums = np.random.default_rng(3), np.zeros((2, 200, len(problem.prior)))
    chosen = rng.integers(len(problem.prior), size=(2, 200, n_terms))
    np.put_along_axis(sums, chosen, rng.normal(size=chosen.shape), axis=2)
    for left, right in ((sums[0], sums[1]), (sums[0], sums[0])):
        found = problem.posterior.covariances(sparse.csr_array(left), sparse.csr_array(right))
        expected = (left @ problem.covariance * right).sum(axis=1)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_slopes_along_changes_of_the_prior(problem):
    posterior, prior, information, covariance = problem
    pairs, identity = (posterior.layout.first, posterior.layout.second), np.eye(len(prior))
    changes = [prior, identity / 100]
    directions = np.column_stack([change[pairs] for change in changes])
    of_covariance, of_precision = posterior.slopes(directions)
    shrinkage, linked = identity - covariance @ information, information.nonzero()
    precision, positions = information @ shrinkage, posterior.layout.position(*linked)
    for k, change in enumerate(changes):
        expected = (shrinkage @ change @ shrinkage.T)[linked]
        np.testing.assert_allclose(of_covariance[positions, k], expected, 1e-4, 1e-4)
        expected = -(precision @ change @ precision)[pairs]
        np.testing.assert_allclose(of_precision[:, k], expected, 1e-4, 1e-4)


def test_draws_have_the_covariance(problem):
    chosen, n_draws = np.r_[:10, len(problem.prior) - 10 : len(problem.prior)], 4000
    draws = problem.posterior.draws(chosen, n_draws, np.random.default_rng(4))
    expected = problem.covariance[np.ix_(chosen, chosen)]
    variances = expected.diagonal()
    errors = np.sqrt((np.outer(variances, variances) + expected**2) / n_draws)
    assert np.all(np.abs(draws @ draws.T / n_draws - expected) <= 4.5 * errors + 1e-7)


def test_the_limit_is_on_the_links_that_elimination_adds(monkeypatch):
    monkeypatch.setattr("lpsfrailty._numerics.elimination.MAX_ENTRIES", 100_000)
    rng, each = np.random.default_rng(5), np.arange(1000)

    def layout(effects):
        rows = np.arange(effects.size) // effects.shape[1]
        return SparseLayout(each, each, sparse.csr_array((rows + 1.0, (rows, effects.ravel()))))

    assert layout(np.arange(998)[:, None] + np.arange(3)).size < 100_000
    with pytest.raises(TooLinkedError, match="effects are linked in one set"):
        layout(np.c_[each, rng.integers(1000, size=(1000, 3))])
