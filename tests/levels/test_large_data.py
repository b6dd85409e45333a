"""Very many events in a centre, and very many rows to predict."""

import numpy as np
import pytest

from lpsfrailty import lpsfrail, simulate
from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._frailty.normal import tilted

BASE = "Surv(time, status) ~ z1 + z2 + "


@pytest.mark.parametrize("events", [1e4, 1e7])
@pytest.mark.parametrize("variance", [0.3, 30.0])
def test_a_site_with_very_many_events_has_their_number_as_its_precision(events, variance):
    cavity = np.array([[events], [events], [0.0], [variance]])
    for value, _, curvature, *_ in (
        tilted.lognormal(cavity, 0, 8),
        tilted.wide_lognormal(cavity, 0),
    ):
        assert curvature / (1 - curvature * variance) == pytest.approx(
            events, abs=1 + 1e-7 * events
        )
        assert value == pytest.approx(-events - np.log1p(events * variance) / 2, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*only 4 groups")
@pytest.mark.filterwarnings("ignore:.*more heavy ties")  # true of the curves, which are not used
@pytest.mark.parametrize(("weight", "variance", "seed"), [(300, 1.0, 2), (3000, 0.25, 3)])
def test_four_huge_centres_have_the_limits_of_four_known_effects(weight, variance, seed):
    options = {"centre_variance": variance, "frailty_variance": 0, "censoring": 0.2}
    data = simulate(400, 5, n_centres=4, seed=seed, **options).assign(w=weight)
    fit = lpsfrail(BASE + "(1 + z1 | centre)", data, weights="w", smoothing=100.0)
    assert np.isfinite(fit.random_effects("centre")[["lower", "upper"]]).all(axis=None)
    # The likelihood ratio of the correlation of four normal pairs is known in closed form.
    r, *limits = fit.variance_components().iloc[-1][["estimate", "lower", "upper"]]
    for rho in limits:
        ratio = 4 * np.log((1 - r * rho) ** 2 / ((1 - r**2) * (1 - rho**2)))
        assert ratio == pytest.approx(3.84, abs=0.1)


@pytest.mark.parametrize("frailty", ["marginal", "conditional"])
@pytest.mark.parametrize("terms", ["strata(z1) + (1 | centre/id)", "z1 + (1 + z1 | centre)"])
def test_restricted_means_of_many_rows_are_those_of_a_few_at_a_time(terms, frailty):
    data = simulate(200, 4, n_centres=20, slope_variance=0.2, censoring=0.3, seed=1)
    fit = lpsfrail("Surv(time, status) ~ pspline(z2) + " + terms, data)
    options = {"horizon": data["time"].quantile([0.2, 0.7]).tolist(), "frailty": frailty}
    for start in (None, data["time"].quantile(0.1)):
        together = fit.rmst(data, start=start, **options)[:80]
        np.testing.assert_allclose(together, fit.rmst(data[:40], start=start, **options), rtol=1e-7)


@pytest.mark.parametrize("correlated", [True, False])
def test_derivatives_of_a_covariance_matrix_are_its_finite_differences(correlated):
    rng = np.random.default_rng(1)
    term = RandomTerm(10, (-1, 0, 1, 2), rng.uniform(0.5, 2, 4), correlated)
    values, gradient = rng.normal(size=term.n_parameters), rng.normal(size=(4, 4))

    def differences(function):
        steps = 1e-6 * np.eye(len(values))
        return (
            np.array([function(values + step) - function(values - step) for step in steps]) / 2e-6
        )

    np.testing.assert_allclose(term.jacobian(values), differences(term.covariance), atol=1e-7)
    expected = differences(lambda at: np.tensordot(term.jacobian(at), gradient))
    np.testing.assert_allclose(term.curvature(values, gradient), expected, atol=1e-7)
