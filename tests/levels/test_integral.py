"""The integral over several levels, against quadrature and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._engines.lps.likelihood import Likelihood
from lpsfrailty._families import NoFrailty

BASE = "Surv(time, status) ~ z1 + z2 + "
SPARSE = {"n_clusters": 120, "cluster_size": 2, "n_centres": 60, "censoring": 0.6}
CASES = {
    "nested": ("(1 | centre/id)", {"n_centres": 8}, "gamma"),
    "stable": ("(1 | centre/id)", {"n_centres": 8}, "positive_stable"),
    "crossed": ("(1 | centre) + (1 | id)", {"n_centres": 3, "crossed": True}, "inverse_gaussian"),
    "both": ("frailty(id) + (1 + z1 | centre)", {"n_centres": 8, "slope_variance": 0.3}, "gamma"),
    "sparse": ("(1 | centre/id)", SPARSE, "gamma"),
    "sparse lognormal": ("(1 | centre/id)", SPARSE, "lognormal"),
    "sparse stable": ("(1 | centre/id)", SPARSE, "positive_stable"),
    "slope": ("(1 + z2 | id)", {}, "gamma"),
}


@pytest.fixture(scope="module", params=CASES)
def point(request):
    """A fit, with parameters and a v that are not its estimates."""
    terms, options, distribution = CASES[request.param]
    usual = {"n_clusters": 40, "cluster_size": 4, "censoring": 0.3}
    data = simulate(shape=2, seed=5, **usual | options)
    with pytest.warns(match="only 3") if request.param == "crossed" else np.errstate():
        fit = lpsfrail(BASE + terms, data, distribution=distribution)._fit
    spread = np.array([0.5, 0.4, 0.3])[: len(fit.posterior.spread)]
    return fit, np.append(fit.posterior.mean, spread), 0.4 * (fit.design.clusters is not None)


def test_gradient_is_that_of_the_value(point):
    fit, parameters, v = point
    found = fit.likelihood.expand(parameters, v)
    for k in [3, *range(fit.structure.linear.start, len(parameters) + (v > 0))]:
        step = 1e-4 * np.eye(len(parameters) + 1)[k]
        up, down = (fit.likelihood.expand(parameters + s[:-1], v + s[-1]) for s in (step, -step))
        assert (up.value - down.value) / 2e-4 == pytest.approx(found.gradient[k], abs=2e-3)
        if k > 3:
            exact = (up.gradient[k] - down.gradient[k]) / 2e-4
            assert found.hessian[k, k] == pytest.approx(exact, rel=0.06)


def test_value_is_that_of_quadrature(point):
    fit, parameters, v = point
    rows, (term,), mean = fit.design.rows, fit.design.rows.terms, fit.posterior.mean
    plain = Likelihood(
        replace(rows, cluster=np.arange(len(rows))), fit.structure, NoFrailty(), False
    )
    hazard = np.concatenate([state.at_risk.by_unit for state in plain.evaluate(mean)])
    group, values = rows.predictors.groups[:, 0], term.values(rows.predictors.slopes)
    crossed = term.size == 3
    if crossed:
        values, group = np.eye(3)[group], 0 * group
    root = (
        0.5 * np.eye(3) if crossed else np.linalg.cholesky(term.covariance(parameters[len(mean) :]))
    )
    width = values.shape[1]
    axis = np.linspace(-4, 4, 21) if crossed else np.linspace(-5, 5, 41)
    nodes = np.stack(np.meshgrid(*[axis] * width), axis=-1).reshape(-1, width)
    log_weights = special.log_softmax(-(nodes**2).sum(axis=1) / 2)
    total = plain.expand(mean, 0.0).value + hazard.sum()
    for own in (group == k for k in np.unique(group)):
        shift = nodes @ root.T @ values[own].T
        logs, hazards = shift @ rows.event[own], hazard[own] * np.exp(shift)
        cluster = np.zeros(own.sum()) if rows.cluster is None else rows.cluster[own]
        for members in (cluster == c for c in np.unique(cluster)):
            events = np.full(len(nodes), rows.event[own][members].sum())
            logs += (
                fit.family.at(v).log_derivative(events, hazards[:, members].sum(axis=1), v).value
            )
        total += special.logsumexp(logs + log_weights)
    # Both methods are approximations, whose error adds up over the groups.
    allowed = 0.05 if v else 0.002 * term.size
    assert fit.likelihood.expand(parameters, v).value == pytest.approx(total, abs=allowed)
