"""Check the Laplace approximation against a long MCMC run on the same posterior.

    python -m tests.benchmarks.sampling

The likelihood is written out again here, with dense matrices and Gauss quadrature; the
basis, the prior and the fitted lambda are the package's. The variance has Jeffreys' prior.
"""

import time

import emcee
import numpy as np
from scipy import special

from lpsfrailty import datasets, lpsfrail
from tests.benchmarks.speed import timed

WALKERS, STEPS = 128, 30_000
LEVELS = [0.5, 0.025, 0.975]


def log_posterior_of(fit):
    """Return the log density of (walkers, working coordinates and log variance)."""
    inner = fit._fit
    rows, basis, prior = (
        inner.design.rows,
        inner.submodels[0].structure.baselines[0],
        inner.objective.prior,
    )
    precision, rotation = prior.precision(inner.posterior.log_lambda), prior.rotation[:-1, :-1]
    stop = inner.submodels[0].structure.clock.times_at_risk(rows, slice(None))[1]
    edges = np.union1d(basis.breaks, stop)
    nodes, weights = special.roots_sh_legendre(3)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    at_nodes, at_stops = (basis(basis.mesh.evaluation_times(at)) for at in (times, stop))
    lengths = (np.diff(edges)[:, None] * weights).ravel() / basis.time_scale
    exposure = (np.repeat(edges[1:], 3) <= stop[:, None]) * lengths
    covariates = rows.predictors.linear - inner.submodels[0].structure.centre
    at_events = np.hstack([at_stops, covariates])[rows.event].sum(axis=0)
    members, events = np.eye(rows.n_clusters)[rows.cluster], rows.cluster_events

    def log_density(draws):
        parameters, shape = draws[:, :-1] @ rotation.T, np.exp(-draws[:, -1:])
        baseline = np.exp(parameters[:, : basis.width] @ at_nodes.T) @ exposure.T
        hazard = baseline * np.exp(parameters[:, basis.width :] @ covariates.T) @ members
        terms = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
        terms -= (shape + events) * np.log(shape + hazard)
        value = parameters @ at_events + terms.sum(axis=1) - draws[:, :-1] ** 2 @ precision / 2
        jeffreys = np.log(np.sum((events / (1 + events / shape)) ** 2, axis=1)) / 2
        return value + jeffreys + draws[:, -1]

    return log_density


def check(name, formula, data):
    fit, rng = lpsfrail(formula, data), np.random.default_rng(1)
    inner, prior = fit._fit, fit._fit.objective.prior
    laplace = rng.multivariate_normal(
        inner.parameters[:-1], inner.posterior.covariance[:-1, :-1], WALKERS
    )
    start = np.column_stack(
        [
            [prior.working(draw) for draw in laplace],
            np.log(inner.frailty_parameter) + rng.normal(0, 0.3, WALKERS),
        ]
    )
    sampler = emcee.EnsembleSampler(
        WALKERS, start.shape[1], log_posterior_of(fit), vectorize=True, moves=emcee.moves.DEMove()
    )
    begun = time.perf_counter()
    state = emcee.State(start, random_state=np.random.MT19937(1).state)
    sampler.run_mcmc(state, STEPS // 10, thin_by=10, skip_initial_state_check=True)
    seconds, chain = time.perf_counter() - begun, sampler.get_chain(discard=STEPS // 50)
    effective = chain[:, :, 0].size / emcee.autocorr.integrated_time(chain, quiet=True).max()
    draws = chain.reshape(-1, start.shape[1])
    coefficients = (draws[:, :-1] @ prior.rotation[:-1, :-1].T)[
        :, inner.submodels[0].structure.linear
    ]
    ours = [*np.column_stack([fit.params, fit.conf_int()]), fit.frailty_summary().iloc[0]]
    drawn = fit.draws(100_000, seed=1).quantile(LEVELS).to_numpy().T
    samples = [*coefficients.T, np.exp(draws[:, -1])]
    for label, values, of_draws, sample in zip(
        [*fit.params.index, "variance"], ours, drawn, samples, strict=True
    ):
        sampled = np.quantile(sample, LEVELS)
        texts = ["{:.3f} [{:.3f}, {:.3f}]".format(*part) for part in (values, of_draws, sampled)]
        gaps = [np.abs(part - sampled).max() / sample.std() for part in (values, of_draws)]
        print(f"| {name} | `{label}` | {' | '.join(texts)} | {gaps[0]:.2f}; {gaps[1]:.2f} |")
    own = timed(lambda: lpsfrail(formula, data).summary())
    print(f"{name}: {effective:,.0f} effective draws, {seconds:.0f} s, {seconds / own:,.0f} x ours")


if __name__ == "__main__":
    check("CGD", "Surv(time, status) ~ treat + sex + frailty(id)", datasets.load_cgd())
    check("Catheter", "Surv(time, status) ~ age + sex + frailty(id)", datasets.load_catheter())
