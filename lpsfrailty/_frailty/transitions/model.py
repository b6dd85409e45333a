"""The frailty models of several transitions, whose parameters are all ``scalars``.

No transition is singled out as the one that has the frailty parameter, which stays at 0.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lpsfrailty._core.frailty_model import (
    BatchTerms,
    ClusterTerms,
    FrailtyModel,
    Restart,
    ScalarParameter,
)
from lpsfrailty._core.separable import SeparableModel
from lpsfrailty._data.rows import Rows
from lpsfrailty._families import MIN_FRAILTY_PARAMETER, Family
from lpsfrailty._frailty.shared.model import SharedFrailty
from lpsfrailty._frailty.transitions.integral import Counts, FactorIntegral
from lpsfrailty._frailty.transitions.loadings import (
    ASIDE,
    CovarianceLoadings,
    FixedPowerLoadings,
    Loadings,
    OneFactorLoadings,
    symmetric_root,
)
from lpsfrailty._frailty.transitions.normal_integral import NormalIntegral
from lpsfrailty._frailty.transitions.shared_integral import SharedIntegral
from lpsfrailty._hazard.blocks import VAGUE
from lpsfrailty._hazard.exposure.spans import Exposure
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array, concat

LEAST_DEVIATION = MIN_FRAILTY_PARAMETER**0.5
"""The scalar of an independent frailty whose variance is 0. Unlike 0 itself, it leaves the
variance a slope in the scalar, through which curves allow for the variance's uncertainty."""
_START_DEVIATION = 0.5
_WELL_DETERMINED = 0.2
"""With standard errors below this for all the loadings, a covariance matrix has one maximum."""
_LARGE_CLUSTERS = 10
"""So it has with this many events to a cluster in every transition: the likelihood is then close
to that of a normal sample."""
_VERY_LARGE_CLUSTERS = 50
"""With this many, the crude log frailties are nearly free of noise."""
_CLEAR_SIGN = 10.0
"""A loading that is this many standard errors from 0 is not tried with the other sign."""


class TransitionFrailties(FrailtyModel):
    """A model whose scalars are on the scale of standard deviations, and begin at ``start``."""

    profile_tolerance = 1e-3

    def __init__(self, family: Family, rows: Sequence[Rows], start: Array) -> None:
        super().__init__(family, rows[0])
        self.has_shared_frailty = False
        self.scalars = [ScalarParameter(f"loading {k}", VAGUE, at) for k, at in enumerate(start)]
        self.n_covariance_parameters = len(start)


