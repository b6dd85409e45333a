"""State probabilities when the clock restarts in each state, and their derivatives.

The exits from a state are the convolution of its entries with the distribution of a stay. Times
and lengths of stay share one grid, and both are taken as evenly spread within each of its steps.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from lpsfrailty._numerics import Array
from lpsfrailty._prediction.states.graph import StateGraph
from lpsfrailty._prediction.states.markov import exit_factors, solve_onward

_SPARSE_BELOW = 0.08


class _Weights:
    """A linear map of amounts in each step, given as (steps, ...).

    For one time of entry and one of exit, only stays of about one length count. So as a map of
    the cumulative amounts it is sparse, unless the outputs are sums over many times.
    """

    def __init__(self, weights: Array) -> None:
        self._shape = weights.shape[1:]
        self._dense = weights.reshape(len(weights), -1)
        of_cumulative = -np.diff(self._dense, axis=0, append=0)
        of_cumulative[np.abs(of_cumulative) < 1e-14 * np.abs(self._dense).max(axis=0)] = 0
        is_sparse = np.count_nonzero(of_cumulative) < _SPARSE_BELOW * of_cumulative.size
        self._sparse = sparse.csr_array(of_cumulative.T) if is_sparse else None

    def __call__(self, by_step: Array) -> Array:
        if self._sparse is None:
            mapped = by_step @ self._dense
        else:
            mapped = np.ascontiguousarray((self._sparse @ np.cumsum(by_step.T, axis=0)).T)
        return np.asarray(mapped).reshape(len(by_step), *self._shape)


class Convolution:
    """The weights that turn entries and stays, both by step of a ``grid``, into exits.

    ``readout`` is (outputs, grid points). Both kinds of weight are symmetric in entries and stays.
    """

    def __init__(self, grid: Array, readout: Array) -> None:
        self.readout = readout
        self._grid = grid

    @cached_property
    def by_output(self) -> _Weights:
        """Convolves entries or stays with each step of the other: (paths, steps, outputs)."""
        used = np.flatnonzero(self.readout.any(axis=0))
        ended = self._ended_by(self._grid[used])
        return _Weights(np.tensordot(ended, self.readout[:, used], (0, 1)))

    @cached_property
    def by_step(self) -> _Weights:
        """The same for the exits in each step: (paths, steps of exit, steps)."""
        return _Weights(np.diff(self._ended_by(self._grid), axis=0).swapaxes(0, 1))

    def _ended_by(self, times: Array) -> Array:
        """Return the chance that an entry in one step plus a stay in another is within each time.

        The sum of two uniform variables has a density that rises, stays level, and falls.
        """
        begins, widths = self._grid[:-1], np.diff(self._grid)
        narrow, wide = np.minimum.outer(widths, widths), np.maximum.outer(widths, widths)
        earliest = np.add.outer(begins, begins)
        chances = np.empty((len(times), *earliest.shape))
        for chance, time in zip(chances, times, strict=True):
            room = np.clip(time - earliest, 0, narrow + wide)
            rising, falling = np.minimum(room, narrow), np.clip(room - wide, 0, narrow)
            chance[:] = (room - rising + (rising**2 - falling**2) / (2 * narrow)) / wide
        return chances


class SemiMarkovPaths:
    """The state probabilities of paths that start in state 0, as for ``MarkovPaths``.

    With ``counts_entries`` the outputs are of the mean number of entries into each state.
    """

    def __init__(
        self,
        graph: StateGraph,
        increments: Array,
        convolution: Convolution,
        counts_entries: bool = False,
    ) -> None:
        self._graph, self._convolution = graph, convolution
        increments = np.ascontiguousarray(increments.swapaxes(1, 2))  # (transitions, paths, steps)
        self._increments = increments
        total = graph.total_by_origin(increments)
        present, entrant = exit_factors(total)
        remaining = np.ones_like(total)
        remaining[:, :, 1:] = np.exp(-np.cumsum(total[:, :, :-1], axis=2))
        self._exposure = (remaining * present)[graph.origin]
        self._stays = self._exposure * increments
        self._stay_slopes = (remaining * (entrant - present))[graph.origin] * increments

        # These transitions both depend on the entries into some state, and add to those of one.
        is_onward = (graph.origin > 0) & (graph.destination < graph.n_transient)
        self._onward = {
            k: self._convolution.by_step(self._stays[k]) for k in np.flatnonzero(is_onward).tolist()
        }
        self._entries = self._solve_entries()

        identity = np.eye(len(graph.states))
        self._changes = identity[graph.destination] - identity[graph.origin] * (not counts_entries)
        readout = convolution.readout
        self._after_step = np.cumsum(readout[:, :0:-1], axis=1)[:, ::-1].T
        moves = [
            (self._entries[i][:, None] @ self._convolution.by_output(stays))[:, 0]
            if i
            else stays @ self._after_step
            for i, stays in zip(graph.origin, self._stays, strict=True)
        ]
        self.values: Array = np.tensordot(moves, self._changes, (0, 0))
        if not counts_entries:
            self.values[:, :, 0] += readout.sum(axis=1)

    @cached_property
    def _within_step(self) -> Array:
        """The entries within a step that follow from one entry: (from, to, paths, steps)."""
        graph, n_transient = self._graph, self._graph.n_transient
        onward = np.zeros((n_transient, n_transient, *self._stays.shape[1:]))
        for k, exits in self._onward.items():
            onward[graph.origin[k], graph.destination[k]] = exits.diagonal(axis1=1, axis2=2)
        identity = np.zeros_like(onward) + np.eye(n_transient)[:, :, None, None]
        return solve_onward(onward, identity)

    def _solve_entries(self) -> Array:
        """Return the entries into each transient state in each step: (states, paths, steps)."""
        graph = self._graph
        entries = np.zeros((graph.n_transient, *self._stays.shape[1:]))
        is_first = (graph.origin == 0) & (graph.destination < graph.n_transient)
        for k in np.flatnonzero(is_first).tolist():
            entries[graph.destination[k]] += self._stays[k]
        for n in range(entries.shape[2]) if self._onward else ():
            for k, exits in self._onward.items():
                earlier = entries[graph.origin[k], :, :n]
                entries[graph.destination[k], :, n] += np.einsum(
                    "pm,pm->p", exits[:, n, :n], earlier
                )
            entries[:, :, n] = np.einsum("ip,ijp->jp", entries[:, :, n], self._within_step[..., n])
        return entries

    def derivatives(self, weights: Array, with_levels: bool) -> tuple[Array, Array | None]:
        """Return the outputs' derivatives, as ``MarkovPaths`` does."""
        graph, (n_transitions, n_groups, _) = self._graph, weights.shape
        found = np.zeros((n_groups, n_transitions, *self._after_step.shape, len(graph.states)))
        levels = np.zeros((*self.values.shape, n_transitions))
        for k, change in enumerate(self._changes):
            of_moves = np.zeros(found.shape[:-1])
            for j, adjoint in self._slopes_in_stays(k):
                rivals = np.flatnonzero(graph.origin == graph.origin[j])
                of_moves[:, rivals] += self._through_stays(j, rivals, adjoint, weights)
                if with_levels:
                    slopes = (self._stays_by_level[j] @ adjoint).swapaxes(1, 2)
                    levels[..., rivals] += slopes[:, :, None] * change[:, None]
            for state in np.flatnonzero(change):
                found[..., state] += change[state] * of_moves
        return found.reshape(*found.shape[:3], -1), levels if with_levels else None

    @cached_property
    def _stays_by_level(self) -> list[Array]:
        """Each transition's stays' slopes in its rivals' log hazards: (paths, rivals, steps)."""
        origin, slopes = self._graph.origin, []
        earlier = np.cumsum(self._increments, axis=2) - self._increments
        for k, stays in enumerate(self._stays):
            rivals = np.flatnonzero(origin == origin[k])
            own = (rivals == k)[:, None, None] - earlier[rivals]
            slopes.append(
                (stays * own + self._stay_slopes[k] * self._increments[rivals]).swapaxes(0, 1)
            )
        return slopes

    @cached_property
    def _exits_by_stay(self) -> dict[int, Array]:
        """The exits from some states if all stays were of each length: (paths, steps, exits)."""
        origins = set(self._graph.origin[list(self._onward)].tolist())
        return {i: self._convolution.by_step(self._entries[i]).swapaxes(1, 2) for i in origins}

    def _slopes_in_stays(self, k: int) -> list[tuple[int, Array]]:
        """Return the slopes of transition k's outputs in the stays that end in each transition."""
        graph, (n_paths, n_steps) = self._graph, self._stays.shape[1:]
        shape = n_paths, *self._after_step.shape
        if not (source := graph.origin[k]):
            return [(k, np.broadcast_to(self._after_step, shape))]
        in_entries = {source: self._convolution.by_output(self._stays[k])}
        if self._onward:
            adjoint = np.zeros((graph.n_transient, *shape))
            adjoint[source] = in_entries[source]
            for m in reversed(range(n_steps)):
                for j, exits in self._onward.items():
                    later = adjoint[graph.destination[j], :, m + 1 :]
                    adjoint[graph.origin[j], :, m] += (exits[:, None, m + 1 :, m] @ later)[:, 0]
                within = self._within_step[..., m]
                adjoint[:, :, m] = np.einsum("ijp,jpo->ipo", within, adjoint[:, :, m])
            in_entries = dict(enumerate(adjoint))
        slopes = [(k, self._convolution.by_output(self._entries[source]))]
        for j, (origin, state) in enumerate(zip(graph.origin, graph.destination, strict=True)):
            if state in in_entries and origin:
                slopes.append((j, self._exits_by_stay[origin] @ in_entries[state]))
            elif state in in_entries:
                slopes.append((j, in_entries[state]))
        return slopes

    def _through_stays(self, k: int, rivals: Array, adjoint: Array, weights: Array) -> Array:
        """Turn slopes in transition k's stays into sums of slopes in its ``rivals``' increments.

        A hazard in one step changes that step's stays, and lowers all the longer ones.
        """
        _, n_groups, n_members = weights.shape
        own_step = self._stay_slopes[k] + (rivals == k)[:, None, None] * self._exposure[k]
        factors = np.array([own_step, np.broadcast_to(self._stays[k], own_step.shape)])
        factors *= weights[rivals].reshape(len(rivals), -1, 1)
        factors = factors.reshape(2 * len(rivals), n_groups, n_members, -1).transpose(1, 3, 0, 2)
        by_step = adjoint.reshape(n_groups, n_members, *adjoint.shape[1:]).swapaxes(1, 2)
        direct, longer = np.split(np.ascontiguousarray(factors) @ by_step, 2, axis=2)
        direct[:, :-1] -= np.cumsum(longer[:, :0:-1], axis=1)[:, ::-1]
        return np.asarray(direct.swapaxes(1, 2))
