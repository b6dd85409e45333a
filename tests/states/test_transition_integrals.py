"""The integrals over the transitions' frailties, against brute force and numerical derivatives."""

import numpy as np
import pytest
from scipy import special, stats

from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._frailty.transitions.integral import Counts
from lpsfrailty._frailty.transitions.loadings import (
    CovarianceLoadings,
    FixedPowerLoadings,
    OneFactorLoadings,
)
from lpsfrailty._frailty.transitions.nodes import independent_nodes, linked_nodes
from lpsfrailty._frailty.transitions.normal_integral import NormalIntegral
from lpsfrailty._frailty.transitions.shared_integral import SharedIntegral
from tests.helpers import central_difference

# No data, a survivor, one event, a cluster that is absent from a hazard, and a large centre.
EVENTS = np.array([[0, 0, 0], [0, 0, 0], [1, 0, 1], [3, 2, 0], [40, 12, 25]], dtype=float)
HAZARDS = np.array([[0, 0, 0], [0.4, 0.2, 0], [0.3, 0.1, 0.8], [2, 4, 0], [30, 15, 20]])
COUNTS = Counts(EVENTS, HAZARDS)
ROOT = np.array([[0.9, 0, 0], [-0.5, 0.6, 0], [0.3, 0.4, 0.5]])
DENSITIES = {
    "gamma": lambda v: stats.gamma(1 / v, scale=v),
    "lognormal": lambda v: stats.lognorm(v**0.5, scale=np.exp(-v / 2)),
    "inverse_gaussian": lambda v: stats.invgauss(v, scale=1 / v),
}


def integral_of(loadings, scalars, family=None):
    derivatives = loadings.derivatives(np.asarray(scalars, dtype=float))
    if family is None:
        return NormalIntegral(derivatives)
    return SharedIntegral(derivatives, resolve_family(family))


def by_brute_force(log_frailties, log_weights):
    log_terms = log_frailties @ EVENTS.T - np.exp(log_frailties) @ HAZARDS.T
    return special.logsumexp(log_terms + log_weights[:, None], axis=0)


@pytest.mark.parametrize("root", [ROOT, ROOT * [1, 0, 0], ROOT * [[0], [1], [1]], 0 * ROOT])
def test_correlated_integrals_equal_brute_force(root):
    axis = np.arange(-6.5, 6.6, 0.2)
    z = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    log_weights = special.log_softmax(-np.sum(z**2, axis=1) / 2)
    expected = by_brute_force(z @ root.T - np.sum(root**2, axis=1) / 2, log_weights)
    for leading in ((), (2,), (1, 0)):
        loadings = CovarianceLoadings(3, leading)
        found = integral_of(loadings, loadings.scalars_of(root)).terms(COUNTS).value
        np.testing.assert_allclose(found, expected, atol=5e-5)


@pytest.mark.parametrize("family", DENSITIES)
@pytest.mark.parametrize("variance", [0.02, 0.7, 3.0])
def test_shared_integrals_equal_brute_force(family, variance):
    y, powers = np.arange(-90, 15, 0.005), np.array([1, -0.6, 1.5])
    log_weights = DENSITIES[family](variance).logpdf(np.exp(y)) + y + np.log(0.005)
    expected = by_brute_force(y[:, None] * powers, log_weights)
    for sign in (1, -1):
        integral = integral_of(OneFactorLoadings(3), sign * variance**0.5 * powers, family)
        np.testing.assert_allclose(integral.terms(COUNTS).value, expected, atol=1e-5)


def test_a_shared_frailty_that_vanishes_in_the_first_transition_is_normal_in_the_others():
    z, slopes = np.arange(-9, 9, 0.01), np.array([0, 0.8, -0.5])
    expected = by_brute_force(z[:, None] * slopes, special.log_softmax(-(z**2) / 2))
    found = integral_of(OneFactorLoadings(3), slopes, "gamma").terms(COUNTS).value
    np.testing.assert_allclose(found, expected, atol=1e-4)


