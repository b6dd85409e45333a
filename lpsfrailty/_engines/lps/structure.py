"""What each entry of the parameter vector means."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from lpsfrailty._engines.lps.basis import CovariateBasis, TimeBasis
from lpsfrailty._engines.rows import Predictors, Rows
from lpsfrailty._numerics import Array

TERM_SPLINES = 20
"""The size of the basis of a pspline or tvc term."""
_MANY_INSTANT, _ENOUGH_EVENTS = 40, 20
_MANY_STRATA, _FEWEST_SPLINES = 20, 8


@dataclass(frozen=True, eq=False)
class TimeEffects:
    """Coefficients that change with time: one curve for each column, in ``groups`` by term.

    Each curve is a combination of ``basis(t) @ reduction``.
    """

    basis: TimeBasis
    centre: Array
    groups: tuple[int, ...]
    reduction: Array

    @property
    def width(self) -> int:
        """The number of parameters of one curve."""
        return int(self.reduction.shape[1])

    def __call__(self, times: Array) -> Array:
        """Evaluate the functions of time, adding a last axis of length ``width``."""
        return self.basis(self.basis.position(times)) @ self.reduction


@dataclass(frozen=True, eq=False)
class Structure:
    """The log hazard of a row is

        baseline splines of its stratum + centred covariates and smooths + offset
        + centred varying covariates times their curves,

    and the parameters are laid out in that order. The heterogeneity v follows them.
    """

    baselines: tuple[TimeBasis, ...]
    centre: Array
    offset_centre: float
    smooths: tuple[CovariateBasis, ...]
    effects: tuple[TimeEffects, ...]

    @cached_property
    def _slices(self) -> list[slice]:
        sizes = [basis.size for basis in self.baselines] + [len(self.centre)]
        sizes += [len(basis.means) for basis in self.smooths]
        sizes += [effect.width * size for effect in self.effects for size in effect.groups]
        return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    @property
    def size(self) -> int:
        """The number of parameters, not counting v."""
        return self._slices[-1].stop

    def baseline(self, stratum: int) -> slice:
        """The spline coefficients of one stratum."""
        return self._slices[stratum]

    @property
    def linear(self) -> slice:
        """The regression coefficients."""
        return self._slices[len(self.baselines)]

    @property
    def terms(self) -> list[slice]:
        """The coefficients of each pspline term, and then of each tvc term."""
        return self._slices[len(self.baselines) + 1 :]

    @property
    def static(self) -> slice:
        """The regression and pspline coefficients."""
        return slice(self.linear.start, self._slices[len(self.baselines) + len(self.smooths)].stop)

    def static_columns(self, predictors: Predictors) -> Array:
        """Return the columns that the ``static`` coefficients multiply."""
        smooths = [basis(predictors.smooth[:, k]) for k, basis in enumerate(self.smooths)]
        linear = predictors.linear - self.centre
        return np.hstack([linear, *smooths]) if smooths else linear

    def timed(self, stratum: int) -> Array:
        """The positions of the parameters that multiply a function of time in one stratum."""
        return np.r_[self.baseline(stratum), self.static.stop : self.size]

    def timed_columns(self, stratum: int, position: Array) -> Array:
        """Evaluate those functions on the stratum's axis, adding a last axis."""
        basis = self.baselines[stratum]
        columns = [basis(position)]
        for effect in self.effects:
            columns += [effect(basis.time(position))] * len(effect.centre)
        return np.concatenate(columns, axis=-1)

    def multipliers(self, varying: Array) -> Array:
        """Return what multiplies each curve: 1 for the baseline, then the centred columns."""
        centre = np.concatenate([np.zeros(0), *(effect.centre for effect in self.effects)])
        return np.hstack([np.ones((len(varying), 1)), varying - centre])

    def curve_of(self, stratum: int) -> Array:
        """For each of the ``timed`` parameters, its column of ``multipliers``."""
        widths = [self.baselines[stratum].size]
        widths += [effect.width for effect in self.effects for _ in effect.centre]
        return np.repeat(np.arange(len(widths)), widths)


def time_basis(rows: Rows, chosen: Array | slice, size: int, lead_in: bool = False) -> TimeBasis:
    """Return the adapted basis for the follow-up of the ``chosen`` rows.

    The axis starts at the first entry, with two exceptions. Events at time 0 meet no
    hazard, so many of them would let the likelihood grow without bound; then, or if
    ``lead_in`` is set, the axis starts early enough to hold them. And after a long time
    without any event, it starts shortly before the first, so that the knots fall among them.
    """
    times, failed = rows.last_seen[chosen], rows.failed[chosen]
    end, times, weight = float(times.max()), times[failed], rows.weight[chosen][failed]
    origin = entry = 0.0 if rows.start is None else float(rows.start[chosen].min())
    first, instant = float(rows.stop[chosen][failed].min(initial=end)), weight[times == 0].sum()
    many = instant > min(_MANY_INSTANT, weight.sum() / 5)
    if instant and rows.upper is None and (many or lead_in):
        order = np.argsort(times)
        as_many_again = np.searchsorted(np.cumsum(weight[order]), 2 * instant)
        origin = -(float(times[order[min(as_many_again, len(times) - 1)]]) or end) / 2
    elif weight.sum() >= _ENOUGH_EVENTS and first - entry > 2 * (end - first) > 1e-9 * end:
        origin = first - (end - first) / 4
    return TimeBasis.adapted(entry, origin, end, times, size)


def event_mean(rows: Rows, columns: Array) -> Array:
    """Average columns over the events, which neither splitting nor repeating rows alters."""
    return np.einsum("i,ij->j", rows.weight * rows.failed, columns) / rows.n_events


def adaptive_structure(
    rows: Rows, n_splines: int, groups: tuple[int, ...], lead_in: bool
) -> Structure:
    """Lay out the default model; ``groups`` counts the columns of each tvc term."""
    predictors = rows.predictors
    strata: list[Array | slice] = [slice(None)]
    if rows.n_strata > 1:
        order = np.argsort(predictors.stratum, kind="stable")
        strata = list(np.split(order, np.cumsum(np.bincount(predictors.stratum))[:-1]))
    sizes = [n_splines] * len(strata)
    if len(strata) > _MANY_STRATA:  # the cost is cubic in all the splines together
        events = np.bincount(predictors.stratum, rows.weight * rows.failed)
        sizes = [min(n_splines, _FEWEST_SPLINES + int(count) // 20) for count in events]
    effects = []
    if groups:
        basis = time_basis(rows, slice(None), TERM_SPLINES)
        centre = event_mean(rows, predictors.varying)
        effects.append(TimeEffects(basis, centre, groups, np.eye(basis.size)))
    return Structure(
        baselines=tuple(
            time_basis(rows, chosen, size, lead_in)
            for chosen, size in zip(strata, sizes, strict=True)
        ),
        centre=event_mean(rows, predictors.linear),
        offset_centre=float(event_mean(rows, predictors.offset[:, None])[0]),
        smooths=tuple(
            CovariateBasis.centred(values, rows.weight, TERM_SPLINES)
            for values in predictors.smooth.T
        ),
        effects=tuple(effects),
    )


def paper_structure(rows: Rows, n_splines: int) -> Structure:
    """Lay out the published model: equal spacing in the user's time, and no centring."""
    basis = TimeBasis(0.0, 0.0, float(rows.stop.max()), 0.0, n_splines, unit=1.0, stepped=True)
    return Structure((basis,), np.zeros(rows.predictors.linear.shape[1]), 0.0, (), ())
