"""The likelihood of a model with one normal term, by brute force."""

import numpy as np
from scipy import special

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._families import NoFrailty
from lpsfrailty._frailty.shared.model import SharedFrailty
from lpsfrailty._hazard.hazard import Hazard


def by_quadrature(fit, parameters, size=41):
    """Sum over a grid of ``size`` nodes for each effect. Three groups are taken as crossed."""
    rows, structure, v = fit.design.rows, fit.submodels[0].structure, parameters[-1]
    (term,), mean = rows.random_terms, parameters[: structure.size]
    by_row = Hazard(rows, structure, groups=np.arange(len(rows)))
    plain = Likelihood([by_row], SharedFrailty(NoFrailty(), rows))
    hazard = np.concatenate([state.at_risk.by_cluster for state in by_row.evaluate(mean)])
    group, values = rows.predictors.groups[:, 0], term.values(rows.predictors.slopes)
    crossed = term.size == 3
    if crossed:
        values, group = np.eye(3)[group], 0 * group
    root = (
        0.5 * np.eye(3)
        if crossed
        else np.linalg.cholesky(term.covariance(parameters[len(mean) : -1]))
    )
    width = values.shape[1]
    axis = np.linspace(-4, 4, 21) if crossed else np.linspace(-5, 5, size)
    nodes = np.stack(np.meshgrid(*[axis] * width), axis=-1).reshape(-1, width)
    log_weights = special.log_softmax(-(nodes**2).sum(axis=1) / 2)
    total = plain.expand(np.append(mean, 0)).value + hazard.sum()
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
    return total