CASES = [
    (CovarianceLoadings(3), [0.9, -0.3, 0.7, 0.2, 0.1, 0.5], None),
    (CovarianceLoadings(3, (2, 0)), [0.4, 0.8, 0.9, 0.2, -0.3, 0.5], None),
    (OneFactorLoadings(3), [0.8, -0.4, 0.5], "gamma"),
    (OneFactorLoadings(3), [-0.002, 0.4, 0.5], "gamma"),
    (OneFactorLoadings(3, 2), [0.5, -0.4, 0.9], "lognormal"),
    (FixedPowerLoadings(np.array([1.0, 2.0])), [0.6, 1, 2], "inverse_gaussian"),
]


def slopes_of(function, x):
    """Return the derivatives along a first axis."""
    steps = 1e-4 * np.eye(len(x))
    return np.array([(function(x + step) - function(x - step)) / 2e-4 for step in steps])


@pytest.mark.parametrize(("loadings", "scalars", "family"), CASES)
def test_derivatives_equal_numerical_ones(loadings, scalars, family):
    def terms(x):
        counts = Counts(EVENTS[1:], HAZARDS[1:] + x[:3])
        return integral_of(loadings, x[3:], family).terms(counts)

    x = np.r_[np.full(3, 0.2), scalars]
    by_value = slopes_of(lambda at: terms(at).value, x)
    by_gradient = slopes_of(lambda at: terms(at).gradient[:-1], x)
    np.testing.assert_allclose(terms(x).gradient[:-1], by_value, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(terms(x).hessian[:-1, :-1], by_gradient, rtol=0.01, atol=0.02)


def test_the_gradient_is_exact_where_the_grid_is_too_coarse():
    loadings, scalars = CovarianceLoadings(3), np.array([4.0, -1, 3, 1, 0.5, 3])
    found = integral_of(loadings, scalars).terms(COUNTS).gradient[3:-1].sum(axis=1)
    expected = central_difference(
        lambda at: integral_of(loadings, at).terms(COUNTS).value.sum(), scalars
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


def survival_and_gradient(nodes, further):
    """Average exp(-sum of U H) over nodes, with its derivatives in their local quantities."""
    hazards = np.exp(nodes.log_frailty) * further
    weighted = nodes.weights * np.exp(-hazards.sum(axis=1))
    through_nodes = np.einsum("qk,qkd->qd", hazards, nodes.slopes)
    return weighted.sum(), weighted @ (nodes.scores - through_nodes)


@pytest.mark.parametrize(("loadings", "scalars", "family"), CASES)
@pytest.mark.parametrize("cluster", [0, 2, 4])
def test_linked_nodes_give_a_ratio_of_integrals(loadings, scalars, family, cluster):
    integral, further = integral_of(loadings, scalars, family), np.array([0.3, 0.5, 0.2])
    counts = COUNTS.take([cluster, cluster])
    terms = integral.terms(counts._replace(hazards=counts.hazards + np.outer([0, 1], further)))
    nodes = linked_nodes(integral, counts.take([0]), np.eye(3 + len(scalars)))
    value, gradient = survival_and_gradient(nodes, further)
    expected = np.exp(np.diff(terms.value))
    np.testing.assert_allclose(value, expected, atol=2e-4)
    first = 0 if cluster else 3
    slopes = expected * np.diff(terms.gradient)[first:-1, 0]
    np.testing.assert_allclose(gradient[first:], slopes, atol=2e-3)


@pytest.mark.parametrize("name", ["gamma", "positive_stable", PVF(0.5)])
@pytest.mark.parametrize(("size", "events", "hazard"), [(2, 0, 0.0), (2, 3, 2.0), (7, 1, 0.5)])
def test_independent_nodes_give_the_laplace_transforms(name, size, events, hazard):
    family, scalars = resolve_family(name), np.linspace(0.2, 0.8, size)
    counts = Counts(np.full((1, size), float(events)), np.full((1, size), hazard))
    nodes = independent_nodes(family, scalars, counts, np.eye(2 * size))
    value, gradient = survival_and_gradient(nodes, 1 / size)
    hazards = np.array([hazard + 1e-300, hazard + 1 / size])
    exact = [family.log_derivative(np.full(2, events), hazards, each**2) for each in scalars]
    expected = np.exp(sum(np.diff(each.value)[0] for each in exact))
    slopes = expected * 2 * scalars * [np.diff(each.by_parameter)[0] for each in exact]
    assert value == pytest.approx(expected, abs=2e-4 if size == 2 else 1e-3)
    np.testing.assert_allclose(gradient[size:], slopes, atol=2e-3)
