"""Recognise a problem that asks for the heaviest independent set of a graph, whether by penalties or by rows.

Cliques, vertex covers and set packings are such problems too. Unlike the rest of the recovery this is no guess: some
optimum of the problem is an independent set of the graph.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.core.constraints import Constraints, row_of_each_entry
from dem_jax.core.problem import Problem

MOST_PAIRS_FOR_EACH_ENTRY = 200
"""A row of k variables becomes k² pairs. Much longer rows are better searched as rows."""


class ConflictGraph(NamedTuple):
    """Choosing vertex k gains `rewards[k]`, and gives variable `kept[k]` of the QUBO the value that is not `idle`."""

    adjacency: sp.csr_array
    rewards: np.ndarray
    kept: np.ndarray
    idle: int
    variables: int

    def lift(self, chosen: np.ndarray) -> np.ndarray:
        """From columns of chosen vertices to those of the QUBO's bits."""
        bits = np.full((self.variables, chosen.shape[1]), self.idle)
        bits[self.kept] = chosen != self.idle
        return bits

    def restrict(self, bits: np.ndarray) -> np.ndarray:
        return (bits[self.kept] != self.idle).astype(int)


def conflict_graph(problem: Problem) -> ConflictGraph | None:
    """None if the problem is not of this kind, or has no conflict that matters."""
    couplings = problem.sign * problem.quadratic.data
    if problem.kind == "maxcut" or bool(problem.constraints) == bool(len(couplings)) or (couplings < 0).any():
        return None
    qubo = problem.to_qubo()
    graphs = ((_from_rows if qubo.constraints else _from_penalties)(qubo, idle) for idle in (0, 1))
    return next((graph for graph in graphs if graph is not None and graph.adjacency.nnz), None)


def _from_penalties(qubo: Problem, idle: int) -> ConflictGraph | None:
    """Every penalty must be at least the lighter of its two rewards. Then dropping that vertex never loses."""
    penalties, costs = qubo.sign * qubo.quadratic, qubo.sign * qubo.linear
    rewards = costs + penalties.sum(axis=0) + penalties.sum(axis=1) if idle else -costs
    lighter = np.minimum(rewards[row_of_each_entry(penalties)], rewards[penalties.indices])
    if (penalties.data < (1 - 1e-12) * lighter).any():
        return None
    kept = np.flatnonzero(rewards > 0)
    pattern = penalties.astype(bool)[kept][:, kept]
    return ConflictGraph(sp.csr_array(pattern + pattern.T), rewards[kept], kept, idle, qubo.n)


def _from_rows(qubo: Problem, idle: int) -> ConflictGraph | None:
    assert qubo.constraints is not None
    rewards = (qubo.sign if idle else -qubo.sign) * qubo.linear
    if not _allow_any_one_and_no_two(qubo.constraints.substituted(-1, 1) if idle else qubo.constraints):
        return None
    kept = np.flatnonzero(rewards > 0)
    pattern = qubo.constraints.matrix.astype(bool)[:, kept]
    if np.sum(np.diff(pattern.indptr).astype(float) ** 2) > MOST_PAIRS_FOR_EACH_ENTRY * pattern.nnz:
        return None
    pairs = sp.triu(pattern.T @ pattern, 1, format="csr")
    return ConflictGraph(sp.csr_array(pairs + pairs.T), rewards[kept], kept, idle, qubo.n)


def _allow_any_one_and_no_two(rows: Constraints) -> bool:
    """Whether each row holds with none of its variables set or with any one, and breaks with more."""
    matrix, of_entry = rows.matrix, row_of_each_entry(rows.matrix)
    lower, upper = rows.floor, rows.ceiling
    if (lower > 0).any() or (upper < 0).any() or (matrix.data < lower[of_entry]).any():
        return False
    sizes, (least, most) = np.abs(matrix.data), rows.reach()
    by_size = sizes[np.lexsort((sizes, of_entry))]
    firsts = matrix.indptr[:-1][is_long := np.diff(matrix.indptr) > 1]
    room = np.where(most > 0, upper, -lower)[is_long]
    has_one_sign = (least == 0) | (most == 0)
    return bool(
        has_one_sign.all()
        and (matrix.data <= upper[of_entry]).all()
        and (by_size[firsts] + by_size[firsts + 1] > room).all()
    )
