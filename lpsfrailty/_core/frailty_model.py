"""What the core asks of a frailty model, and the chain rule that serves them all.

A frailty model integrates the frailties out. It turns each cluster's events and its cumulative
hazards, one for each of the model's hazards, into a log-likelihood term with two derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from lpsfrailty._data.rows import Rows
from lpsfrailty._families import Family
from lpsfrailty._hazard.batches import BatchHazards
from lpsfrailty._hazard.exposure.spans import Exposure
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._numerics import Array

FRAILTY_PARAMETER = "frailty_parameter"
"""The name of the last parameter, which sets the spread of the family: a gamma's variance."""


class ScalarParameter(NamedTuple):
    """A further parameter of a frailty model, with its prior precision and starting value."""

    name: str
    precision: float
    start: float


class Restart(NamedTuple):
    """Values of the scalars and the frailty parameter, from which to search again.

    ``held`` names one of them that stays there until all else has roughly settled. Without one,
    the values are near the mode, whose hazards serve as the start.
    """

    values: Array
    held: str | None = None


SETTLED_MOVE = 0.1
"""A grid is fine enough if the next moves no estimate by this many standard errors."""


class Grid(NamedTuple):
    """The periods of time and the quadrature nodes of a model that integrates over a path.

    ``move`` is how far the last doubling of the periods moved the estimates, in standard errors.
    """

    periods: int
    nodes: int
    move: float = np.inf

    @property
    def is_settled(self) -> bool:
        """Whether it is known to be fine enough."""
        return self.move < SETTLED_MOVE


@dataclass
class Expansion:
    """A value with its gradient and Hessian in the whole parameter vector."""

    value: float
    gradient: Array
    hessian: Array


class ClusterTerms(NamedTuple):
    """Each cluster's term of the log-likelihood, with its derivatives.

    These are in the cluster's cumulative hazards, one for each hazard, and then in the frailty
    model's parameters. Every entry ``gradient[i]`` and ``hessian[i][j]`` has shape (clusters,).
    """

    value: Array
    gradient: Sequence[Array] | Array
    hessian: Sequence[Sequence[Array]] | Array

    def times(self, factor: Array | float) -> "ClusterTerms":
        """Return the terms, each multiplied by its cluster's factor."""
        return ClusterTerms(
            factor * self.value,
            [factor * entry for entry in self.gradient],
            [[factor * entry for entry in row] for row in self.hessian],
        )


class IntervalTerms(Protocol):
    """What interval-censored events add to the derivatives of their clusters' terms."""

    @property
    def gap_slope(self) -> Array:
        """The derivative in the cumulative hazard across each interval."""

    def add_hessian(self, out: Array) -> None:
        """Add those clusters' Hessian to ``out``, but for the cumulative hazards' curvature."""


class RowTerms(NamedTuple):
    """What residuals need of a batch's rows, if the frailty changes within a row.

    These are each row's posterior mean frailty over its time at risk, its expected events, and
    what the conditioning on entry adds to its score. The last two count the row's copies.
    """

    frailty: Array
    expected: Array
    entry_score: Array


class BatchTerms(NamedTuple):
    """A batch of clusters with the frailties integrated out.

    Under left truncation, ``before_entry`` is minus the log of the chance of surviving to entry.
    """

    states: tuple[BatchHazards, ...]
    at_risk: ClusterTerms
    before_entry: ClusterTerms | None = None
    intervals: IntervalTerms | None = None
    by_row: RowTerms | None = None

    def mean_frailty(self, hazard: int) -> Array:
        """Return the posterior mean of the factor by which each cluster multiplies a hazard."""
        return -self.at_risk.gradient[hazard]

    def parts(self) -> Iterator[tuple[list[Exposure | None], ClusterTerms]]:
        """Yield each set of terms with the cumulative hazards that it is a function of."""
        yield [state.at_risk for state in self.states], self.at_risk
        if self.before_entry is not None:
            yield [state.before_entry for state in self.states], self.before_entry


