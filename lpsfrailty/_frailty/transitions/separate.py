"""Each transition of a model with independent frailties, as a fit of one hazard.

Its variance, limits, tests and frailties are then those of a shared frailty, by the same code.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.posterior import Posterior
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.lps import LPSFit, SplineSubmodel
from lpsfrailty._fit.specification import Specification
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._frailty.shared.fitted import FittedSharedFrailty, SharedVariance
from lpsfrailty._frailty.shared.model import SharedFrailty
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array, concat


class _OneTransition(Specification):
    """One hazard of a model that has already been checked and fitted."""

    def __init__(self, submodel: SplineSubmodel) -> None:
        super().__init__({submodel.name: submodel.design}, submodel.fit.settings, {})
        self.hazard, self._left_truncated = submodel.hazard, submodel.left_truncated

    def check(self) -> None:
        """Refuse nothing: the whole model was checked."""

    def is_left_truncated(self, name: str) -> bool:
        return self._left_truncated

    def hazards(self, structures: Sequence[HazardStructure]) -> list[Hazard]:
        return [self.hazard]

    def frailty_model(self) -> SharedFrailty:
        return SharedFrailty(self.settings.family, self.hazard.rows)

    def fitted_frailty(self, fit: LPSFit) -> FittedSharedFrailty:
        return FittedSharedFrailty(fit)

    def fitting_problems(self, fit: LPSFit) -> Iterator[Problem]:
        return iter(())


def _positions(fit: LPSFit, transition: int) -> Array:
    """Return where a transition's parameters, and then its scalar, lie in the whole vector."""
    submodels = fit.submodels
    return np.asarray(
        np.r_[submodels[transition].positions, submodels[-1].positions.stop + transition]
    )


def separate_fit(fit: LPSFit, transition: int, frailty_parameter: float) -> LPSFit:
    """Return one transition's fit. Its log-likelihood is not known apart from the others'."""
    submodel, where = fit.submodels[transition], _positions(fit, transition)
    specification, slopes = _OneTransition(submodel), np.ones(len(where))
    slopes[-1] = 2 * fit.parameters[where[-1]] * (frailty_parameter > 0)
    posterior = Posterior(
        hazards=(fit.posterior.hazards[transition],),
        parameters=concat(submodel.parameters, frailty_parameter),
        covariance=fit.covariance[np.ix_(where, where)] * np.outer(slopes, slopes),
        log_likelihood=np.nan,
        converged=fit.converged,
        passes=0,
        likelihood=Likelihood([specification.hazard], specification.frailty_model()),
    )
    return LPSFit(specification, posterior)


class SeparateVariance(SharedVariance[LPSFit]):
    """The parameter of one transition's frailty. Its ``fit`` is that transition's alone."""

    is_shared = False

    def __init__(self, whole: LPSFit, transition: int, alone: LPSFit, name: str) -> None:
        super().__init__(alone)
        self.name, self.transitions = name, (transition,)
        position = int(_positions(whole, transition)[-1])
        self._coordinate = position, float(np.copysign(1, whole.parameters[position]))

    @property
    def coordinate(self) -> tuple[int, float]:
        return self._coordinate


def separate_average(fit: LPSFit, parts: Sequence[LPSFit]) -> AveragedPosterior | None:
    """Join the transitions' averages over their own variances."""
    found = {k: average for k, part in enumerate(parts) if (average := part.uncertainty.average)}
    if not found:
        return None
    informations = [part.point.information[:-1, :-1] for part in parts]
    no_slopes = [np.zeros((len(each.coefficients),) * 2) for each in fit.submodels]

    def among(blocks: list[Array], k: int, own: Array) -> Array:
        return np.asarray(linalg.block_diag(*blocks[:k], own, *blocks[k + 1 :]))

    before, by_variance = linalg.block_diag(*informations), []
    tangents = np.zeros((len(found), len(fit.parameters)))
    for tangent, (k, average) in zip(tangents, found.items(), strict=True):
        (own,), where = average.by_variance, _positions(fit, k)
        tangent[where] = average.tangent
        tangent[where[-1]] /= 2 * fit.parameters[where[-1]]
        by_variance.append(
            own._replace(
                before=before,
                after=among(informations, k, own.after),
                variance_slope=among(no_slopes, k, own.variance_slope),
                unit=float(np.sqrt(own.sampling_variance)),
            )
        )
    excess = np.array([average.excess for average in found.values()])
    return AveragedPosterior(tuple(by_variance), 0.0, 1.0, tangents, excess)