class IndependentFrailties(TransitionFrailties, SeparableModel):
    """A frailty for each transition, or none. A scalar is the root of a frailty parameter."""

    def __init__(self, family: Family, rows: Sequence[Rows]) -> None:
        n_scalars = 0 if rows[0].cluster is None else len(rows)
        super().__init__(family, rows, np.full(n_scalars, _START_DEVIATION))
        self._models = [SharedFrailty(family, each) for each in rows]

    def separate_models(self) -> Sequence[FrailtyModel]:
        return self._models

    def from_separate_models(self, frailty_parameters: Array) -> tuple[Array, Array]:
        scalars = np.maximum(np.sqrt(frailty_parameters), LEAST_DEVIATION)
        return scalars[: len(self.scalars)], np.diag(0.5 / scalars)[: len(self.scalars)]

    def frailty_parameters(self, scalars: Array) -> Array:
        """Return each transition's frailty parameter."""
        if not len(scalars):
            return np.zeros(len(self._models))
        squares = np.minimum(scalars**2, self.family.max_parameter)
        squares[np.isclose(squares, self.family.max_parameter, 1e-12)] = self.family.max_parameter
        return np.where(np.abs(scalars) > LEAST_DEVIATION, squares, 0.0)

    def off_stationary_points(self, scalars: Array) -> Array:
        return np.where(np.abs(scalars) < ASIDE, ASIDE, scalars)

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        return np.where(np.abs(scalars) > LEAST_DEVIATION, scalars, LEAST_DEVIATION)

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        scalars = parameters[hazards.size : -1]
        values = np.zeros(len(hazards))
        if len(scalars):
            values = np.clip(scalars**2, MIN_FRAILTY_PARAMETER, self.family.max_parameter)
            values[scalars == 0] = 0
        passes = [
            model.integrate(HazardSet([hazard]), concat(parameters[where], value))
            for model, (hazard, where), value in zip(
                self._models, hazards.items(), values, strict=True
            )
        ]
        for parts in zip(*passes, strict=True):
            entries = [part.before_entry for part in parts]
            yield BatchTerms(
                tuple(part.states[0] for part in parts),
                self._joined([part.at_risk for part in parts], scalars),
                self._joined(entries, scalars) if any(entries) else None,
            )

    def _joined(self, parts: Sequence[ClusterTerms | None], scalars: Array) -> ClusterTerms:
        """Add up the transitions' terms, with derivatives in the scalars."""
        present = [(k, terms) for k, terms in enumerate(parts) if terms]
        value = zero = np.zeros(len(present[0][1].value))
        size = len(parts) + len(scalars) + 1
        gradient, hessian = [zero] * size, [[zero] * size for _ in range(size)]
        for k, terms in present:
            value = value + terms.value
            gradient[k], hessian[k][k] = terms.gradient[0], terms.hessian[0][0]
            if len(scalars) and scalars[k] ** 2 < self.family.max_parameter:
                j, rise, slope = len(parts) + k, 2 * scalars[k], terms.gradient[1]
                value += min(scalars[k] ** 2 - MIN_FRAILTY_PARAMETER, 0) * slope
                gradient[j] = rise * slope
                hessian[k][j] = hessian[j][k] = rise * terms.hessian[0][1]
                hessian[j][j] = rise**2 * terms.hessian[1][1] + 2 * slope
        return ClusterTerms(value, gradient, hessian)


def cumulative_hazards(exposures: Sequence[Exposure | None], n_clusters: int) -> Array:
    """Return the exposures as (clusters, transitions), with zeros for any that is None."""
    columns = [np.zeros(n_clusters) if each is None else each.by_cluster for each in exposures]
    return np.maximum(np.column_stack(columns), 0)


def _fewest_events(hazards: HazardSet) -> float:
    """Return the mean number of events in a cluster, in the transition that has the fewest."""
    return min(each.rows.n_events / each.rows.n_counted_clusters for each in hazards)


class LinkedFrailties(TransitionFrailties):
    """Log frailties that are linear in some common factors, through ``loadings``."""

    stalled_gain = 0.02

    def __init__(
        self, family: Family, rows: Sequence[Rows], loadings: Loadings, start: Array
    ) -> None:
        super().__init__(family, rows, loadings.scalars_of(_START_DEVIATION * start))
        self.loadings = loadings

    @abstractmethod
    def integral(self, scalars: Array) -> FactorIntegral:
        """Return the integral at these values of the scalars."""

    def with_loadings(self, loadings: Loadings) -> "LinkedFrailties":
        """Return the same model, with another meaning for its scalars."""
        other = copy.copy(self)
        other.loadings = loadings
        return other

    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        integral = self.integral(parameters[hazards.size : -1])
        for states in hazards.evaluate(parameters):
            events = np.column_stack([state.batch.events for state in states]).astype(float)
            at_risk = cumulative_hazards([state.at_risk for state in states], len(events))
            before_entry = None
            if any(entries := [state.before_entry for state in states]):
                survived = Counts(0 * events, cumulative_hazards(entries, len(events)))
                before_entry = integral.terms(survived).times(-1)
            yield BatchTerms(states, integral.terms(Counts(events, at_risk)), before_entry)

    def crude_scalars(self, hazards: HazardSet, parameters: Array) -> Array | None:
        """Return those that match the covariance of the clusters' crude log frailties."""
        is_held = isinstance(self.loadings, FixedPowerLoadings)
        if is_held or _fewest_events(hazards) < _VERY_LARGE_CLUSTERS:
            return None
        ratios = []
        for states in hazards.evaluate(parameters):
            events = np.column_stack([state.batch.events for state in states])
            expected = cumulative_hazards([state.at_risk for state in states], len(events))
            ratios.append((events + 0.5) / (expected + 0.5))
        covariance = np.atleast_2d(np.cov(np.log(np.vstack(ratios)).T, ddof=0))
        if not np.isfinite(covariance).all():
            return None
        values, vectors = np.linalg.eigh(covariance)
        slopes = vectors * np.sqrt(np.maximum(values, ASIDE**2))
        return self.loadings.scalars_of(slopes[:, ::-1])  # a shared frailty takes the first axis

    def off_stationary_points(self, scalars: Array) -> Array:
        return self.loadings.off_stationary_points(scalars)

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        return self.loadings.rounded(scalars)

    def _restart(self, slopes: Array) -> Restart:
        return Restart(concat(self.loadings.scalars_of(slopes), 0.0))


