"""What the rows of a cluster say about its frailty."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsfrailty._families import Family
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.shared.intervals import IntervalPosterior
from lpsfrailty._numerics import Array, run_starts

_MOST_VALUES, _GAPS_AT_ONCE = 1 << 22, 512


class Gaps(NamedTuple):
    """Intervals that hold ``weight`` events, sorted by their cluster, with their hazards."""

    owner: Array
    weight: Array
    hazard: Array
    gradient: Array

    @classmethod
    def none(cls, width: int) -> "Gaps":
        """Return no intervals."""
        return cls(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0), np.zeros((0, width)))


class Evidence(NamedTuple):
    """Each cluster's exact events, summed hazard at U = 1, and interval-censored events.

    Gradients have a column for every parameter, and a last one of zeros for v.
    """

    events: Array
    hazard: Array
    gradient: Array
    gaps: Gaps

    def take(self, clusters: Array) -> "Evidence":
        """Select clusters, and number them anew."""
        first = np.searchsorted(self.gaps.owner, clusters)
        sizes = np.searchsorted(self.gaps.owner, clusters, "right") - first
        owner = np.repeat(np.arange(len(clusters)), sizes)
        chosen = np.arange(len(owner)) + (first - np.cumsum(sizes) + sizes)[owner]
        gaps = Gaps(owner, *(values[chosen] for values in self.gaps[1:]))
        return Evidence(self.events[clusters], self.hazard[clusters], self.gradient[clusters], gaps)

    def with_gaps(self) -> Iterator[tuple[Array, "Evidence"]]:
        """Yield the clusters that have intervals, a few at a time."""
        starts = run_starts(self.gaps.owner)
        for part in np.split(self.gaps.owner[starts], run_starts(starts // _GAPS_AT_ONCE)[1:]):
            if len(part):
                yield part, self.take(part)

    def on_nodes(
        self, family: Family, frailty_parameter: float, scale: Array, nodes: int
    ) -> IntervalPosterior:
        """Return the posterior of clusters that all have intervals, with hazards rescaled."""
        owner, count, hazard, _ = self.gaps
        data = self.events, self.hazard * scale, hazard * scale[owner]
        return IntervalPosterior(family, frailty_parameter, *data, count, owner, nodes)


def joined(parts: list[Evidence]) -> Evidence:
    """Set the clusters of several parts end to end."""
    offsets = np.cumsum([0] + [len(part.events) for part in parts])
    gaps = [p.gaps._replace(owner=p.gaps.owner + k) for p, k in zip(parts, offsets, strict=False)]
    events, hazard, gradient = (np.concatenate([part[k] for part in parts]) for k in range(3))
    return Evidence(events, hazard, gradient, Gaps(*map(np.concatenate, zip(*gaps, strict=True))))


def fitted_evidence(fit: LPSFit, wanted: Array) -> Iterator[Evidence]:
    """Yield that of the sorted ``wanted`` clusters of the fit, in pieces that fit in memory."""
    parts, width = [], fit.structure.size + 1
    for state in fit.objective.likelihood.evaluate(fit.posterior.mean):
        batch, span = state.batch, state.batch.clusters
        local = wanted[slice(*np.searchsorted(wanted, [span.start, span.stop]))] - span.start
        if not len(local):
            continue
        gaps = Gaps.none(width)
        if state.gaps is not None and batch.gaps is not None:
            count, gradient = fit.design.rows.weight[batch.gaps.rows], state.gaps.jacobian.dense()
            gaps = Gaps(batch.gaps.owner, count, state.gaps.by_unit, _padded(gradient))
        gradient = _padded(state.at_risk.jacobian.dense())
        parts.append(Evidence(batch.events, state.at_risk.by_unit, gradient, gaps).take(local))
        if sum(part.gradient.size + part.gaps.gradient.size for part in parts) > _MOST_VALUES:
            yield joined(parts)
            parts = []
    if parts:
        yield joined(parts)


def _padded(gradient: Array) -> Array:
    return np.hstack([gradient, np.zeros((len(gradient), 1))])
