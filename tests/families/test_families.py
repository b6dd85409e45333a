"""Each family against high-precision values, brute-force integration and its own draws."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from lpsfrailty import PVF
from lpsfrailty._families import contour, resolve_family, series
from tests.helpers import DISTRIBUTIONS

every_family = pytest.mark.parametrize(
    "family", [resolve_family(d) for d in DISTRIBUTIONS], ids=lambda f: f.name
)


def terms(family, d, s, v):
    return family.log_derivative(np.array([d]), np.array([float(s)]), v)


def exact(family, d, s, v):
    """Return log E[U^d exp(-s U)] to many digits, by a route that the package does not take."""
    s, v = mp.mpf(s), mp.mpf(v)
    if family.name == "gamma":
        return mp.log(mp.rf(1 / v, d) * v**d) - (1 / v + d) * mp.log1p(v * s)
    if family.name == "lognormal":

        def log_term(y):
            return d * y - s * mp.exp(y) - (y + v / 2) ** 2 / (2 * v)

        top = (d - 0.5) * v - mp.lambertw(s * v * mp.exp((d - 0.5) * v)).real
        edges = [top + k / mp.sqrt(s * mp.exp(top) + 1 / v) for k in (-60, -12, -4, 0, 4, 14)]
        total = mp.quad(lambda y: mp.exp(log_term(y) - log_term(top)), edges)
        return log_term(top) + mp.log(total / mp.sqrt(2 * mp.pi * v))
    # Moments from cumulants: n M(n) = sum over j of j K(j) M(n - j), both over factorials.
    if family.name == "positive_stable":
        m, rate = -1 / (1 + v), s
        intensity = -(s**-m)
        log_laplace = intensity
    else:
        m = mp.mpf(family.m)
        a = v / (m + 1)
        rate, intensity = 1 / a + s, (1 + a * s) ** -m / (a * m)
        log_laplace = intensity - 1 / (a * m)
    cumulants, moments = [intensity * m / rate], [mp.mpf(1)]
    for n in range(1, d + 1):
        moments.append(mp.fdot(cumulants, reversed(moments)) / n)
        cumulants.append(cumulants[-1] * (m + n) / (n * rate))
    return log_laplace + mp.log(moments[d] * mp.factorial(d))


@every_family
@pytest.mark.parametrize(
    ("d", "s", "v"),
    [
        (0, 0.3, 0.7),
        (1, 2, 0.1),
        (0, 0.01, 5),
        (7, 3, 2.5),
        (60, 80, 0.5),
        (5, 4, 2e-6),
        (1000, 700, 0.6),
    ],
)
def test_value_and_posterior_mean_match_high_precision(family, d, s, v):
    found = terms(family, d, s, v)
    with mp.workdps(30):
        value = exact(family, d, s, v)
        mean = mp.exp(exact(family, d + 1, s, v) - value)
    assert found.value[0] == pytest.approx(float(value), rel=1e-11, abs=2e-8)
    assert -found.by_hazard[0] == pytest.approx(float(mean), rel=1e-7)


@every_family
@pytest.mark.parametrize(
    ("d", "s", "v"), [(0, 0.4, 0.8), (3, 1.5, 0.3), (12, 20, 2), (1000, 1200, 0.5)]
)
def test_derivatives_match_numerical_ones(family, d, s, v):
    here, h = terms(family, d, s, v), 1e-4
    by_s = (np.array(terms(family, d, s * (1 + h), v)) - terms(family, d, s * (1 - h), v)) / (
        2 * h * s
    )
    by_frailty_parameter = (
        np.array(terms(family, d, s, v * (1 + h))) - terms(family, d, s, v * (1 - h))
    ) / (2 * h * v)
    np.testing.assert_allclose(
        [
            here.by_hazard,
            here.by_hazard_twice,
            here.by_parameter,
            here.by_parameter_twice,
            here.by_hazard_and_parameter,
        ],
        [
            by_s[0],
            by_s[1],
            by_frailty_parameter[0],
            by_frailty_parameter[3],
            by_frailty_parameter[1],
        ],
        rtol=2e-5,
        atol=1e-8,
    )


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "lognormal", PVF(2)])
def test_score_near_no_frailty_is_the_classical_one(name):
    d, s = 6, 3.5
    assert terms(resolve_family(name), d, s, 1e-6).by_parameter[0] == pytest.approx(
        ((d - s) ** 2 - d) / 2, abs=1e-3
    )


@pytest.mark.parametrize("m", [-0.999, -0.9, -0.5, -0.03, 0.5, 2, contour.LARGEST_M])
@pytest.mark.parametrize("d", [contour.FEWEST_EVENTS + 1, 400])
def test_the_contour_integral_is_the_sum_of_the_series(m, d):
    log_argument = np.r_[np.linspace(-16, 30, 60), np.linspace(-1, 1, 30) - np.log(d)]
    events = np.full(len(log_argument), d)
    by_terms = series._summed_terms(
        events, log_argument, lambda counts: series.log_coefficients(counts, m, derivatives=True)
    )
    by_contour = contour.contour_sums(events, log_argument, m)
    np.testing.assert_allclose(by_contour[:2], by_terms[:2], rtol=1e-11, atol=1e-8)
    np.testing.assert_allclose(by_contour[2:], by_terms[2:], rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("name", ["inverse_gaussian", "lognormal"])
def test_millions_of_events_against_integration_over_the_density(name):
    family, (d, s, v) = resolve_family(name), (7_000_000, 3_000_000.0, 2.0)
    y = np.log(d / s) + np.linspace(-12, 12, 2001) / np.sqrt(d)
    if name == "lognormal":
        log_density = stats.norm.logpdf(y, -v / 2, np.sqrt(v))
    else:
        log_density = stats.invgauss.logpdf(np.exp(y), v, scale=1 / v) + y
    logs = log_density + d * y - s * np.exp(y)
    weights = np.exp(logs - logs.max())
    found = terms(family, d, s, v)
    value = logs.max() + np.log(weights.sum() * (y[1] - y[0]))
    assert found.value[0] == pytest.approx(value, abs=1e-6)
    assert -found.by_hazard[0] == pytest.approx(np.average(np.exp(y), weights=weights), rel=1e-11)
    levels = np.array([0.025, 0.975])
    expected = np.interp(levels, (weights.cumsum() - weights / 2) / weights.sum(), np.exp(y))
    quantiles = family.posterior_quantiles(np.array([d]), np.array([s]), v, levels)[0]
    np.testing.assert_allclose(quantiles, expected, atol=1e-3 * np.ptp(expected))


def test_gamma_with_more_events_than_are_tabulated():
    gamma, (d, s, v) = resolve_family("gamma"), (50_000, 42_000, 0.4)
    found = terms(gamma, d, s, v)
    with mp.workdps(40):
        expected = [float(mp.diff(lambda v: exact(gamma, d, s, v), v, order)) for order in range(3)]
    np.testing.assert_allclose(
        [found.value[0], found.by_parameter[0], found.by_parameter_twice[0]],
        expected,
        rtol=1e-8,
    )


DENSITIES = {
    "gamma": lambda v: stats.gamma(1 / v, scale=v),
    "inverse_gaussian": lambda v: stats.invgauss(v, scale=1 / v),
    "lognormal": lambda v: stats.lognorm(np.sqrt(v), scale=np.exp(-v / 2)),
    "positive_stable": lambda v: stats.levy(scale=0.5),  # index 1/2, which is v = 1
}


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize(("d", "s"), [(0, 0.5), (4, 2.0), (1000, 800.0)])
def test_posterior_quantiles_match_integration(name, d, s):
    family, levels = resolve_family(name), np.array([0.025, 0.5, 0.975])
    quantiles = family.posterior_quantiles(np.array([d]), np.array([s]), 1.0, levels)[0]
    log_total, prior = terms(family, d, s, 1.0).value[0], DENSITIES[name](1.0)

    def density(u):
        return np.exp(prior.logpdf(u) + d * np.log(u) - s * u - log_total)

    masses = [integrate.quad(density, 0, q, points=[0.8 * q])[0] for q in quantiles]
    np.testing.assert_allclose(masses, levels, atol=1e-6)


@every_family
def test_draws_have_the_family_s_transform_tau_and_posterior(family):
    rng = np.random.default_rng(1)
    draws = family.sample(rng, 400_000, 0.8)
    assert np.exp(-draws).mean() == pytest.approx(
        np.exp(terms(family, 0, 1, 0.8).value[0]), abs=2e-3
    )
    first, second = draws.reshape(2, -1)[:, draws.reshape(2, -1).sum(axis=0) > 0]
    assert np.mean(((first - second) / (first + second)) ** 2) == pytest.approx(
        family.kendall_tau(0.8), abs=4e-3
    )
    quantiles = family.posterior_quantiles(
        np.array([2]), np.array([1.5]), 0.8, np.array([0.1, 0.9])
    )[0]
    masses = [np.average(draws < q, weights=draws**2 * np.exp(-1.5 * draws)) for q in quantiles]
    np.testing.assert_allclose(masses, [0.1, 0.9], atol=4e-3)


@every_family
def test_quantiles_of_many_clusters_equal_those_of_each_alone(family):
    hazard, levels = np.geomspace(0.01, 30, 600), np.array([0.025, 0.975])
    together = family.posterior_quantiles(np.full(600, 2), hazard, 0.7, levels)
    alone = family.posterior_quantiles(np.full(6, 2), hazard[::100], 0.7, levels)
    np.testing.assert_allclose(together[::100], alone, rtol=1e-5)


def test_compound_poisson_limit_is_zero_for_a_cluster_without_events():
    assert PVF(1).posterior_quantiles(np.array([0]), np.array([2.0]), 2.0, np.array([0.025])) == 0


@pytest.mark.parametrize("m", [0, -1, "a", np.nan])
def test_pvf_refuses_a_bad_index(m):
    with pytest.raises(ValueError, match=r"gamma|above -1"):
        PVF(m)
