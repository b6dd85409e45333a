"""The named blocks of the parameter vector, and their joint normal prior.

The vector holds each hazard's parameters in turn, then any of the frailty model's, and last the
frailty parameter. Searches run in working coordinates, in which the covariates are uncorrelated
and every penalty is diagonal. That keeps them well conditioned however large a lambda grows.
The frailty parameter has no working coordinate: Newton's method treats it apart.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._core.frailty_model import ScalarParameter
from lpsfrailty._hazard.blocks import VAGUE, ParameterBlock
from lpsfrailty._hazard.penalties import HazardBlocks
from lpsfrailty._numerics import Array, concat
from lpsfrailty._numerics.bordered import DiagonalBlocks

_ALL_BUT_FLAT = 2e-6
"""A prior precision below this is flat in effect."""
_SPARSE_FROM = 150
"""With this many parameters, sparse and blockwise algebra is the quicker."""


class Penalty(NamedTuple):
    """A block that has a lambda: all its working coordinates, and those that lambda acts on."""

    block: ParameterBlock
    whole: slice
    penalised: slice

    @property
    def weights(self) -> Array:
        """The prior precision of the penalised coordinates, per unit of lambda."""
        return self.block.penalty


class HazardCoordinates(NamedTuple):
    """Where one hazard lies among the working coordinates, and among the lambdas.

    ``rotation`` turns the coordinates at ``coefficients`` into the regression coefficients.
    ``term_lambdas`` lists the lambda of each pspline and tvc term.
    """

    whole: slice
    coefficients: slice
    rotation: Array
    lambdas: slice
    term_lambdas: range


class Prior:
    """The blocks of every hazard, by the hazard's name, and those of the frailty model.

    ``log_frailty_precision`` is that of a normal prior on the log of the frailty parameter.
    """

    def __init__(
        self,
        hazards: Mapping[str, HazardBlocks],
        scalars: Sequence[ScalarParameter] = (),
        log_frailty_precision: float = 0.0,
    ) -> None:
        self.log_frailty_precision = log_frailty_precision
        self.penalties: list[Penalty] = []
        self._blocks: list[tuple[ParameterBlock, slice]] = []
        self._n_parameters = self.n_coordinates = 0
        self.hazards = [self._add_hazard(name, blocks) for name, blocks in hazards.items()]
        for scalar in scalars:
            where, ridge = np.array([self._n_parameters]), np.array([scalar.precision])
            self._add(ParameterBlock(scalar.name, where, np.eye(1), ridge))

    def _add(self, block: ParameterBlock) -> slice:
        """Append a block, and return its working coordinates."""
        coordinates = slice(self.n_coordinates, self.n_coordinates + block.rotation.shape[1])
        self._blocks.append((block, coordinates))
        if len(block.penalty):
            penalised = slice(coordinates.start + len(block.ridge), coordinates.stop)
            self.penalties.append(Penalty(block, coordinates, penalised))
        self._n_parameters += len(block.where)
        self.n_coordinates = coordinates.stop
        return coordinates

    def _add_hazard(self, name: str, blocks: HazardBlocks) -> HazardCoordinates:
        first_parameter = self._n_parameters
        first_coordinate = self.n_coordinates
        first_lambda = len(self.penalties)
        for block in blocks.baselines:
            self._add(block.within(name, first_parameter))
        coefficients = self._add(blocks.coefficients.within(name, first_parameter))
        first_term = len(self.penalties)
        for block in blocks.terms:
            self._add(block.within(name, first_parameter))
        return HazardCoordinates(
            whole=slice(first_coordinate, self.n_coordinates),
            coefficients=coefficients,
            rotation=blocks.coefficients.rotation,
            lambdas=slice(first_lambda, len(self.penalties)),
            term_lambdas=range(first_term, len(self.penalties)),
        )

    def with_flat_coefficients(self) -> "Prior":
        """Return the prior in the same coordinates, but flat in every regression coefficient."""
        other = copy.copy(self)
        other.ridge = self.ridge.copy()
        for hazard in self.hazards:
            other.ridge[hazard.coefficients] = VAGUE
        vars(other).pop("flat_directions", None)
        return other

    def coordinates(self, name: str) -> slice:
        """Return the working coordinates of the block with this name."""
        return {block.name: where for block, where in self._blocks}[name]

    @cached_property
    def rotation(self) -> Any:
        """The matrix from working coordinates to parameters; both end in the frailty parameter."""
        matrix = np.zeros((self._n_parameters + 1, self.n_coordinates + 1))
        for block, coordinates in self._blocks:
            matrix[block.where, coordinates] = block.rotation
        matrix[-1, -1] = 1
        return sparse.csr_array(matrix) if self._n_parameters >= _SPARSE_FROM else matrix

    def parameters(self, x: Array, frailty_parameter: float) -> Array:
        """Return the whole parameter vector at some working coordinates."""
        return self._mean + self.change(x, frailty_parameter)

    def change(self, x: Array, frailty_parameter: float) -> Array:
        """Return the change of the parameter vector, given those of the working coordinates."""
        return np.asarray(self.rotation @ concat(x, frailty_parameter))

    @cached_property
    def _mean(self) -> Array:
        mean = np.zeros(self._n_parameters + 1)
        for block, _ in self._blocks:
            mean[block.where] = block.mean
        return mean

    def working(self, parameters: Array) -> Array:
        """Return the working coordinates of a parameter vector."""
        return np.concatenate([block.working(parameters) for block, _ in self._blocks])

    def covariance(self, working_covariance: Array) -> Array:
        """Turn a covariance of the working coordinates into that of the parameters."""
        return np.asarray(self.rotation @ (self.rotation @ working_covariance).T)

    @cached_property
    def groups(self) -> DiagonalBlocks | None:
        """The strata's own coordinates, if they are enough to be worth eliminating first."""
        owned = [(block.owner, where) for block, where in self._blocks if block.owner is not None]
        owner = concat(np.zeros(0, dtype=np.intp), *(strata for strata, _ in owned))
        if len(owner) < _SPARSE_FROM or owned[-1][1].stop - owned[0][1].start > len(owner):
            return None
        return DiagonalBlocks.of(owned[0][1].start, owner)

    def information(self, hessian: Array) -> Array:
        """Return minus a Hessian in the parameters, as a matrix in the working coordinates."""
        if self.groups is None:
            return self.rotation.T @ -(self.rotation.T @ hessian).T
        return -self._rotated(self._rotated(hessian).T)

    def _rotated(self, matrix: Array) -> Array:
        """Return the rotation's transpose times a matrix; a stratum's own rows only move."""
        rotated = np.empty((self.n_coordinates + 1, matrix.shape[1]))
        for block, coordinates in self._blocks:
            rows = matrix[block.where]
            rotated[coordinates] = block.rotation.T @ rows if block.owner is None else rows
        rotated[-1] = matrix[-1]
        return rotated

    @cached_property
    def ridge(self) -> Array:
        """The prior precisions that depend on no lambda; 0 for the penalised coordinates."""
        parts = [part for block, _ in self._blocks for part in (block.ridge, 0 * block.penalty)]
        return np.concatenate(parts)

    @cached_property
    def flat_directions(self) -> Array:
        """A column for each coordinate whose prior is all but flat, on a common scale."""
        chosen = ((self.ridge > 0) & (self.ridge < _ALL_BUT_FLAT)).nonzero()[0]
        scale = np.sqrt(self.ridge[chosen] / VAGUE)
        return (np.arange(len(self.ridge))[:, None] == chosen) * scale

    def precision(self, log_lambda: Array) -> Array:
        """Return the diagonal of the prior precision."""
        diagonal = self.ridge.copy()
        for penalty, value in zip(self.penalties, np.exp(log_lambda), strict=True):
            diagonal[penalty.penalised] = value * penalty.weights
        return diagonal

    def by_parameter(self, by_coordinate: Array) -> Array:
        """Share out a figure for each working coordinate among the parameters that it moves."""
        squares = self.rotation * self.rotation
        return (squares @ (concat(by_coordinate, 0) / squares.sum(axis=0)))[:-1]
