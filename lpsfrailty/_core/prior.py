"""The prior: a list of penalised blocks, each with its own lambda.

The search runs in working coordinates, in which the covariates are uncorrelated and
every penalty is diagonal. That keeps it well conditioned however large a lambda grows.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._core.separation import VAGUE
from lpsfrailty._data.rows import Rows, whitening
from lpsfrailty._hazard.basis import difference_penalty
from lpsfrailty._hazard.structure import COMMON, HazardStructure
from lpsfrailty._numerics import Array, joined
from lpsfrailty._numerics.bordered import DiagonalBlocks

PAPER_RIDGE = 1e-6
"""The paper's epsilon and zeta."""
_TREND_PRECISION = 1e-3
"""Keeps the trend of a baseline finite when its only events are at one end of the axis."""
_TREND_PENALTY = 0.01
"""The penalty on a tvc's linear trend, as a share of that on its gentlest curve."""
_LEAST_DEGREES, _EVENTS_PER_DEGREE = 4.0, 5.0
_LEVEL_SPREAD, _TREND_SPREAD = 3.0, 1.5
"""The least prior standard deviations of two strata's levels and trends; they fall with more."""
_ALL_BUT_FREE = 2e-6
_DENSE = 150


@dataclass(frozen=True, eq=False)
class PriorBlock:
    """The parameters at ``where``, as ``rotation`` times some working coordinates.

    The first coordinates have the fixed precisions ``ridge``, and the others lambda times
    ``penalty``. An estimated log lambda stays below ``ceiling``, and leaves them at least
    ``degrees`` effective degrees of freedom. The option ``smoothing`` fixes a ``curvature``'s.
    ``owner`` has each coordinate's stratum, where each belongs to one.
    """

    where: Array
    rotation: Array
    ridge: Array
    penalty: Array = field(default_factory=lambda: np.zeros(0))
    degrees: float = 0.0
    ceiling: float = np.inf
    curvature: bool = False
    owner: Array | None = None


class PenalisedBlock(NamedTuple):
    """A smooth's working coordinates, those that lambda acts on, and their penalty weights."""

    whole: slice
    penalised: slice
    weights: Array
    piece: PriorBlock


