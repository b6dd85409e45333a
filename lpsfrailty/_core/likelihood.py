"""The marginal log-likelihood of any model: some hazards, and a frailty model that links them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lpsfrailty._core.frailty_model import BatchTerms, Expansion, FrailtyModel, Grid
from lpsfrailty._hazard.hazard import Hazard, SegmentCounts
from lpsfrailty._hazard.hazard_set import HazardSet
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array
from lpsfrailty._progress import tick

_FEW_ROWS = 1000
"""With no more rows than this, taking a few clusters alone saves no time."""


class Likelihood:
    """A function of the whole parameter vector, with the frailties integrated out.

    ``rows`` are those of the first hazard, from which the searches take their scales.
    """

    def __init__(self, hazards: Sequence[Hazard], frailty: FrailtyModel) -> None:
        self.hazards = HazardSet(hazards)
        self.frailty = frailty
        self.rows = hazards[0].rows

    def with_hazard(self, index: int, hazard: Hazard) -> "Likelihood":
        """Return the likelihood with one hazard exchanged for another of the same clusters."""
        hazards = list(self.hazards)
        hazards[index] = hazard
        return Likelihood(hazards, self.frailty)

    def with_steps(self, structures: Mapping[int, HazardStructure]) -> "Likelihood":
        """Return the likelihood with other steps in the baselines of the numbered hazards."""
        hazards = list(self.hazards)
        for index, structure in structures.items():
            hazards[index] = hazards[index].with_steps(structure)
        return Likelihood(hazards, self.frailty)

    def on_grid(self, grid: Grid | None) -> "Likelihood":
        """Return the likelihood with its frailty model on another grid, if it has one."""
        frailty = self.frailty.on_grid(grid)
        return self if frailty is self.frailty else Likelihood(list(self.hazards), frailty)

    def with_sampling_weights(self, weights: Sequence[Array | None]) -> "Likelihood":
        """Return the pseudo-likelihood with these weights for the rows of each hazard."""
        pairs = zip(self.hazards, weights, strict=True)
        return Likelihood(
            [replace(hazard, sampling_weights=each) for hazard, each in pairs], self.frailty
        )

    def on_finer_meshes(self, parameters: Array) -> "Likelihood":
        """Return the likelihood with meshes that suit these parameters; itself, if they do."""
        refined = self
        for index, (hazard, where) in enumerate(self.hazards.items()):
            structure = hazard.structure.refined(parameters[where], hazard.rows.predictors.varying)
            if structure is not hazard.structure:
                refined = refined.with_hazard(index, replace(hazard, structure=structure))
        return refined

    @property
    def n_independent_units(self) -> int:
        """The number of clusters, or of rows if there are none."""
        return self.rows.n_clusters or max(len(hazard.rows) for hazard in self.hazards)

    def units_of(self, index: int, rows: Array) -> Array:
        """Flag the independent units that hold some rows of one hazard."""
        cluster = self.hazards[index].rows.cluster
        flags = np.zeros(self.n_independent_units, dtype=bool)
        flags[rows if cluster is None else cluster[rows]] = True
        return flags

    def of_units(self, chosen: Array) -> "Likelihood":
        """Return the unweighted likelihood of the flagged independent units alone."""
        return Likelihood([hazard.of_units(chosen) for hazard in self.hazards], self.frailty)

    def followed_beyond(self, index: int, time: float, stratum: int) -> "Likelihood":
        """Return a likelihood with every term that one hazard after ``time`` enters.

        In a large fit these are the terms of a few clusters, which are then taken alone.
        """
        rows, structure = self.hazards[index].rows, self.hazards[index].structure
        if not self.frailty.independent_clusters or len(rows) <= _FEW_ROWS:
            return self
        late = rows.last_time >= time * (1 - 1e-6) - 2 * structure.clock.lattice.resolution
        if stratum != COMMON:
            late &= rows.predictors.stratum == stratum
        units = self.units_of(index, late.nonzero()[0])
        n_rows = np.count_nonzero(units if rows.cluster is None else units[rows.cluster])
        return self.of_units(units) if 0 < n_rows < len(rows) / 8 else self

    @cached_property
    def _weighted(self) -> HazardSet:
        return HazardSet([hazard.with_weights_as_counts() for hazard in self.hazards])

    def expand(self, parameters: Array) -> Expansion:
        """Return the log-likelihood and its derivatives; overflow shows as a non-finite value."""
        size = len(parameters)
        total = Expansion(0.0, np.zeros(size), np.zeros((size, size)))
        for hazard, where in self._weighted.items():
            gradient, constant = hazard.event_terms
            total.value += constant + float(gradient @ parameters[where])
            total.gradient[where] = gradient
        with np.errstate(all="ignore"):
            self.frailty.add_derivatives(total, self._weighted, parameters, tick)
        return total

    def batch_terms(self, parameters: Array) -> Iterator[BatchTerms]:
        """Take one pass over the data, without any sampling weights."""
        return self.frailty.integrate(self.hazards, parameters)

    def without_event_terms(self, parameters: Array) -> float:
        """Return the log-likelihood less the log hazards at the exactly timed events."""
        total = 0.0
        for batch in self.batch_terms(parameters):
            copies = self.hazards[0].copies_in(batch.states[0].batch)
            total += sum(float(np.sum(copies * terms.value)) for _, terms in batch.parts())
        return total

    def counts(self, parameters: Array) -> list[SegmentCounts]:
        """Return each hazard's observed and expected events in every segment of time.

        An interval-censored event is spread over its interval, so that the difference between
        the two counts is the score.
        """
        counts = [hazard.initial_counts() for hazard in self.hazards]
        for batch in self.batch_terms(parameters):
            for index, (state, (observed, expected)) in enumerate(
                zip(batch.states, counts, strict=True)
            ):
                mean = batch.mean_frailty(index) * self.hazards[index].copies_in(state.batch)
                state.at_risk.add_by_segment(mean, expected)
                if state.before_entry is not None:
                    state.before_entry.add_by_segment(-mean, expected)
                if state.gaps is not None and batch.intervals is not None:
                    state.gaps.add_by_segment(batch.intervals.gap_slope, observed)
        return counts

    @cached_property
    def crude_counts(self) -> list[SegmentCounts]:
        """Each hazard's events and time at risk in every segment of time."""
        return [hazard.crude_counts() for hazard in self.hazards]
