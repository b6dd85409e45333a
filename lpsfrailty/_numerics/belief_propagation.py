"""The posterior of independent normal effects that clusters link far and wide.

If each cluster meets a few groups from anywhere, no order of elimination keeps a factorisation
sparse. But then a path from a group, through clusters and other groups, seldom returns soon to its
start. Belief propagation gives the variances and the determinant as if none ever did (the Bethe
approximation), in a time that is proportional to the links. Linear systems are solved in full, by
conjugate gradients, which also measure what the approximation leaves out.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpsfrailty._errors import DataError
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.elimination import MAX_ENTRIES
from lpsfrailty._progress import tick

_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-9
"""The relative change of the variances, or size of a residual, at which an iteration stops."""
_COLUMNS_AT_ONCE = 16
_PROBES = 64


class _Beliefs(NamedTuple):
    """Each effect's variance, and the ``information`` that it has once its clusters take theirs.

    For each link, ``taken`` is what the cluster takes, and ``cavity`` is the effect's variance
    without that. ``determinant`` is that of each cluster's factor over its effects' cavities.
    """

    variance: Array
    information: Array
    taken: Array
    cavity: Array
    determinant: Array


class CrossedPosterior:
    """The posterior from prior ``variances`` and the information diag(d) - M' diag(k) M.

    d is ``diagonal``. M is ``loadings``, with a sparse row for each cluster, and k is ``coupling``.
    It answers as a ``NormalPosterior`` does, and raises FloatingPointError if it is not proper.
    """

    def __init__(self, variances: Array, diagonal: Array, loadings: Any, coupling: Array) -> None:
        self._prior, self._diagonal, self._loadings = variances, diagonal, loadings
        self._coupling = np.maximum(coupling, 0)
        self._effect = loadings.indices.astype(np.intp)
        self._cluster = np.repeat(np.arange(len(coupling)), np.diff(loadings.indptr))
        self._strength = self._coupling[self._cluster] * loadings.data**2

    def _by_effect(self, of_links: Array) -> Array:
        return np.bincount(self._effect, of_links, len(self._prior))

    @cached_property
    def _beliefs(self) -> _Beliefs:
        taken, previous = self._strength, np.zeros(len(self._prior))
        for _ in range(_MAX_ITERATIONS):
            tick()
            information = self._diagonal - self._by_effect(taken)
            variance = self._prior / (1 + self._prior * information)
            of_links = variance[self._effect]
            cavity = of_links / (1 + of_links * taken)
            share = self._strength * cavity
            determinant = 1 - np.bincount(self._cluster, share, len(self._coupling))
            if not (variance.min() >= 0 and determinant.min() > 0):
                break
            if np.all(np.abs(information - previous) <= _TOLERANCE * self._diagonal):
                return _Beliefs(variance, information, taken, cavity, determinant)
            taken, previous = self._strength / (determinant[self._cluster] + share), information
        raise FloatingPointError("The random effects have no posterior.")

    @property
    def log_determinant(self) -> float:
        """The log determinant of I + C G, whose exact derivatives the other properties are."""
        _, information, taken, cavity, determinant = self._beliefs
        of_nodes = np.log1p(self._prior * information).sum() + np.log(determinant).sum()
        return float(of_nodes - np.log1p(-taken * cavity).sum())

    @cached_property
    def covariance(self) -> Array:
        """The variances, with the padding of a diagonal layout."""
        return np.append(self._beliefs.variance, 0)

    @property
    def precision(self) -> Array:
        """The precision of each effect as the data estimate it."""
        return self._beliefs.information / (1 + self._prior * self._beliefs.information)

    @cached_property
    def with_clusters(self) -> Array:
        """For each link, the covariance of its effect with its cluster's row of M times all."""
        beliefs = self._beliefs
        return np.asarray(self._loadings.data * beliefs.cavity / beliefs.determinant[self._cluster])

    @cached_property
    def _through_clusters(self) -> tuple[Any, Array]:
        """R and d such that R R' + diag(d) has the variances, and the covariances of neighbours."""
        root = self._loadings.copy()
        scale = np.sqrt(self._coupling * self._beliefs.determinant)
        root.data = self.with_clusters * scale[self._cluster]
        return sparse.csr_array(root.T), self._beliefs.variance - self._by_effect(root.data**2)

    def covariances(self, left: Any, right: Any) -> Array:
        """Return the covariance of each sum of a few effects with another.

        Effects that share no cluster are taken as uncorrelated.
        """
        root, own = self._through_clusters
        shared = (left @ root).multiply(right @ root).sum(axis=1)
        return np.asarray(left.multiply(right) @ own + np.ravel(shared))

    def times(self, vectors: Array) -> Array:
        """Return the posterior covariance times a vector, or times an (effects, columns) array."""
        deviations = np.sqrt(self._prior)[:, None]
        right = deviations * vectors.reshape(len(vectors), -1)
        solved = [self._solve(right[:, part]) for part in chunks(right.shape[1], _COLUMNS_AT_ONCE)]
        return np.asarray(deviations * np.hstack(solved)).reshape(vectors.shape)

    @cached_property
    def _standardised(self) -> tuple[Array, Any, Any, Array]:
        """For effects of prior variance 1, the precision is diag(a) - L' L.

        These are a, L, its transpose, and the precision's diagonal.
        """
        links = self._loadings.copy()
        links.data = np.copysign(np.sqrt(self._strength * self._prior[self._effect]), links.data)
        own = 1 + self._prior * self._diagonal
        return own[:, None], links, links.T, (own - self._by_effect(links.data**2))[:, None]

    def _solve(self, right: Array) -> Array:
        """Solve with the standardised precision, by conjugate gradients on each column."""
        own, links, transposed, diagonal = self._standardised
        solution, residual, direction = np.zeros(right.shape), right.copy(), right / diagonal
        size = first_size = np.einsum("ij,ij->j", residual, direction)
        for _ in range(_MAX_ITERATIONS):
            if not (active := size > _TOLERANCE**2 * first_size).any():
                return solution
            tick()
            product = own * direction - transposed @ (links @ direction)
            curvature = np.where(active, np.einsum("ij,ij->j", direction, product), np.inf)
            solution += size / curvature * direction
            residual -= size / curvature * product
            scaled, before = residual / diagonal, np.where(active, size, np.inf)
            size = np.einsum("ij,ij->j", residual, scaled)
            direction = scaled + size / before * direction
        raise FloatingPointError("The random effects have no posterior.")

    def draws(self, effects: Array, n_draws: int, rng: np.random.Generator) -> Array:
        """Draw the deviations of some effects from their means, as (effects, draws)."""
        if len(effects) ** 2 > MAX_ENTRIES:
            raise DataError(
                f"These rows involve {len(effects):,} crossed groups, but only "
                f"{int(MAX_ENTRIES**0.5):,} can be drawn together. Ask for fewer rows."
            )
        covariance, every = np.empty((len(effects),) * 2), np.arange(len(self._prior))[:, None]
        for part in chunks(len(effects), _COLUMNS_AT_ONCE):
            covariance[:, part] = self.times(every == effects[part])[effects]
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return np.asarray(root @ rng.standard_normal((len(effects), n_draws)))

    def neglected_variance(self) -> float:
        """Return the sum, over the effects, of the share by which the true variance is larger.

        That is the trace of a difference, which fixed random signs estimate (Hutchinson's method).
        """
        signs = np.random.default_rng(0).integers(2, size=(len(self._prior), _PROBES)) * 2 - 1
        probes, (root, own) = (
            signs / np.sqrt(self._beliefs.variance)[:, None],
            self._through_clusters,
        )
        approximate = own[:, None] * probes + root @ (root.T @ probes)
        return float(np.sum(probes * (self.times(probes) - approximate)) / _PROBES)