@dataclass(frozen=True, eq=False)
class Prior:
    """Pieces for the baselines, the regression coefficients, and the pspline and tvc terms."""

    baselines: tuple[PriorBlock, ...]
    linear: PriorBlock
    terms: tuple[PriorBlock, ...]
    log_v_precision: float = 0.0

    @cached_property
    def _pieces(self) -> list[tuple[PriorBlock, slice]]:
        pieces = [*self.baselines, self.linear, *self.terms]
        ends = list(accumulate((piece.rotation.shape[1] for piece in pieces), initial=0))
        return [(piece, slice(ends[k], ends[k + 1])) for k, piece in enumerate(pieces)]

    @property
    def linear_coordinates(self) -> slice:
        """The working coordinates of the regression coefficients."""
        return self._pieces[len(self.baselines)][1]

    @cached_property
    def blocks(self) -> list[PenalisedBlock]:
        """The pieces that have a lambda; the terms come last."""
        return [
            PenalisedBlock(
                where, slice(where.start + len(piece.ridge), where.stop), piece.penalty, piece
            )
            for piece, where in self._pieces
            if len(piece.penalty)
        ]

    @cached_property
    def rotation(self) -> Any:
        """The matrix from working coordinates to parameters, with v last in both."""
        size, width = sum(len(piece.where) for piece, _ in self._pieces), self._pieces[-1][1].stop
        matrix = np.zeros((size + 1, width + 1))
        for piece, coordinates in self._pieces:
            matrix[piece.where, coordinates] = piece.rotation
        matrix[-1, -1] = 1
        return sparse.csr_array(matrix) if size >= _DENSE else matrix

    @cached_property
    def groups(self) -> DiagonalBlocks | None:
        """The strata's own coordinates, if they are enough to be worth eliminating first."""
        owned = [(piece.owner, where) for piece, where in self._pieces if piece.owner is not None]
        owner = joined(np.zeros(0, dtype=np.intp), *(strata for strata, _ in owned))
        if len(owner) < _DENSE or owned[-1][1].stop - owned[0][1].start > len(owner):
            return None
        return DiagonalBlocks.of(owned[0][1].start, owner)

    def information(self, hessian: Array) -> Array:
        """Return minus a Hessian in the parameters and v, in working coordinates."""
        if self.groups is None:
            return self.rotation.T @ -(self.rotation.T @ hessian).T
        return -self._rotated(self._rotated(hessian).T)

    def _rotated(self, matrix: Array) -> Array:
        """Return the rotation's transpose times a matrix; a stratum's own rows only move."""
        rotated = np.empty((self.rotation.shape[1], matrix.shape[1]))
        for piece, coordinates in self._pieces:
            rows = matrix[piece.where]
            rotated[coordinates] = piece.rotation.T @ rows if piece.owner is None else rows
        rotated[-1] = matrix[-1]
        return rotated

    @cached_property
    def _ridge(self) -> Array:
        return np.concatenate(
            [part for piece, _ in self._pieces for part in (piece.ridge, 0 * piece.penalty)]
        )

    @cached_property
    def vague(self) -> Array:
        """A column for each coordinate that the prior leaves all but free, on a common scale."""
        chosen = ((self._ridge > 0) & (self._ridge < _ALL_BUT_FREE)).nonzero()[0]
        scale = np.sqrt(self._ridge[chosen] / VAGUE)
        return (np.arange(len(self._ridge))[:, None] == chosen) * scale

    def precision(self, log_lambda: Array) -> Array:
        """Return the diagonal of the prior precision."""
        diagonal = self._ridge.copy()
        for block, value in zip(self.blocks, np.exp(log_lambda), strict=True):
            diagonal[block.penalised] = value * block.weights
        return diagonal

    def working(self, parameters: Array) -> Array:
        """Map parameters to working coordinates."""
        return np.concatenate(
            [
                np.linalg.solve(piece.rotation, parameters[piece.where])
                if piece is self.linear
                else parameters[piece.where] @ piece.rotation / (piece.rotation**2).sum(axis=0)
                for piece, _ in self._pieces
            ]
        )

    def shares(self, by_coordinate: Array) -> Array:
        """Spread a figure for each working coordinate over the parameters that it moves."""
        squares = self.rotation * self.rotation
        return (squares @ (joined(by_coordinate, 0) / squares.sum(axis=0)))[:-1]


def adaptive_prior(rows: Rows, structure: HazardStructure, order: int) -> Prior:
    """Return the default prior, which is flat, in effect, wherever it does not penalise."""
    positions, terms = np.arange(structure.size), []
    places = iter([positions[where] for where in structure.terms])
    for smooth in structure.smooths:
        vectors, values = smooth.penalty()
        terms.append(PriorBlock(next(places), vectors[:, 1:], np.full(1, VAGUE), values))
    for effect in structure.effects:
        vectors, values = difference_penalty(effect.width, 2)
        # The linear trend is penalised too, though least, so that the limit is a constant.
        values = np.r_[values[0] * _TREND_PENALTY, values]
        ranges = np.ptp(rows.predictors.varying, axis=0)
        for group in np.split(ranges, np.cumsum(effect.groups)[:-1]):
            scale, ridge = np.diag(1 / group), np.full(len(group), VAGUE)
            rotation = np.hstack([np.kron(scale, vectors[:, :1]), np.kron(scale, vectors[:, 1:])])
            terms.append(PriorBlock(next(places), rotation, ridge, np.tile(values, len(group))))
    rotation = whitening(rows.linear_moments[1])
    linear = PriorBlock(positions[structure.linear], rotation, np.full(len(rotation), VAGUE))
    return Prior(tuple(_baseline_pieces(rows, structure, order)), linear, tuple(terms))


