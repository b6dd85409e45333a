"""The profile of minnbreast by importance sampling: python -m tests.benchmarks.levels_pedigree."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from lpsfrailty import lpsfrail, relationship_matrix
from tests.helpers import shared_data

FORMULA, SUBSET = "Surv(endage, cancer) ~ parous + (1 | id)", "sex == 'F' and proband == 0"


class Point(NamedTuple):
    """The coefficient, and the profile log posterior: the package's, and by sampling."""

    coefficient: float
    value: float
    sampled: float


def profile(fit, variance, draws):
    """Hold the variance, and sample each family's effects from the package's Gaussian."""
    record, random = fit._fit, np.random.default_rng(0)
    (term,), cells = record.design.rows.random_terms, record.frailty.model.cells
    deviation = np.sqrt(variance) * term.scale[0]
    mode = record.frailty.parameters["id"].profile.mode(deviation)
    parameters = record.objective.parameters(mode.step)
    _, exposure, found = record.frailty.model.evaluate(record.likelihood.hazards, parameters)
    cell = cells.of_row[np.argsort(record.design.rows.predictors.groups[:, 0])]
    family = csgraph.connected_components(term.relation)[1]
    order, total = np.argsort(family), mode.value - found.value
    relation, ends = term.relation[order][:, order], np.r_[0, np.cumsum(np.bincount(family))]
    for first, last in pairwise(ends):
        members = order[first:last]
        own = cell[members]
        root = np.linalg.cholesky(variance * relation[first:last, first:last].toarray())
        precision = np.eye(len(own)) + (root.T * found.weight[own]) @ root
        spread = np.linalg.cholesky(np.linalg.inv(precision))
        noise = random.standard_normal((draws // 2, len(own)))
        noise = np.vstack([noise, -noise])
        white = np.linalg.solve(root, found.effects[members]) + noise @ spread.T
        effects = white @ root.T
        logs = effects @ cells.events[own] - np.exp(effects) @ exposure[own]
        logs += (noise**2 - white**2).sum(axis=1) / 2 + np.log(spread.diagonal()).sum()
        total += special.logsumexp(logs) - np.log(draws)
    return Point(parameters[record.submodels[0].coefficient_positions].item(), mode.value, total)


if __name__ == "__main__":
    data = shared_data("minnbreast")
    related = relationship_matrix(data["id"], data["fatherid"], data["motherid"])
    fit = lpsfrail(FORMULA, data, subset=SUBSET, correlation={"id": related})
    print(fit.summary())
    for variance in (0.5, 0.81, 1.1, 1.456, 1.9, 2.4):
        print(variance, np.round(profile(fit, variance, 3000), 3), flush=True)
