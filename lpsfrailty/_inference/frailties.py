"""Each cluster's frailty, given its data."""

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._numerics import LIMITS, Array, chunks, normal_quantile
from lpsfrailty._prediction.evidence import fitted_evidence
from lpsfrailty._prediction.laws import has_own_limits, holding
from lpsfrailty._prediction.own import OwnFrailties
from lpsfrailty._prediction.seen import own_factors, seen_effects


def frailties(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each cluster's posterior frailty."""
    fit.require_frailty("frailties()")
    rows, quantile = fit.design.rows, normal_quantile(alpha)
    if isinstance(fit, MultilevelFit):
        values = _among_levels(fit, quantile)
    elif isinstance(fit, LPSFit) and has_own_limits(fit):
        with fit.threads():
            pieces = fitted_evidence(fit, np.arange(rows.n_clusters))
            limits = np.hstack([OwnFrailties(fit, part, quantile).limits() for part in pieces])
        values = holding(at_estimates(fit, np.zeros(0))[:, 0], limits).T
    else:
        values = at_estimates(fit, np.array([alpha / 2, 1 - alpha / 2]))
    table = pd.DataFrame(values, index=fit.design.clusters, columns=LIMITS)
    sizes = np.rint(rows.by_cluster(1.0)).astype(np.int64)
    return table.assign(nobs=sizes, n_events=rows.cluster_events.copy())


def _among_levels(fit: MultilevelFit, quantile: float) -> Array:
    """Allow for the normal effects, as well as the parameters."""
    columns, limits = np.arange(len(fit.posterior.covariance)), []
    for part in chunks(fit.design.rows.n_clusters, 4096):
        clusters = np.arange(part.start, part.stop)
        seen = seen_effects(fit, sparse.csr_array((len(clusters), len(fit.effects.mean))), clusters)
        limits.append(own_factors(fit, seen, quantile, np.zeros((1, 1, 1)), columns)[:, :, 0])
    return holding(at_estimates(fit, np.zeros(0))[:, 0], np.hstack(limits)).T


def at_estimates(fit: Fit, levels: Array) -> Array:
    """Return each cluster's posterior mean and then these quantiles, as columns.

    The parameters are taken as known. Quantiles cannot be had under interval censoring.
    """
    if isinstance(fit, CoxFit):
        return _closed(fit, fit.design.rows.cluster_events, fit.estimate.cluster_hazard, levels)
    if isinstance(fit, MultilevelFit):
        return _closed(fit, fit.design.rows.cluster_events, fit.effects.hazard, levels)
    assert isinstance(fit, LPSFit)
    assert fit.design.rows.upper is None or not len(levels)
    likelihood, n_clusters = fit.objective.likelihood, fit.design.rows.n_clusters
    table = np.empty((n_clusters, 1 + len(levels)))
    events, hazard = np.empty(n_clusters, dtype=np.int64), np.empty(n_clusters)
    closed = np.ones(n_clusters, dtype=bool)
    with fit.threads():
        for state in likelihood.evaluate(fit.posterior.mean):
            part = state.batch.clusters
            events[part], hazard[part] = state.batch.events, state.at_risk.by_unit
            if state.gaps is not None and fit.frailty_parameter > 0:
                clusters, found = likelihood.interval_posterior(state, fit.frailty_parameter)
                table[part][clusters] = found.mean[:, None]
                closed[part][clusters] = False
        if closed.any():
            table[closed] = _closed(fit, events[closed], hazard[closed], levels)
    return table


def _closed(fit: Fit, events: Array, hazard: Array, levels: Array) -> Array:
    family = fit.family.at(fit.frailty_parameter)
    means = -family.log_derivative(events, hazard, fit.frailty_parameter).by_hazard
    if not family.finite_mean:
        means[hazard == 0] = np.inf
    if not len(levels):
        return means[:, None]
    return np.column_stack(
        [means, family.posterior_quantiles(events, hazard, fit.frailty_parameter, levels)]
    )