def _baseline_pieces(rows: Rows, structure: HazardStructure, order: int) -> list[PriorBlock]:
    positions, strata = np.arange(structure.size), range(rows.n_strata)
    if structure.separate:
        events = np.bincount(rows.predictors.stratum, rows.weight * rows.failed)
        return [_smooth(structure, k, order, events[k] / _EVENTS_PER_DEGREE) for k in strata]
    mesh_times = max(len(baseline.mesh) for baseline in structure.baselines)
    degrees = min(rows.n_events / _EVENTS_PER_DEGREE, (mesh_times - order) / 2)
    pieces = [_smooth(structure, COMMON, order, degrees)]
    if structure.stratum_means is not None:
        pieces += _departures(structure, structure.stratum_means, order, pieces[0].degrees)
    where = np.concatenate([positions[structure.steps(k)] for k in (COMMON, *strata)])
    spread = np.concatenate([structure.curve(k).steps[:, 2] for k in (COMMON, *strata)])
    return [*pieces, PriorBlock(where, np.eye(len(where)), spread**-2.0)]


def _smooth(structure: HazardStructure, stratum: int, order: int, degrees: float) -> PriorBlock:
    """Return the piece for a whole baseline, which is never stiff.

    A frailty bends the population's hazard, so it can stand in for curvature that the
    penalty took from the baseline. In small clusters that passes for heterogeneity.
    """
    size = structure.curve(stratum).n_smooth
    vectors, values = difference_penalty(size, order)
    ridge = np.array([VAGUE] + [_TREND_PRECISION] * (order - 1)) / size
    degrees = min(degrees, _LEAST_DEGREES, len(values) / 2)
    where = structure.baseline(stratum).start + np.arange(size)
    return PriorBlock(where, vectors, ridge, values, degrees, curvature=True)


def _departures(
    structure: HazardStructure, means: Array, order: int, degrees: float
) -> list[PriorBlock]:
    """Return pieces for the strata's curvatures, trends and levels, each pooled over the strata.

    The levels are free to follow the strata's mean covariates, so that the differences between
    strata say nothing of the coefficients. A few strata say little of their own spread, so
    its lower limit leaves them all but free.
    """
    count, size = len(means), structure.curve(COMMON).n_smooth
    starts = np.array([structure.baseline(k).start for k in range(count)])
    column = np.concatenate([np.arange(structure.curve(k).n_smooth) for k in range(count)])
    stratum = np.cumsum(column == 0) - 1
    where = starts[stratum] + column
    curved, sloped = column >= order, (column > 0) & (column < order)
    values = size * difference_penalty(size, order)[1][column[curved] - order]

    def ceiling(spread: float) -> float:
        return 2 * float(np.log((count - 1) / spread))

    centred = means - means.mean(axis=0)
    vectors, singular, _ = np.linalg.svd(centred / (np.abs(means).max(axis=0) + 1e-300))
    ridge = np.full(np.count_nonzero(singular > 1e-9), 1e-4)
    none, ones = np.zeros(0), np.ones(len(column))
    return [
        PriorBlock(
            where[curved],
            np.eye(len(values)),
            none,
            values,
            min(degrees, len(values) / 2),
            curvature=True,
            owner=stratum[curved],
        ),
        PriorBlock(
            where[sloped],
            np.eye(sloped.sum()),
            none,
            ones[sloped],
            ceiling=ceiling(_TREND_SPREAD),
            owner=stratum[sloped],
        ),
        PriorBlock(
            starts, vectors, ridge, ones[len(ridge) : count], ceiling=ceiling(_LEVEL_SPREAD)
        ),
    ]


def paper_prior(rows: Rows, structure: HazardStructure, order: int) -> Prior:
    """Return the published prior: lambda (D'D + epsilon I), and zeta on the rest."""
    positions = np.arange(structure.size)
    vectors, values = difference_penalty(structure.curve(0).width, order)
    values = np.r_[np.zeros(order), values] + PAPER_RIDGE
    baseline = PriorBlock(
        positions[structure.baseline(0)], vectors, np.zeros(0), values, curvature=True
    )
    scale = np.sqrt(np.diag(rows.linear_moments[1]))
    linear = PriorBlock(positions[structure.linear], np.diag(1 / scale), PAPER_RIDGE / scale**2)
    return Prior((baseline,), linear, (), log_v_precision=PAPER_RIDGE)
