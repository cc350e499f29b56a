"""Find frustrated cycles that are short, many at a time.

A cycle is frustrated if no spins can satisfy all its edges. An edge outside a forest of shortest paths closes one cycle
with it, so one run of Dijkstra's search from many roots offers as many cycles as there are edges.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from dem_jax.proofs.graphs import Graph
from dem_jax.transforms.reductions import Merger

LONGEST = 400
"""Edges in a cycle."""


class _Forests(NamedTuple):
    """Several forests on the same graph. Spin i of forest k has the number k * n + i, and a root is its own parent."""

    parent: np.ndarray
    edge: np.ndarray  # to the parent
    depth: np.ndarray
    is_turned: np.ndarray  # whether the path to the root wants the two opposite
    root: np.ndarray


class CycleFinder:
    """It learns how many roots a forest should have: many find small cycles all over, and few find long ones."""

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        self.graph, self._rng = graph, rng
        numbers = sp.csr_array((np.arange(1, graph.edges + 1), (graph.first, graph.second)), (graph.n, graph.n))
        self._numbers = sp.csr_array(numbers + numbers.T)
        self._root_counts = np.unique(np.maximum(graph.n >> np.arange(3, 32), 1))
        self._yields = np.ones(len(self._root_counts))

    def short_cycles(self, lengths: np.ndarray, wants_opposite: np.ndarray, count: int, below: float) -> sp.csr_array:
        """Distinct frustrated cycles that are shorter than `below`, from `count` forests, as rows over the edges."""
        graph, rng = self.graph, self._rng
        chances = self._yields / self._yields.sum() + 0.2 / len(self._yields)
        scales = rng.choice(len(chances), count, p=chances / chances.sum())
        forests = self._forests(lengths, wants_opposite, self._root_counts[scales])

        def of_ends(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return values.reshape(count, -1)[:, graph.first], values.reshape(count, -1)[:, graph.second]

        closes = np.equal(*of_ends(forests.root)) & (np.not_equal(*of_ends(forests.is_turned)) != wants_opposite)
        forest, edges = np.nonzero(closes & (lengths < below))
        cycles, kept = self._traced(forests, forest, edges, lengths, below)
        chosen = self._spread_out(cycles, lengths)
        tries, found = (np.bincount(each, minlength=len(chances)) for each in (scales, scales[forest[kept[chosen]]]))
        self._yields = np.where(tries, (self._yields + found / np.maximum(tries, 1)) / 2 + 1e-3, self._yields)
        return cycles[chosen]

    def _forests(self, lengths: np.ndarray, wants_opposite: np.ndarray, root_counts: np.ndarray) -> _Forests:
        graph, rng, n = self.graph, self._rng, self.graph.n
        network, parents = self._numbers.astype(np.float64), np.empty((len(root_counts), n), np.intp)
        for k, roots in enumerate(root_counts):
            # A toll on every edge favours cycles of few edges, and its noise varies the paths among those of length 0.
            toll = 10 ** rng.uniform(-3.5, -1.5) * (1 + rng.random(graph.edges))
            network.data = (lengths + toll)[self._numbers.data - 1]
            starts = np.unique(rng.integers(n, size=roots))
            _, parents[k], _ = dijkstra(network, indices=starts, min_only=True, return_predecessors=True)
        edge: np.ndarray = np.zeros_like(parents)
        for child, other in ((graph.first, graph.second), (graph.second, graph.first)):
            forest, edges = np.nonzero(parents[:, child] == other)
            edge[forest, child[edges]] = edges
        has_parent, edge = (parents >= 0).ravel(), edge.ravel()
        parent = (np.where(parents >= 0, parents, np.arange(n)) + n * np.arange(len(parents))[:, None]).ravel()
        depth, is_turned, root = has_parent.astype(np.int32), has_parent & wants_opposite[edge], parent
        while (above := depth[root]).any():  # Each pass doubles how far up every spin has looked.
            depth, is_turned, root = depth + above, is_turned ^ is_turned[root], root[root]
        return _Forests(parent, edge, depth, is_turned, root)

    def _traced(
        self, forests: _Forests, forest: np.ndarray, edges: np.ndarray, lengths: np.ndarray, below: float
    ) -> tuple[sp.csr_array, np.ndarray]:
        """Climb from both ends of each closing edge until they meet. Return the short cycles, and which they are."""
        graph, live, length = self.graph, np.arange(len(edges)), lengths[edges]
        here, there = forest * graph.n + graph.first[edges], forest * graph.n + graph.second[edges]
        rows, columns, is_short = [live], [edges], np.zeros(len(edges), bool)
        while len(live) and len(rows) < LONGEST:
            is_deeper = forests.depth[here] >= forests.depth[there]
            deeper, there = np.where(is_deeper, here, there), np.where(is_deeper, there, here)
            rows.append(live)
            columns.append(forests.edge[deeper])
            here, length = forests.parent[deeper], length + lengths[columns[-1]]
            is_short[live] = (here == there) & (length < below)
            going = np.flatnonzero((here != there) & (length < below))
            live, here, there, length = live[going], here[going], there[going], length[going]
        row, column = np.concatenate(rows), np.concatenate(columns)
        row, column, kept = row[is_short[row]], column[is_short[row]], np.flatnonzero(is_short)
        entries = (np.ones(len(row)), ((np.cumsum(is_short) - 1)[row], column))
        return sp.csr_array(entries, (len(kept), graph.edges)), kept

    def _spread_out(self, cycles: sp.csr_array, lengths: np.ndarray) -> np.ndarray:
        """The cycles that are the best through a good share of their edges. Others would say much the same."""
        sizes = np.diff(cycles.indptr)
        rank = np.argsort(np.argsort((cycles @ lengths - 1) / np.sqrt(sizes), kind="stable")).repeat(sizes)
        best = np.full(self.graph.edges, len(sizes))
        np.minimum.at(best, cycles.indices, rank)
        wins = np.bincount(np.arange(len(sizes)).repeat(sizes), best[cycles.indices] == rank, len(sizes))
        return np.flatnonzero(wins >= sizes / 10)


def rounded(graph: Graph, broken: np.ndarray) -> np.ndarray:
    """The spins that follow a spanning tree of the edges that are most surely satisfied or most surely broken."""
    doubt = 1 - np.abs(broken - 0.5) - 1e-3 * np.abs(graph.weights) / np.abs(graph.weights).max()
    tree = minimum_spanning_tree(sp.csr_array((doubt, (graph.first, graph.second)), (graph.n, graph.n))).tocoo()
    are_equal = sp.csr_array(((graph.weights < 0) != (broken > 0.5), (graph.first, graph.second)), (graph.n, graph.n))
    first, second = np.minimum(tree.row, tree.col), np.maximum(tree.row, tree.col)
    return Merger.along(graph.n, first, second, are_equal[first, second]).sign
