"""The scale on which state probabilities are close to normal.

It is log(-log p) for the starting state, as for survival, and log(-log(1 - p)) for the others, as
for a risk. The sign of the first is changed, so that the scale rises with p in every state.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._numerics import Array
from lpsfrailty._numerics.estimate import Estimate, Scale
from lpsfrailty._prediction.scales import RISK, SURVIVAL, risk_estimate
from lpsfrailty._prediction.tables import grid_index


class StateScale(NamedTuple):
    """The scale of some points, whose shape is (curves, states, times).

    ``is_start`` flags each curve's starting state, as (curves, states). ``span`` is None for
    probabilities. For times in a state it has the (curves, times) that they are shares of.
    """

    is_start: Array
    absorbing: Array
    span: Array | None = None

    @property
    def units(self) -> Array | float:
        """What is reported for a share of 1, in a shape that suits (curves, states, times)."""
        return 1.0 if self.span is None else self.span[:, None]

    def changed_share(self, shares: Array) -> Array:
        """Replace the share in the starting state by the sum of the others, which is accurate."""
        is_start = self.is_start[..., None]
        others = np.sum(shares * ~is_start, axis=-2, keepdims=True)
        return np.where(is_start, others, shares)

    def normal(self, shares: Array) -> Array:
        """Return shares on the normal scale; they may have further leading axes."""
        with np.errstate(divide="ignore"):
            hazard = -np.log1p(-np.minimum(self.changed_share(shares), 1 - 1e-16))
            return np.asarray(np.log(hazard) * np.where(self.is_start, -1, 1)[..., None])

    def estimate(self, shares: Array, variance: Array, df: Array) -> Estimate:
        """Return the points in one row, given the shares' own variances."""
        shares = shares.copy()
        # Round-off must not let an absorbing state's share fall.
        shares[:, self.absorbing] = np.maximum.accumulate(shares[:, self.absorbing], axis=2)
        estimate = risk_estimate(
            self.changed_share(shares).ravel(), variance.ravel(), df.ravel(), RISK
        )
        return replace(
            estimate,
            value=self.normal(shares).ravel(),
            variance=np.where(np.isnan(estimate.value), np.nan, estimate.variance),
            scale=self._scale(shares.shape),
            n_times=shares.shape[2],
        )

    def _scale(self, shape: tuple[int, ...]) -> Scale:
        is_start, span = self.is_start[..., None], self.units

        def to_reported(values: Array) -> Array:
            points = values.reshape(*values.shape[:-1], *shape)
            shares = np.where(is_start, SURVIVAL.to_reported(-points), RISK.to_reported(points))
            return (shares * span).reshape(values.shape)

        def from_reported(reported: Array) -> Array:
            return self.normal(reported.reshape(shape) / np.where(span == 0, 1, span)).ravel()

        rises = self.absorbing | (self.span is not None)
        trend = np.broadcast_to(rises, self.is_start.shape).ravel().astype(int)
        return Scale(to_reported, True, RISK.widest_margin, False, trend, from_reported)


def state_index(curves: pd.Index, states: Sequence[str], times: Array) -> pd.MultiIndex:
    """Return the index of some labelled curves' points, by curve, then state, then time."""
    is_single = curves.names == [None]
    inner = grid_index("state", pd.Index(states), "time", times)
    if is_single:
        return inner
    outer = [
        grid_index(name, curves.get_level_values(k), None, np.empty(len(inner)))
        for k, name in enumerate(map(str, curves.names))
    ]
    return pd.MultiIndex(
        [*(each.levels[0] for each in outer), *inner.levels],
        [*(each.codes[0] for each in outer), *(np.tile(c, len(curves)) for c in inner.codes)],
        names=[*curves.names, *inner.names],
        verify_integrity=False,
    )
