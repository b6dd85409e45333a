"""The order in which linked random effects are integrated out.

Integrating an effect out links all its neighbours to each other. A minimum-degree order keeps
those new links few. Effects with much the same neighbours are then taken together, as a *front*,
so that the arithmetic is on dense matrices. A front's *boundary* is the later effects that it is
linked to when its turn comes. Fronts of one *level* do not depend on each other.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from lpsfrailty._numerics import Array, chunks, distinct

MAX_RELATIVES = 2_000
"""The most groups in one family of a known correlation, which is always a dense matrix."""
MAX_ENTRIES = 20_000_000
"""The most entries of a factorisation, and the most pairs of effects that rows link."""
STACK_COST = 100_000
"""The nanoseconds that NumPy takes over a stack of fronts, however small."""
_MAX_BOUNDARY_PAIRS = 5 * MAX_ENTRIES
_SMALL_SET = 64
"""A linked set with no more effects than this is one front."""


class TooLinkedError(Exception):
    """So many effects are linked that their matrices would not fit in memory."""


class Fronts(NamedTuple):
    """Each effect's front and linked set, each front's level, and its boundary as a sparse row."""

    of_effect: Array
    linked_set: Array
    level: Array
    boundary: Any


def front_cost(own: Any, boundary: Any, independent: Any = True) -> Any:
    """Return roughly the nanoseconds that a front takes, from its numbers of effects.

    It is quicker if its own effects are ``independent`` in the prior.
    """
    operations = (9 - 8 * independent) * own**3 + 4 * own * boundary * (own + boundary)
    return _fixed_cost(boundary) + 20 * own * (own + boundary) + operations / 30


def _fixed_cost(boundary: Any) -> Any:
    """Return the part of a front's cost that does not grow with its own effects."""
    return 300 + 12 * boundary**2


def membership(labels: Array) -> Any:
    """Return the sparse matrix with a row for each item, and a 1 in the column of its label."""
    return sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))


def connected_sets(graph: Any) -> Array:
    """Label the nodes that a square sparse matrix connects."""
    return np.asarray(csgraph.connected_components(_with_short_indices(graph), directed=False)[1])


def _with_short_indices(matrix: Any) -> Any:
    """Return the matrix with the 32-bit indices that SciPy's compiled routines need."""
    matrix = sparse.csr_array(matrix)
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_array((matrix.data, *indices), matrix.shape)


def find_fronts(block: Array, links: Any) -> Fronts:
    """Divide the effects into fronts.

    ``block`` labels the effects that are correlated in the prior, which stay together. Each row of
    the sparse matrix ``links`` has positive entries at some effects that the data link.
    """
    in_block = membership(block)
    links = sparse.csr_array(links @ in_block)
    set_of_block = connected_sets(star_graph(links))
    linked_set, block_sizes = set_of_block[block], np.bincount(block)
    set_sizes, row_sizes = np.bincount(linked_set), np.diff(links.indptr).astype(float)
    is_divided = (set_sizes > _SMALL_SET) & (np.bincount(set_of_block) > 1)
    is_divided &= row_sizes @ row_sizes <= MAX_ENTRIES
    front_of_block = (np.cumsum(~is_divided) - 1)[set_of_block]
    n_whole = int(np.sum(~is_divided))
    levels, boundaries = [0] * n_whole, sparse.csr_array((n_whole, len(block_sizes)))
    try:
        if (divided := np.flatnonzero(is_divided[set_of_block])).size:
            graph = sparse.csr_array(links[:, divided].T @ links[:, divided])
            order = _minimum_degree_order(graph)
            divided = divided[order]
            fronts = _merged(_eliminated(graph[order][:, order]), block_sizes[divided])
            for number, front in enumerate(fronts, n_whole):
                front_of_block[divided[front.blocks]] = number
            levels += [front.level for front in fronts]
            starts = np.cumsum([0] * (n_whole + 1) + [len(front.boundary) for front in fronts])
            members = divided[np.concatenate([front.boundary for front in fronts])]
            boundaries = sparse.csr_array(
                (np.ones(len(members)), members, starts), (len(levels), len(block_sizes))
            )
        own, later = np.bincount(front_of_block, block_sizes), boundaries @ block_sizes
        if own @ (own + later) > MAX_ENTRIES or later @ later > _MAX_BOUNDARY_PAIRS:
            raise TooLinkedError
    except TooLinkedError:
        raise TooLinkedError(f"{set_sizes.max():,} effects are linked in one set") from None
    boundary = sparse.csr_array(boundaries @ in_block.T)
    boundary.sort_indices()
    return Fronts(front_of_block[block], linked_set, np.array(levels), boundary)


