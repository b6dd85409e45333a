"""State probabilities by other means than the package's: fine grids, and plain quadrature."""

from functools import cache
from itertools import product

import numpy as np
from scipy import special

from lpsfrailty import msfrail, simulate_states

ILLNESS_DEATH = ("well -> ill", "well -> dead", "ill -> dead")
REVERSIBLE = ("well -> ill", "well -> dead", "ill -> well", "ill -> dead")
ROW = {"z1": [1], "z2": [0.8], "centre": [3]}


@cache
def simulated(transitions=ILLNESS_DEATH, timescale="calendar", **options):
    return simulate_states(12, 30, transitions=transitions, timescale=timescale, seed=4, **options)


def fit_of(data, right="z1 + z2", **options):
    return msfrail(f"Surv(start, stop, to) ~ {right}", data, subject="id", state="from", **options)


@cache
def fitted(transitions=ILLNESS_DEATH, timescale="calendar", terms="z1 + z2", **options):
    data = simulated(transitions, timescale, frailty_variance=0.5, shape=0.7, scale=2.5)
    return fit_of(data, terms, timescale=timescale, **options)


def increments(fit, name, edges, row=ROW):
    """A transition's conditional cumulative hazard between some times, for linear terms."""
    part = fit[name]
    baseline = part._analysis.submodel.structure.baselines[0]
    times = np.maximum(edges, baseline.entry)
    distinct, which = np.unique(times, return_inverse=True)
    table = part.baseline(distinct, "cumulative_hazard", extrapolate=True)
    return np.diff(table["estimate"].to_numpy()[which]) * np.exp(part.linear_predictor(row).item())


def pairs_of(fit):
    table = fit.transitions
    return {
        name: (fit.states.index(table.loc[name, "from"]), fit.states.index(table.loc[name, "to"]))
        for name in table.index
    }


def product_integral(fit, start, stop, frailties, n_steps=400):
    """The (frailties, from, to) transition matrices, by Taylor series of matrix exponentials."""
    edges = start + (stop - start) * np.linspace(0, 1, n_steps + 1) ** 3
    size = len(fit.states)
    generators = np.zeros((n_steps, len(frailties), size, size))
    for k, (name, (i, j)) in enumerate(pairs_of(fit).items()):
        flows = np.outer(increments(fit, name, edges), frailties[:, k])
        generators[:, :, i, j] += flows
        generators[:, :, i, i] -= flows
    matrices = np.eye(size)
    for generator in generators:
        small = generator / 16
        step = np.eye(size) + small + small @ small / 2 + small @ small @ small / 6
        matrices = matrices @ np.linalg.matrix_power(step, 16)
    return matrices


def gamma_rule(variances, size=9):
    """Gauss-Laguerre nodes and weights for independent gamma frailties of mean 1."""
    rules = []
    for variance in variances:
        nodes, weights = special.roots_genlaguerre(size, 1 / variance - 1)
        rules.append(list(zip(nodes * variance, weights / weights.sum(), strict=True)))
    points = np.array(list(product(*rules)))
    return points[:, :, 0], points[:, :, 1].prod(axis=1)


def simulate_stays(fit, frailties, rng, horizon):
    """Yield every subject's state, entry and exit for each stay in turn, on the gap clock."""
    edges = horizon * np.linspace(0, 1, 2001) ** 3
    state, entry = np.zeros(len(frailties), int), np.zeros(len(frailties))
    curves = {name: np.r_[0, np.cumsum(increments(fit, name, edges))] for name in fit}
    while np.isfinite(entry).any():
        stay, following = np.full(len(state), np.inf), state.copy()
        for k, (name, (i, j)) in enumerate(pairs_of(fit).items()):
            own = np.flatnonzero((state == i) & np.isfinite(entry))
            needed = rng.exponential(size=len(own)) / frailties[own, k]
            length = np.interp(needed, curves[name], edges, right=np.inf)
            following[own[length < stay[own]]] = j
            stay[own] = np.minimum(stay[own], length)
        leaves = np.where(entry + stay > horizon, np.inf, entry + stay)
        yield state, entry, leaves
        state, entry = following, leaves