class FrailtyModel(ABC):
    """The dependence within clusters. A subclass need only write ``integrate``."""

    scalars: Sequence[ScalarParameter] = ()
    """The parameters that come between the hazards' and the frailty parameter."""
    n_covariance_parameters = 0
    """How many of the last ``scalars`` describe a covariance matrix. The likelihood need not be
    concave in those."""
    independent_clusters = True
    """Whether each cluster's term depends on its own rows alone."""
    groups: Array | None = None
    """Numbers the sets of rows whose hazards it needs summed, where these are not the clusters."""
    grid: Grid | None = None
    """The grid that it integrates on, if that must be refined until the estimates settle."""
    quadrature_noise = 0.0
    """A gain in log-likelihood that its quadrature's error could hide, beyond that of rounding."""
    profile_tolerance = 1e-5
    """The Newton decrement at which a refit stops. The last step's expected gain is added, so
    its value is far closer than this."""
    stalled_gain = 0.0
    """A refit also stops once ten steps gain less than this, if its quadrature is that rough."""

    def __init__(self, family: Family, rows: Rows) -> None:
        self.family = family
        self.has_shared_frailty = rows.cluster is not None
        self.null_standard_error = rows.null_standard_error

    @abstractmethod
    def integrate(self, hazards: HazardSet, parameters: Array) -> Iterator[BatchTerms]:
        """Take one pass over the data, yielding each batch's terms."""

    def add_derivatives(
        self, total: Expansion, hazards: HazardSet, parameters: Array, tick: Callable[[], object]
    ) -> None:
        """Add every cluster's term to ``total``, with its derivatives in the parameters."""
        weights = hazards.cluster_weights
        for batch in self.integrate(hazards, parameters):
            first = batch.states[0]
            if batch.intervals is not None and first.gaps is not None:
                batch.intervals.add_hessian(total.hessian)
                where = hazards.positions[0]
                slope = batch.intervals.gap_slope
                total.gradient[where] += first.gaps.add_hessian(slope, total.hessian[where, where])
            for exposures, terms in batch.parts():
                if weights is not None:
                    terms = terms.times(weights[first.batch.clusters])
                _add_by_chain_rule(total, hazards.positions, exposures, terms)
            tick()

    def with_accurate_hessian(self) -> "FrailtyModel":
        """Return the model whose Hessian serves for a covariance, if searches use a rougher one."""
        return self

    def finer_grid(self, hazards: HazardSet, parameters: Array) -> Grid | None:
        """Return the next grid to try at these estimates; None if there is no finer one."""
        return None

    def far_finer_start(
        self, hazards: HazardSet, parameters: Array, standard_errors: Array
    ) -> tuple[Grid, Array] | None:
        """Return a much finer grid that may show a higher maximum, and a start on it; or None.

        The start has the scalars and then the frailty parameter.
        """
        return None

    def on_grid(self, grid: Grid | None) -> "FrailtyModel":
        """Return the same model on another grid; itself, if either has none."""
        return self

    def crude_scalars(self, hazards: HazardSet, parameters: Array) -> Array | None:
        """Return estimates of the scalars from crude hazards, if the data give reliable ones."""
        return None

    def fixed_at_first(self) -> Mapping[str, float]:
        """Return the scalars to hold at these values until the others have roughly settled."""
        return {}

    def restarts(
        self, hazards: HazardSet, parameters: Array, standard_errors: Callable[[], Array]
    ) -> Iterable[Restart]:
        """Return starts that may lead higher than the ``parameters`` at which a search ended.

        ``standard_errors`` computes those of the scalars and the frailty parameter.
        """
        return ()

    def off_stationary_points(self, scalars: Array) -> Array:
        """Return values of the scalars from which a search can move each of them."""
        return scalars

    def as_reported(self, scalars: Array, frailty_parameter: float) -> Array:
        """Return the estimates of the scalars, given the values at which a search ended."""
        return scalars


def _add_by_chain_rule(
    total: Expansion, positions: list[slice], exposures: list[Exposure | None], terms: ClusterTerms
) -> None:
    """Add terms that depend on each hazard's parameters through its cumulative hazards."""
    gradient, hessian = total.gradient, total.hessian
    present = [(k, positions[k], found) for k, found in enumerate(exposures) if found is not None]
    # The frailty model's parameters come last both in the terms and in the whole vector.
    of_frailty = range(len(exposures) - len(terms.gradient), 0)
    total.value += float(terms.value.sum())
    for k, where, exposure in present:
        gradient[where] += exposure.add_hessian(terms.gradient[k], hessian[where, where])
    for j in of_frailty:
        gradient[j] += terms.gradient[j].sum()
    if not any(np.count_nonzero(row[k]) for k, row in enumerate(terms.hessian)):
        return  # without a frailty the terms are linear
    for k, where, exposure in present:
        exposure.jacobian.add_gram(terms.hessian[k][k], hessian[where, where])
        for j in of_frailty:
            cross = exposure.jacobian.dot(terms.hessian[k][j])
            hessian[j, where] += cross
            hessian[where, j] += cross
    for (k, left, first), (m, right, second) in combinations(present, 2):
        if not np.count_nonzero(terms.hessian[k][m]):
            continue
        cross = (first.jacobian.dense().T * terms.hessian[k][m]) @ second.jacobian.dense()
        hessian[left, right] += cross
        hessian[right, left] += cross.T
    for i in of_frailty:
        for j in of_frailty:
            hessian[i, j] += terms.hessian[i][j].sum()