def star_graph(links: Any) -> Any:
    """Link each column to the first of its row, which is enough to connect all that rows link."""
    first = np.repeat(links.indices[links.indptr[:-1]], np.diff(links.indptr))
    return sparse.csr_array((links.data, (first, links.indices)), (links.shape[1],) * 2)


def _minimum_degree_order(graph: Any) -> Array:
    """Return SuperLU's order, which SciPy gives only with a factorisation: here a trivial one."""
    matrix = _with_short_indices(graph / (4 * graph.sum()) + sparse.eye(graph.shape[0])).T
    factors = spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _eliminated(graph: Any) -> list[Array]:
    """Return the later neighbours that each node has when its turn comes.

    It passes them on to the first among them, which is its parent in the elimination tree.
    """
    later = sparse.csr_array(sparse.triu(graph, 1))
    inherited: list[list[Array]] = [[] for _ in range(graph.shape[0])]
    boundaries, n_entries = [], 0
    for part in chunks(len(inherited), 1000):
        for node in range(part.start, part.stop):
            neighbours = later.indices[later.indptr[node] : later.indptr[node + 1]]
            boundary = distinct(np.concatenate([neighbours, *inherited[node]]))
            if len(boundary):
                inherited[boundary[0]].append(boundary[1:])
            if (n_entries := n_entries + len(boundary)) > MAX_ENTRIES:
                raise TooLinkedError
            boundaries.append(boundary)
    return boundaries


@dataclass
class _Front:
    """A front in the making. ``size`` and ``boundary_size`` count effects, and not blocks.

    ``stack_share`` is its share of the cost of a stack, which is all of it if it is alone in its
    level. ``children`` are the fronts that pass their boundaries on to it.
    """

    blocks: list[int]
    boundary: Array
    size: int
    boundary_size: int
    independent: bool
    stack_share: float
    children: list["_Front"] = field(default_factory=list)
    level: int = 0

    @property
    def cost(self) -> float:
        return float(front_cost(self.size, self.boundary_size, self.independent))

    def gains_by_taking(self, child: "_Front", may_grow: bool) -> bool:
        """Whether one front would be quicker than the two, as it is if it adds no link.

        A front that ``may_grow`` by itself counts only its part of the saving. Otherwise a long
        chain would gather into one front, a block at a time.
        """
        adds_no_link = child.boundary_size == self.size + self.boundary_size
        if adds_no_link and child.independent == self.independent:
            return True
        independent, fixed = (
            self.independent and child.independent,
            _fixed_cost(child.boundary_size),
        )
        together = front_cost(self.size + child.size, self.boundary_size, independent)
        saving = (fixed + child.stack_share) * (min(self.size / child.size, 1) if may_grow else 1)
        return bool(together - self.cost - (child.cost - fixed) <= saving)

    def take_children(self, may_grow: bool) -> None:
        """Merge with each child where that saves time, which leaves the child without blocks."""
        kept = []
        for child in sorted(self.children, key=lambda child: -child.boundary_size):
            if self.gains_by_taking(child, may_grow):
                self.blocks += child.blocks
                child.blocks = []
                self.size += child.size
                self.independent &= child.independent
                kept += child.children
            else:
                kept.append(child)
        self.children = kept
        self.level = max((child.level + 1 for child in kept), default=0)


def _merged(boundaries: list[Array], sizes: Array) -> list[_Front]:
    """Start with a front for each block, and merge them up the elimination tree."""
    parents = {node: int(boundary[0]) for node, boundary in enumerate(boundaries) if len(boundary)}
    heights = [0] * len(boundaries)
    for node, parent in parents.items():
        heights[parent] = max(heights[parent], heights[node] + 1)
    shares = (STACK_COST / np.bincount(heights))[heights].tolist()
    fronts = [
        _Front([node], boundary, size, int(sizes[boundary].sum()), size == 1, shares[node])
        for node, (boundary, size) in enumerate(zip(boundaries, sizes.tolist(), strict=True))
    ]
    for node, parent in parents.items():
        fronts[parent].children.append(fronts[node])
    for may_grow in (True, False):
        for front in fronts:
            if front.children:
                front.take_children(may_grow)
        fronts = [front for front in fronts if front.blocks]
    return fronts
