"""The integral over several levels, against quadrature and numerical derivatives."""

import numpy as np
import pytest

from lpsfrailty import lpsfrail, simulate
from tests.levels.quadrature import by_quadrature

BASE = "Surv(time, status) ~ z1 + z2 + "
SPARSE = {"n_clusters": 120, "cluster_size": 2, "n_centres": 60, "censoring": 0.6}
CASES = {
    "nested": ("(1 | centre/id)", {"n_centres": 8}, "gamma"),
    "stable": ("(1 | centre/id)", {"n_centres": 8}, "positive_stable"),
    "ample stable": ("(1 | centre/id)", {"n_centres": 5, "n_clusters": 50}, "positive_stable"),
    "crossed": ("(1 | centre) + (1 | id)", {"n_centres": 3, "crossed": True}, "inverse_gaussian"),
    "both": ("frailty(id) + (1 + z1 | centre)", {"n_centres": 8, "slope_variance": 0.3}, "gamma"),
    "sparse": ("(1 | centre/id)", SPARSE, "gamma"),
    "sparse lognormal": ("(1 | centre/id)", SPARSE, "lognormal"),
    "sparse stable": ("(1 | centre/id)", SPARSE, "positive_stable"),
    "slope": ("(1 + z2 | id)", {}, "gamma"),
}


@pytest.fixture(scope="module", params=CASES)
def point(request):
    """A fit, with parameters that are not its estimates."""
    terms, options, distribution = CASES[request.param]
    usual = {"n_clusters": 40, "cluster_size": 4, "censoring": 0.3}
    data = simulate(shape=2, seed=5, **usual | options)
    with pytest.warns(match="only 3") if request.param == "crossed" else np.errstate():
        fit = lpsfrail(BASE + terms, data, distribution=distribution)._fit
    scalars = np.array([0.5, 0.4, 0.3])[: len(fit.frailty.covariance_parameters)]
    return fit, np.r_[fit.submodels[0].parameters, scalars, 0.4 * (fit.design.clusters is not None)]


def test_gradient_is_that_of_the_value(point):
    fit, parameters = point
    found, first = fit.likelihood.expand(parameters), fit.submodels[0].structure.linear.start
    for k in [3, *range(first, len(parameters) - (parameters[-1] == 0))]:
        step = 1e-4 * np.eye(len(parameters))[k]
        up, down = (fit.likelihood.expand(parameters + s) for s in (step, -step))
        assert (up.value - down.value) / 2e-4 == pytest.approx(found.gradient[k], abs=2e-3)
        if k > 3:
            exact = (up.gradient[k] - down.gradient[k]) / 2e-4
            assert found.hessian[k, k] == pytest.approx(exact, rel=0.06)


def test_value_is_that_of_quadrature(point):
    fit, parameters = point
    total, (term,) = by_quadrature(fit, parameters), fit.design.rows.random_terms
    # Both methods are approximations, whose error adds up over the groups.
    allowed = 0.05 if parameters[-1] else 0.002 * term.size
    assert fit.likelihood.expand(parameters).value == pytest.approx(total, abs=allowed)


@pytest.mark.parametrize(
    "terms",
    [
        "(1 + z1 + z2 | centre)",
        "frailty(id) + (1 + z1 + z2 | centre)",
        "(1 + z1 | centre) + (1 + z2 || id)",
    ],
)
def test_the_hessian_that_steers_searches_is_near_the_gradient_s_differences(terms):
    data = simulate(60, 12, n_centres=20, crossed=True, slope_variance=0.3, censoring=0.2, seed=5)
    fit = lpsfrail(BASE + terms, data)._fit
    first, parameters = fit.submodels[0].structure.linear.start, fit.parameters.copy()
    parameters[fit.submodels[0].positions.stop : -1] += 0.1
    chosen = np.arange(first, len(parameters) - 1)
    found = fit.likelihood.expand(parameters).hessian[np.ix_(chosen, chosen)]
    rises = [
        fit.likelihood.expand(parameters + step).gradient
        - fit.likelihood.expand(parameters - step).gradient
        for step in 1e-3 * np.eye(len(parameters))[chosen]
    ]
    exact = np.array(rises)[:, chosen] / 2e-3
    sizes = np.sqrt(np.linalg.norm(exact, axis=0))
    assert np.abs((found - exact) / np.outer(sizes, sizes)).max() < 0.1
