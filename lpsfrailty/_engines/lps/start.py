"""Starting values, from crude event rates."""

import numpy as np

from lpsfrailty._engines.lps.basis import DEGREE, TimeBasis
from lpsfrailty._engines.lps.prior import Prior
from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.rows import Rows
from lpsfrailty._numerics import Array

START_LOG_LAMBDA = 4.0
START_V = 0.3


def starting_point(rows: Rows, structure: Structure, prior: Prior, v: float) -> Array:
    """Return working coordinates with no covariate effects and smoothed log rates."""
    x = np.zeros(prior.rotation.shape[1] - 1)
    precision = prior.precision(np.full(len(prior.blocks), START_LOG_LAMBDA))
    for k, basis in enumerate(structure.baselines):
        chosen = np.flatnonzero(rows.predictors.stratum == k) if rows.n_strata > 1 else slice(None)
        events, exposure = _tabulate(rows, chosen, basis, structure.offset_centre)
        seen = exposure > 0
        log_rate = np.log((events[seen] + 0.3) / exposure[seen])
        # Frailty hides a rise of the hazard: the frail fail first.
        cumulative = np.cumsum(np.exp(log_rate) * _lengths(basis)[seen])
        log_rate += np.log1p(v * np.minimum(cumulative, 10))
        midpoints = (np.flatnonzero(seen) + 0.5) / len(seen)
        columns, block = basis(midpoints) @ prior.baselines[k].rotation, prior.blocks[k].whole
        weighted = columns.T * (events[seen] + 0.3)
        normal = weighted @ columns + np.diag(precision[block] + 1e-6)
        x[block] = np.linalg.solve(normal, weighted @ log_rate)
    return x


def _edges(basis: TimeBasis) -> Array:
    return basis.time(np.linspace(0, 1, basis.size - DEGREE + 1))


def _lengths(basis: TimeBasis) -> Array:
    return np.diff(_edges(basis)) / basis.unit


def _tabulate(
    rows: Rows, chosen: Array | slice, basis: TimeBasis, offset_centre: float
) -> tuple[Array, Array]:
    """Return the events and the time at risk between each two knots."""
    edges, lengths = _edges(basis), _lengths(basis)
    weight = rows.weight[chosen]
    risk = weight * np.exp(rows.predictors.offset[chosen] - offset_centre)

    def up_to(times: Array) -> tuple[Array, Array]:
        index = np.minimum(basis.position(times) * len(lengths), len(lengths) - 1).astype(np.intp)
        ending = np.bincount(index, risk, len(lengths) + 1)
        part = (
            np.bincount(index, risk * np.maximum(times - edges[index], 0), len(lengths))
            / basis.unit
        )
        return index, np.cumsum(ending[::-1])[-2::-1] * lengths + part

    index, exposure = up_to((rows.stop[chosen] + rows.last_seen[chosen]) / 2)
    if rows.start is not None:
        entered = up_to(rows.start[chosen])[1]
        exposure = np.where(exposure - entered > 1e-9 * exposure, exposure - entered, 0)
    return np.bincount(index, weight * rows.failed[chosen], len(lengths)), exposure
