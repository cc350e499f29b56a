"""Recognise a problem that asks for the heaviest independent set of a graph, whether by penalties or by rows.

Cliques, vertex covers and set packings are such problems too. Unlike the rest of the recovery this is no guess: some
optimum of the problem is an independent set of the graph.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.problem import Problem, from_terms, objective_at
from dem_jax.model.recent import remembered
from dem_jax.transforms.base import Context, Guarantee, Transform
from dem_jax.transforms.independent_sets import WeightedGraph, reduced
from dem_jax.transforms.integer_form import LAST_DIGITS
from dem_jax.transforms.recovery import hidden_constraints
from dem_jax.transforms.reductions import Merger

LEAST_DEGREE = 3
"""With no more conflicts than this at most vertices, presolve removes much of the graph, and the plain search wins."""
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


def independent_set(problem: Problem, context: Context) -> Transform | None:
    """The reduced graph as a QUBO to maximise. `adjacency_of` gives its edges."""
    found = conflict_graph(problem)
    if found is None or (not problem.constraints and _is_better_searched_otherwise(problem, found, context)):
        return None
    graph, merger, gain = WeightedGraph(found.adjacency, found.rewards), Merger.none(len(found.rewards) + 1), 0.0
    if not context.keeps_runners_up:
        graph, merger, gain = reduced(graph, context.must_stop)
    n, members = len(graph.rewards), np.flatnonzero((merger.sign > 0) & (merger.source < len(graph.rewards)))

    def lift(chosen: np.ndarray) -> np.ndarray:
        spins = np.vstack([np.where(chosen > 0, 1, -1), np.ones((1, chosen.shape[1]), int)])
        return problem.from_bits(found.lift(merger.lifted(spins)[:-1] > 0))

    def restrict(assignments: np.ndarray) -> np.ndarray:
        chosen = np.zeros((n, assignments.shape[1]), np.int8)
        chosen[merger.source[members]] = found.restrict(assignments > 0)[members]
        return chosen

    of_empty_set = problem.sign * objective_at(problem, problem.from_bits(np.full(problem.n, found.idle)))
    penalties = sp.triu(graph.adjacency, 1, format="csr") * (-2 * graph.rewards.max(initial=0))
    smaller = from_terms("qubo", "max", graph.rewards, penalties, gain - of_empty_set, range(n))
    remembered(smaller, "adjacency", lambda: graph.adjacency)
    guarantee = (
        Guarantee.EXACT if not (problem.constraints and problem.constraints.rounding.any()) else Guarantee.NEARLY_EXACT
    )
    note = f"Searched it as an independent set among {found.adjacency.nnz // 2:,} conflicts."
    return Transform(smaller, lift, restrict, guarantee, note)


def adjacency_of(qubo: Problem) -> sp.csr_array:
    return remembered(qubo, "adjacency", lambda: sp.csr_array(qubo.quadratic + qubo.quadratic.T, dtype=bool))


def _is_better_searched_otherwise(problem: Problem, graph: ConflictGraph, context: Context) -> bool:
    if np.median(np.diff(graph.adjacency.indptr)) <= LEAST_DEGREE:
        return True
    # Unequal rewards may be the costs of an assignment plus its penalties. Exchanges within its rows do better there.
    hidden = hidden_constraints(problem, context) if np.ptp(graph.rewards) else None
    rows = None if hidden is None else hidden.problem.constraints
    return bool(rows and (rows.lower == rows.upper).any())


def conflict_graph(problem: Problem) -> ConflictGraph | None:
    """None if the problem is not of this kind, or has no conflict that matters."""
    couplings = problem.quadratic.data
    has_rewards = couplings.min(initial=0) < 0 if problem.sign > 0 else couplings.max(initial=0) > 0
    if problem.kind == "maxcut" or bool(problem.constraints) == bool(len(couplings)) or has_rewards:
        return None
    qubo = problem.to_qubo()
    graphs = ((_from_rows if qubo.constraints else _from_penalties)(qubo, idle) for idle in (0, 1))
    return next((graph for graph in graphs if graph is not None and graph.adjacency.nnz), None)


def _from_penalties(qubo: Problem, idle: int) -> ConflictGraph | None:
    """Every penalty must be at least the lighter of its two rewards. Then dropping that vertex never loses."""
    penalties, costs = qubo.quadratic if qubo.sign > 0 else -qubo.quadratic, qubo.sign * qubo.linear
    rewards = costs + penalties.sum(axis=0) + penalties.sum(axis=1) if idle else -costs
    if penalties.data.min() < (1 - LAST_DIGITS) * rewards.min():  # As below, but far sooner on a dense matrix.
        return None
    lighter = np.minimum(rewards[row_of_each_entry(penalties)], rewards[penalties.indices])
    if (penalties.data < (1 - LAST_DIGITS) * lighter).any():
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