class CorrelatedFrailties(LinkedFrailties):
    """Normal log frailties with any covariance matrix."""

    extra_nodes = 0
    """Further nodes along each axis of the quadrature, by which its accuracy can be checked."""

    def __init__(self, family: Family, rows: Sequence[Rows]) -> None:
        super().__init__(family, rows, CovarianceLoadings(len(rows)), np.eye(len(rows)))

    def integral(self, scalars: Array) -> NormalIntegral:
        integral = NormalIntegral(self.loadings.derivatives(scalars))
        integral.extra_nodes = self.extra_nodes
        return integral

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        """Yield a start inside a singular estimate, and distant ones if the data say little."""
        scalars, identity = parameters[hazards.size : -1], np.eye(len(hazards))
        if np.linalg.eigvalsh(self.loadings.slopes(scalars))[0] < ASIDE:
            covariance = self.loadings.covariance(scalars)
            yield self._restart(symmetric_root(covariance + (2 * ASIDE) ** 2 * identity))
        is_small = _fewest_events(hazards) < _LARGE_CLUSTERS
        if is_small and not np.all(standard_errors() < _WELL_DETERMINED):
            for correlation in (0.8, -0.8 / max(len(hazards) - 1, 1)):
                yield self._restart(symmetric_root(correlation + (1 - correlation) * identity))


class SharedPowers(LinkedFrailties):
    """One frailty, with a power in each transition after the first.

    If the powers are held, ``fixed`` has them by name.
    """

    def __init__(self, family: Family, rows: Sequence[Rows], fixed: dict[str, float]) -> None:
        loadings: Loadings = OneFactorLoadings(len(rows))
        if fixed:
            loadings = FixedPowerLoadings(np.array(list(fixed.values())))
        super().__init__(family, rows, loadings, np.ones((len(rows), 1)))
        held = [ScalarParameter(name, VAGUE, power) for name, power in fixed.items()]
        self.scalars = [*self.scalars[: len(rows) - len(held)], *held]

    def integral(self, scalars: Array) -> SharedIntegral:
        return SharedIntegral(self.loadings.derivatives(scalars), self.family)

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterator[Restart]:
        """Yield a start in which each transition in turn leads, against all the others.

        If the transitions' frailties are in truth unrelated, the factor may follow any of them.
        """
        scalars = parameters[hazards.size : -1]
        if isinstance(self.loadings, FixedPowerLoadings):
            return
        for k in np.flatnonzero(~(np.abs(scalars) > _CLEAR_SIGN * standard_errors()[:-1])):
            slopes = np.copysign(2 * ASIDE, scalars)
            slopes[k] = -np.copysign(max(np.abs(scalars).max(), _START_DEVIATION), scalars[k])
            yield self._restart(slopes[:, None])
