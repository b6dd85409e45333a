"""What some rows say of their random effects: the fitted rows, or those of a history."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._data.random_terms import RandomTerm, covariances
from lpsfrailty._errors import DataError
from lpsfrailty._fit.frailty_distribution import NewClusters
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.normal.checks import too_large_error
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._frailty.normal.model import NormalEffects
from lpsfrailty._frailty.normal.propagation import allows_propagation
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.belief_propagation import CrossedPosterior
from lpsfrailty._numerics.elimination import TooLinkedError
from lpsfrailty._numerics.normal_posterior import NormalPosterior


class ConditionalModes(NamedTuple):
    """The normal effects of ``terms`` given the data, and the sums of each shared-frailty cluster.

    ``posterior`` takes the parameters as known, and ``sensitivity`` is the gradient of ``mean``
    in them. The log of ``hazard`` has the gradients ``by_effect`` and ``by_parameter``.
    """

    terms: tuple[RandomTerm, ...]
    mean: Array
    posterior: NormalPosterior | CrossedPosterior
    sensitivity: Array
    events: Array
    hazard: Array
    by_effect: Any
    by_parameter: Array


def conditional_modes(
    model: NormalEffects,
    exposure: Array,
    values: Array,
    found: EffectsIntegral,
    of_effects: Array,
    of_clusters: Array,
) -> ConditionalModes:
    """Describe the integral ``found`` at these ``values`` of the frailty model's parameters.

    The last two arguments are as in ``HazardDerivatives``.
    """
    cells = model.cells
    by_variances = np.zeros((len(found.effects), len(values)))
    for k, step, other in model.nearby_integrals(exposure, values):
        by_variances[:, k] = (other.effects - found.effects) / step
    hazard: Array = np.zeros(0)
    by_effect = None
    if cells.cluster is not None:
        hazard = np.bincount(cells.cluster, found.hazard)
        by_effect = cells.cluster_pattern.matrix(
            found.cluster_loadings.data / hazard[cells.cluster_pattern.row]
        )
    return ConditionalModes(
        terms=model.terms,
        mean=found.effects,
        posterior=found.posterior,
        sensitivity=np.hstack([of_effects, by_variances]),
        events=cells.cluster_events,
        hazard=hazard,
        by_effect=by_effect,
        by_parameter=of_clusters / hazard[:, None],
    )


def modes_of_new_groups(fit: LPSFit, history: NewClusters) -> ConditionalModes:
    """Integrate over the effects of a history's groups, with the fit's estimates and no other data.

    A history has few events, so propagation is used wherever it can be.
    """
    rows = history.rows if fit.design.clusters is not None else replace(history.rows, cluster=None)
    size, names = fit.submodels[0].positions.stop, [p.name for p in fit.likelihood.frailty.scalars]
    values = fit.parameters[size:]
    try:
        model = NormalEffects(fit.family, rows, names, allows_propagation(rows))
        cells = model.cells
        (statistics,) = history.statistics(cells.of_row)
        exposure = np.maximum(statistics.hazard, 1e-100)
        found = model.integral(exposure, covariances(model.terms, values), float(values[-1]))
        log_jacobian = statistics.gradient[:, :size] / exposure[:, None]
        with_effects = cells.transposed @ (found.weight[:, None] * log_jacobian)
        of_clusters = np.zeros((0, size))
        if cells.cluster is not None:
            summing = sparse.csr_array((found.hazard, (cells.cluster, np.arange(len(exposure)))))
            of_clusters = summing @ log_jacobian
            with_effects -= found.cluster_loadings.T @ (found.coupling[:, None] * of_clusters)
        of_effects = -found.posterior.times(with_effects)
        return conditional_modes(model, exposure, values, found, of_effects, of_clusters)
    except TooLinkedError as error:
        raise too_large_error(error) from None
    except FloatingPointError:
        raise DataError(
            "The random effects cannot be estimated from this history. Check it for extreme "
            "covariates or times."
        ) from None
