"""The usual reductions for the heaviest independent set. Each keeps an optimum, and takes many vertices at once.

A reduction is a `Merger` of spins: +1 is a vertex in the set, and one further spin, the last, is always +1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import row_of_each_entry
from dem_jax.transforms.reductions import Merger

HEADWAY = 0.02
"""A pass takes time by the edges, so it is followed by another only if it removed this share of them."""
MOST_DEGREE = 32
"""Vertices with more neighbours seldom dominate one, and are slow to check."""


class WeightedGraph(NamedTuple):
    """`adjacency` is symmetric, and every reward is above 0."""

    adjacency: sp.csr_array
    rewards: np.ndarray

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.adjacency.indptr)

    def has_edges(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(self.adjacency[first, second], bool) if len(first) else np.zeros(0, bool)


def reduced(graph: WeightedGraph, must_stop: Callable[[], bool] = bool) -> tuple[WeightedGraph, Merger, float]:
    """The graph that is left, the way back from it, and the reward that has been made sure of."""
    merger, gain, before = Merger.none(len(graph.rewards) + 1), 0.0, np.inf
    while len(graph.rewards) and graph.adjacency.nnz < (1 - HEADWAY) * before and not must_stop():
        before = graph.adjacency.nnz
        for rule in (_take_heavy, _drop_dominated, _fold):
            if len(graph.rewards) and (step := rule(graph)) is not None:
                graph, gained = _applied(graph, step)
                merger, gain = merger.then(step), gain + gained
    return graph, merger, gain


def _take_heavy(graph: WeightedGraph) -> Merger | None:
    """A vertex that is worth as much as all its neighbours joins the set."""
    adjacency, rewards = graph
    is_heavy = rewards >= adjacency @ rewards
    is_taken = is_heavy & (adjacency @ (is_heavy * np.arange(1, len(rewards) + 1)) <= np.arange(len(rewards)))
    return _deciding(is_taken | adjacency @ is_taken, np.where(is_taken, 1, -1))


def _drop_dominated(graph: WeightedGraph) -> Merger | None:
    """v is left out if a neighbour u is worth as much, and has no neighbour that v lacks.

    That covers simplicial vertices, whose neighbours form a clique.
    """
    (adjacency, rewards), degrees = graph, graph.degrees
    rank = np.argsort(np.lexsort((-rewards, degrees)))  # So that of two twins only one is dropped.
    few = np.flatnonzero(degrees <= MOST_DEGREE)
    edges = adjacency[few]
    u, v = few[row_of_each_entry(edges)], edges.indices
    is_candidate = (rank[u] < rank[v]) & (rewards[u] >= rewards[v])
    u, v, is_dominated = u[is_candidate], v[is_candidate], np.zeros(len(rewards), bool)
    for k in range(MOST_DEGREE + 1):  # Try the k-th neighbour of each u. Most pairs fail at the first few.
        has_passed = degrees[u] == k
        is_dominated[v[has_passed]] = True
        u, v = u[~is_dominated[v]], v[~is_dominated[v]]
        if not len(u):
            break
        other = adjacency.indices[adjacency.indptr[u] + k]
        is_shared = (other == v) | graph.has_edges(v, other)
        u, v = u[is_shared], v[is_shared]
    return _deciding(is_dominated, np.full(len(rewards), -1))


def _fold(graph: WeightedGraph) -> Merger | None:
    """A vertex with one neighbour, or with two that are apart and no heavier, is in the set unless they all are."""
    (adjacency, rewards), degrees, n = graph, graph.degrees, len(graph.rewards)
    centres = np.flatnonzero(((degrees == 1) | (degrees == 2)) & (rewards < adjacency @ rewards))
    a, b = adjacency.indices[adjacency.indptr[centres]], adjacency.indices[adjacency.indptr[centres + 1] - 1]
    can_fold = (a == b) | (~graph.has_edges(a, b) & (rewards[centres] >= np.maximum(rewards[a], rewards[b])))
    triples = np.stack([centres, a, b])[:, can_fold]
    priority, claim = 1 + np.random.default_rng(0).permutation(triples.shape[1]), np.zeros(n, int)
    np.maximum.at(claim, triples.ravel(), np.tile(priority, 3))
    centres, a, b = triples[:, (claim[triples] == priority).all(axis=0)]  # No two folds share a vertex.
    if not len(centres):
        return None
    parent, sign = np.arange(n + 1), np.ones(n + 1, np.int8)
    parent[centres], parent[b], sign[centres] = a, a, -1
    return Merger(np.unique(parent, return_inverse=True)[1], sign)


def _deciding(is_decided: np.ndarray, values: np.ndarray) -> Merger | None:
    if not is_decided.any():
        return None
    left = int(np.count_nonzero(~is_decided))
    source, sign = np.where(is_decided, left, np.cumsum(~is_decided) - 1), np.where(is_decided, values, 1)
    return Merger(np.append(source, left), np.append(sign, 1).astype(np.int8))


def _applied(graph: WeightedGraph, merger: Merger) -> tuple[WeightedGraph, float]:
    (source, sign), left = (each[:-1] for each in merger), merger.size - 1
    is_decided = source == left
    members = np.flatnonzero(~is_decided & (sign > 0))
    joins = sp.csr_array((np.ones(len(members), bool), (members, source[members])), (len(source), left))
    rewards = np.bincount(source, sign * graph.rewards, left + 1)[:left]
    gain = graph.rewards[is_decided == (sign > 0)].sum()  # Those that were taken, and the centres of folds.
    return WeightedGraph(sp.csr_array(joins.T @ graph.adjacency @ joins), rewards), float(gain)
