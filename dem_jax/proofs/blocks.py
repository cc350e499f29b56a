"""Split a graph into parts that can be solved apart: give each side of a cut vertex its own copy of that vertex."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.proofs.graphs import Graph
from dem_jax.transforms.reductions import Merger, Reduction

MOST_EDGES_TO_SPLIT = 500_000
"""The search for cut vertices is a loop in Python."""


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


def split_at_cut_vertices(matrix: sp.csr_array) -> Reduction | None:
    """A rule for the presolve. Blocks that share one spin are independent, since a block can be flipped at no cost."""
    if not 0 < matrix.nnz <= 2 * MOST_EDGES_TO_SPLIT:
        return None
    graph = Graph.of(matrix)
    n, block = graph.n, _block_of_each_edge(graph)
    copies, ends = np.unique(np.tile(block, 2) * n + np.append(graph.first, graph.second), return_inverse=True)
    block_of_copy, origin = np.divmod(copies, n)
    if len(np.unique(origin)) == len(origin):
        return None

    def lift(spins: np.ndarray) -> np.ndarray:
        return np.column_stack([Merger.along(2 * n, origin, n + block_of_copy, s > 0).sign[:n] for s in spins.T])

    blocks = Graph.from_edges(len(copies), ends[: graph.edges], ends[graph.edges :], graph.weights)
    return Reduction(blocks.symmetric, 0.0, origin, (lift,))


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
