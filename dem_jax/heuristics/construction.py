"""A first answer to a QUBO with rows, by the greedy rule and propagation.

Variables are set in order of their cost for each unit that they give to the rows that are not yet met. A round sets
all those that no better one competes with, so that few rounds do what a priority queue would, and each is a few
passes of NumPy over the entries that are left.
"""

from collections.abc import Callable

import numpy as np

from dem_jax.model.problem import Problem, gradient_at, objective_at
from dem_jax.model.propagation import Inequalities, propagated

PLAIN_ROUNDS = 64
"""Ties go by the user's order, which is often telling. That can take a round for each, so later they go by lot."""
MOST_ROUNDS, DESCENT_ROUNDS = 200, 30
PROPAGATION_EFFORT = 0.1
"""It follows every round, so each gets less than the usual."""


def constructed(qubo: Problem, rng: np.random.Generator, must_stop: Callable[[], bool] = bool) -> np.ndarray:
    """Bits that need not be feasible: no choice is ever taken back."""
    assert qubo.constraints is not None
    everything = Inequalities.over_bits(qubo.constraints)
    bounds, left, _ = propagated(everything, qubo.bounds, effort=PROPAGATION_EFFORT)
    for done in range(MOST_ROUNDS):
        ties = np.arange(qubo.n) if done < PLAIN_ROUNDS else rng.permutation(qubo.n)
        is_chosen = _cheapest(left, left.surplus(bounds), _fields(qubo, bounds.lower), ties)
        bounds = bounds.fixed(is_chosen, 1)
        if not is_chosen.any() or must_stop():
            break
        bounds, left, _ = propagated(left, bounds, effort=PROPAGATION_EFFORT)
    return _descended(qubo, everything, bounds.lower.astype(np.int8), must_stop)


def _fields(qubo: Problem, x: np.ndarray) -> np.ndarray:
    """What setting each variable adds to the objective, turned to minimise."""
    return qubo.sign * gradient_at(qubo, x.astype(float))


def _cheapest(left: Inequalities, surplus: np.ndarray, costs: np.ndarray, ties: np.ndarray) -> np.ndarray:
    """Which variables to set together."""
    helping = left.only(np.flatnonzero((left.values > 0) & ((left.least > 0) & (surplus >= 0))[left.owners]))
    amounts = np.minimum(helping.values, left.least[helping.owners])
    typical = helping.sums(amounts) / np.maximum(helping.sums(amounts > 0), 1)
    gives = np.bincount(helping.variables, amounts / np.where(typical > 0, typical, 1)[helping.owners], len(costs))
    useful = np.flatnonzero(gives > 0)
    ranks = _ranks(len(costs), useful[np.lexsort((ties[useful], -gives[useful], costs[useful] / gives[useful]))])
    is_chosen = gives > 0
    is_chosen[helping.variables[_ahead(helping, ranks) >= left.least[helping.owners]]] = False
    hurting = left.only(np.flatnonzero((left.values < 0) & is_chosen[left.variables] & (surplus >= 0)[left.owners]))
    is_chosen[hurting.variables[_ahead(hurting, ranks) - hurting.values > surplus[hurting.owners]]] = False
    return is_chosen | (ranks == 0)


def _ranks(n: int, order: np.ndarray) -> np.ndarray:
    ranks = np.full(n, n)
    ranks[order] = np.arange(len(order))
    return ranks


def _ahead(entries: Inequalities, ranks: np.ndarray) -> np.ndarray:
    """For each entry, the total size of those in its inequality whose variables have a lower rank."""
    order = np.argsort(entries.owners * (len(ranks) + 1) + ranks[entries.variables])
    sizes, totals = np.abs(entries.values[order]), entries.sums(np.abs(entries.values))
    ahead = np.empty(len(order))
    ahead[order] = np.cumsum(sizes) - sizes - (np.cumsum(totals) - totals)[entries.owners[order]]
    return ahead


def _descended(qubo: Problem, sides: Inequalities, x: np.ndarray, must_stop: Callable[[], bool]) -> np.ndarray:
    """Make the flips that gain and break nothing, those first that gain the most for the room that they take."""
    for _ in range(DESCENT_ROUNDS):
        steps, room = 1 - 2.0 * x, np.maximum(sides.sums(sides.values * x[sides.variables]) - sides.least, 0)
        gains = -steps * _fields(qubo, x)
        taking = sides.only(np.flatnonzero((sides.values * steps[sides.variables] < 0) & (gains > 0)[sides.variables]))
        gains[taking.variables[np.abs(taking.values) > room[taking.owners]]] = 0
        taking, gaining = taking.only(np.flatnonzero(gains[taking.variables] > 0)), np.flatnonzero(gains > 0)
        taken = np.bincount(taking.variables, np.abs(taking.values) / room[taking.owners], qubo.n)
        order = gaining[np.argsort(taken[gaining] / gains[gaining], kind="stable")]
        gains[taking.variables[_ahead(taking, _ranks(qubo.n, order)) + np.abs(taking.values) > room[taking.owners]]] = 0
        flips = order[gains[order] > 0]
        while len(flips) and not _gains(qubo, x, flips):  # Couplings among them can outweigh what each gains alone.
            flips = flips[: len(flips) // 2]
        x[flips] ^= 1
        if not len(flips) or must_stop():
            break
    return x


def _gains(qubo: Problem, x: np.ndarray, flips: np.ndarray) -> bool:
    flipped = x.copy()
    flipped[flips] ^= 1
    return qubo.sign * (objective_at(qubo, flipped) - objective_at(qubo, x)) < 0
