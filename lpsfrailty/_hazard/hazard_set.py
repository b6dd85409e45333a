"""All the hazards of a model, over one parameter vector."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from lpsfrailty._hazard.batches import BatchHazards
from lpsfrailty._hazard.hazard import Hazard
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array


def positions_of(structures: Iterable[HazardStructure]) -> list[slice]:
    """Return where each hazard's parameters lie in the model's vector, which they begin."""
    ends = accumulate((structure.size for structure in structures), initial=0)
    return [slice(first, last) for first, last in pairwise(ends)]


class HazardSet:
    """Hazards whose clusters are the same, and are passed over in the same batches.

    A cluster need not have rows in every hazard.
    """

    def __init__(self, members: Sequence[Hazard]) -> None:
        if len(members) > 1 and any(hazard.batch_starts is None for hazard in members):
            starts = np.concatenate([hazard.preferred_batch_starts() for hazard in members])
            starts = np.append(np.unique(starts), max(hazard.n_sums for hazard in members))
            members = [replace(hazard, batch_starts=starts) for hazard in members]
        self._members = tuple(members)
        self.positions = positions_of(hazard.structure for hazard in members)
        self.size = self.positions[-1].stop

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Hazard]:
        return iter(self._members)

    def __getitem__(self, index: int) -> Hazard:
        return self._members[index]

    def items(self) -> Iterator[tuple[Hazard, slice]]:
        """Yield each hazard with the positions of its parameters."""
        return zip(self._members, self.positions, strict=True)

    @cached_property
    def cluster_weights(self) -> Array | None:
        """Each cluster's sampling weight or number of copies, if there are any."""
        first = self._members[0]
        if first.sampling_weights is None or first.cluster is None:
            return first.rows.cluster_copies if first.rows.weights_count_clusters else None
        weights = np.zeros(max(hazard.n_sums for hazard in self._members))
        for hazard in self._members:
            weights[hazard.cluster] = hazard.sampling_weights
        return weights

    def evaluate(self, parameters: Array) -> Iterator[tuple[BatchHazards, ...]]:
        """Take one pass over the data, yielding every hazard of one batch at a time."""
        passes = (hazard.evaluate(parameters[where]) for hazard, where in self.items())
        return zip(*passes, strict=True)
