"""The fit of a model whose hazards have nothing in common, as the sum of a fit for each."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from lpsfrailty._core.frailty_model import FrailtyModel
from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.methods import Settings
from lpsfrailty._core.newton import Objective
from lpsfrailty._core.posterior import Posterior
from lpsfrailty._numerics import Array, concat


class SeparableModel(FrailtyModel):
    """A frailty model whose likelihood is the product of one for each hazard."""

    @abstractmethod
    def separate_models(self) -> Sequence[FrailtyModel]:
        """Return the model of each hazard alone."""

    @abstractmethod
    def from_separate_models(self, frailty_parameters: Array) -> tuple[Array, Array]:
        """Return the scalars, and their Jacobian, given each separate model's frailty parameter."""


def fit_separately(
    objective: Objective, settings: Settings, fit_one: Callable[[Objective, int], Posterior]
) -> Posterior:
    """Fit each hazard alone, by ``fit_one`` given its objective and its number, and join the fits.

    The objective is left with the steps and the meshes of the final fits.
    """
    frailty, hazards, parts = objective.likelihood.frailty, [], []
    assert isinstance(frailty, SeparableModel)
    for k, model in enumerate(frailty.separate_models()):
        # A copy takes the arranged rows, so that they are freed if the search changes the mesh.
        likelihood = Likelihood([replace(objective.likelihood.hazards[k])], model)
        alone = Objective(likelihood, settings.prior(likelihood))
        del likelihood
        parts.append(fit_one(alone, k))
        hazards.append(alone.likelihood.hazards[0])
    objective.likelihood = Likelihood(hazards, frailty)
    objective.prior = settings.prior(objective.likelihood)

    # The separate vectors, end to end, each finish with a frailty parameter.
    stacked = concat(*(part.parameters for part in parts))
    of_frailties = np.cumsum([len(part.parameters) for part in parts]) - 1
    scalars, slopes = frailty.from_separate_models(stacked[of_frailties])

    def joined(rows: Array) -> Array:
        others = np.delete(rows, of_frailties, axis=0)
        return np.vstack([others, slopes @ rows[of_frailties], np.zeros(rows.shape[1])])

    is_kept = all(part.likelihood is not None for part in parts)
    return Posterior(
        hazards=tuple(part.hazards[0] for part in parts),
        parameters=concat(np.delete(stacked, of_frailties), scalars, 0.0),
        covariance=joined(joined(linalg.block_diag(*(part.covariance for part in parts))).T),
        log_likelihood=sum(part.log_likelihood for part in parts),
        converged=all(part.converged for part in parts),
        passes=max(part.passes for part in parts),
        likelihood=objective.likelihood if is_kept else None,
    )
