"""The prior: a list of penalised blocks, each with its own lambda.

The search runs in working coordinates, in which the covariates are uncorrelated and
every penalty is diagonal. That keeps it well conditioned however large a lambda grows.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from lpsfrailty._engines.lps.structure import Structure
from lpsfrailty._engines.rows import VAGUE, Rows, moments, whitening
from lpsfrailty._numerics import Array

PAPER_RIDGE = 1e-6
"""The paper's epsilon and zeta."""
_TREND_PRECISION = 1e-3
"""Keeps the trend of a baseline finite when its only events are at one end of the axis."""
_TREND_PENALTY = 0.01
"""The penalty on a tvc's linear trend, as a share of that on its gentlest curve."""


class Piece(NamedTuple):
    """One group of parameters: its rotation, and the unpenalised coordinates, which come first."""

    rotation: Array
    ridge: Array
    penalty: Array


class Block(NamedTuple):
    """A smooth's working coordinates, those that lambda acts on, and their penalty weights."""

    whole: slice
    penalised: slice
    weights: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """Blocks for the baselines, the pspline terms and the tvc terms, in that order."""

    baselines: tuple[Piece, ...]
    linear: Piece
    terms: tuple[Piece, ...]
    log_v_precision: float = 0.0

    @cached_property
    def _pieces(self) -> list[tuple[Piece, slice]]:
        pieces = [*self.baselines, self.linear, *self.terms]
        ends = np.cumsum([0] + [piece.rotation.shape[1] for piece in pieces]).tolist()
        return [(piece, slice(ends[k], ends[k + 1])) for k, piece in enumerate(pieces)]

    @property
    def linear_coordinates(self) -> slice:
        """The working coordinates of the regression coefficients."""
        return self._pieces[len(self.baselines)][1]

    @cached_property
    def blocks(self) -> list[Block]:
        """The penalised blocks."""
        return [
            Block(where, slice(where.start + len(piece.ridge), where.stop), piece.penalty)
            for piece, where in self._pieces
            if piece is not self.linear
        ]

    @cached_property
    def rotation(self) -> Any:
        """The matrix from working coordinates to parameters, with v last in both."""
        parts = [piece.rotation for piece, _ in self._pieces if piece.rotation.size] + [np.eye(1)]
        if len(parts) > 6:
            return sparse.csr_array(sparse.block_diag(parts))
        return linalg.block_diag(*parts)

    @cached_property
    def _ridge(self) -> Array:
        return np.concatenate(
            [part for piece, _ in self._pieces for part in (piece.ridge, 0 * piece.penalty)]
        )

    def precision(self, log_lambda: Array) -> Array:
        """Return the diagonal of the prior precision."""
        diagonal = self._ridge.copy()
        for block, value in zip(self.blocks, np.exp(log_lambda), strict=True):
            diagonal[block.penalised] = value * block.weights
        return diagonal

    def working(self, parameters: Array) -> Array:
        """Map parameters to working coordinates."""
        ends = np.cumsum([len(piece.rotation) for piece, _ in self._pieces])[:-1]
        return np.concatenate(
            [
                np.linalg.solve(piece.rotation, part)
                if piece is self.linear
                else part @ piece.rotation / (piece.rotation**2).sum(axis=0)
                for (piece, _), part in zip(self._pieces, np.split(parameters, ends), strict=True)
            ]
        )


@lru_cache(maxsize=256)
def difference_penalty(size: int, order: int) -> tuple[Array, Array]:
    """Return orthonormal eigenvectors of D'D, polynomials first, and the eigenvalues above 0."""
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order, increasing=True))[0]
    _, singular, vectors = np.linalg.svd(np.diff(np.eye(size), order, axis=0), full_matrices=False)
    return np.hstack([polynomials, vectors[::-1].T]), singular[::-1] ** 2


def adaptive_prior(rows: Rows, structure: Structure, order: int) -> Prior:
    """Return the default prior, which is flat, in effect, wherever it does not penalise."""
    baselines = []
    for basis in structure.baselines:
        vectors, values = difference_penalty(basis.size, order)
        ridge = np.r_[VAGUE, np.full(order - 1, _TREND_PRECISION)] / basis.size
        baselines.append(Piece(vectors, ridge, values))
    terms = []
    for smooth in structure.smooths:
        vectors, values = difference_penalty(len(smooth.means), 2)
        terms.append(Piece(vectors[:, 1:], np.full(1, VAGUE), values))
    for effect in structure.effects:
        vectors, values = difference_penalty(effect.width, 2)
        # The linear trend is penalised too, though least, so that the limit is a constant.
        values = np.r_[values[0] * _TREND_PENALTY, values]
        ranges = np.ptp(rows.predictors.varying, axis=0)
        for group in np.split(ranges, np.cumsum(effect.groups)[:-1]):
            scale = np.diag(1 / group)
            rotation = np.hstack([np.kron(scale, vectors[:, :1]), np.kron(scale, vectors[:, 1:])])
            terms.append(Piece(rotation, np.full(len(group), VAGUE), np.tile(values, len(group))))
    rotation = whitening(moments(rows.predictors.linear, rows.weight)[1])
    linear = Piece(rotation, np.full(len(rotation), VAGUE), np.zeros(0))
    return Prior(tuple(baselines), linear, tuple(terms))


def paper_prior(rows: Rows, structure: Structure, order: int) -> Prior:
    """Return the published prior: lambda (D'D + epsilon I), and zeta on the rest."""
    vectors, values = difference_penalty(structure.baselines[0].size, order)
    baseline = Piece(vectors, np.zeros(0), np.r_[np.zeros(order), values] + PAPER_RIDGE)
    scale = np.sqrt(np.diag(moments(rows.predictors.linear, rows.weight)[1]))
    linear = Piece(np.diag(1 / scale), PAPER_RIDGE / scale**2, np.zeros(0))
    return Prior((baseline,), linear, (), log_v_precision=PAPER_RIDGE)
