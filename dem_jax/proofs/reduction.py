"""Shrink a graph without changing its least energy, and split it into parts that can be solved apart.

Three rules take turns: merge a spin that one coupling decides, replace a spin of degree three by a triangle, and give
each side of a cut vertex its own copy of that vertex.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.proofs.graphs import Graph, Merger
from dem_jax.transforms.presolve import contract, without_stars

MOST_EDGES_TO_SPLIT = 500_000
"""The search for cut vertices is a loop in Python."""


class Smaller(NamedTuple):
    """A graph whose least energy is that of the original, but for a constant.

    Attributes:
        graph: what is left.
        origin: the original spin that each of its own stands for.
        lift: from its spins to the best original spins that go with them.
    """

    graph: Graph
    origin: np.ndarray
    lift: Callable[[np.ndarray], np.ndarray]


def reduced(graph: Graph, must_stop: Callable[[], bool] = bool) -> Smaller:
    """Apply the rules for as long as they make headway."""
    origin, lifts, may_split = np.arange(graph.n), list[Callable[[np.ndarray], np.ndarray]](), True
    while graph.edges and not must_stop():
        before = graph.n
        for rule in (_merged, _without_stars):
            graph, kept, lift = rule(graph)
            origin, lifts = origin[kept], [lift, *lifts]
        if graph.n < 0.995 * before:
            may_split = True
        elif may_split and graph.edges <= MOST_EDGES_TO_SPLIT:
            (graph, kept, lift), may_split = _split(graph), False
            origin, lifts = origin[kept], [lift, *lifts]
        else:
            break

    def lift_all(spins: np.ndarray) -> np.ndarray:
        for lift in lifts:
            spins = lift(spins)
        return spins

    return Smaller(graph, origin, lift_all)


def components(graph: Graph) -> Iterator[tuple[Graph, np.ndarray]]:
    """Each connected part that has an edge, with its spins' numbers in the whole. The smallest come first."""
    count, label = connected_components(graph.upper, directed=False)
    spins, edges = np.argsort(label, kind="stable"), np.argsort(label[graph.first], kind="stable")
    sizes, lengths = np.bincount(label), np.bincount(label[graph.first], minlength=count)
    spin_starts, edge_starts = np.cumsum(sizes) - sizes, np.cumsum(lengths) - lengths
    place = np.argsort(spins) - spin_starts[label]
    for k in np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 1) :]:
        own = edges[edge_starts[k] :][: lengths[k]]
        part = Graph(int(sizes[k]), place[graph.first[own]], place[graph.second[own]], graph.weights[own])
        yield part, spins[spin_starts[k] :][: sizes[k]]


def _merged(graph: Graph) -> Smaller:
    matrix, source, sign, _, kept = contract(graph.symmetric)
    return Smaller(graph if len(kept) == graph.n else Graph.of(matrix), kept, Merger(source, sign).lifted)


def _without_stars(graph: Graph) -> Smaller:
    matrix, _, stars = without_stars(graph.symmetric)
    smaller = Graph.of(matrix) if len(stars.centres) else graph
    return Smaller(smaller, stars.kept, lambda spins: stars.lift(spins[:, None])[:, 0])


def _split(graph: Graph) -> Smaller:
    """Blocks that share one spin are independent, since all the spins of a block can be flipped at no cost."""
    n, block = graph.n, _block_of_each_edge(graph)
    copies, ends = np.unique(np.tile(block, 2) * n + np.append(graph.first, graph.second), return_inverse=True)
    block_of_copy, origin = np.divmod(copies, n)

    def lift(spins: np.ndarray) -> np.ndarray:
        return Merger.along(2 * n, origin, n + block_of_copy, spins > 0).sign[:n]

    return Smaller(Graph.from_edges(len(copies), ends[: graph.edges], ends[graph.edges :], graph.weights), origin, lift)


def _block_of_each_edge(graph: Graph) -> np.ndarray:
    """Hopcroft and Tarjan's biconnected components. A block is named after its first spin below the cut vertex."""
    order, parent = _depth_first(graph.symmetric)
    rank = np.argsort(order)
    reach = rank.copy()  # The earliest spin that an edge from each subtree leads to.
    np.minimum.at(reach, np.append(graph.first, graph.second), rank[np.append(graph.second, graph.first)])
    lowest, ranks, block = reach.tolist(), rank.tolist(), list(range(graph.n))
    for spin in reversed(order):
        lowest[parent[spin]] = min(lowest[parent[spin]], lowest[spin])
    for spin in order:
        if lowest[spin] < ranks[parent[spin]]:
            block[spin] = block[parent[spin]]
    return np.array(block)[np.where(rank[graph.first] > rank[graph.second], graph.first, graph.second)]


def _depth_first(matrix: sp.csr_array) -> tuple[list[int], list[int]]:
    """The spins in order of discovery, and their parents. SciPy's search is quadratic in the degree of a hub."""
    pointers, neighbours = matrix.indptr.tolist(), matrix.indices.tolist()
    order, parent, next_edge = [], [-1] * matrix.shape[0], pointers[:-1]
    for root in range(len(parent)):
        if parent[root] >= 0:
            continue
        parent[root] = spin = root
        order.append(root)
        while spin != root or next_edge[root] < pointers[root + 1]:
            if next_edge[spin] == pointers[spin + 1]:
                spin = parent[spin]
                continue
            other = neighbours[next_edge[spin]]
            next_edge[spin] += 1
            if parent[other] < 0:
                parent[other], spin = spin, other
                order.append(other)
    return order, parent
