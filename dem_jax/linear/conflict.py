"""Narrow rows that cannot hold together down to a few that still cannot, by the deletion filter of Chinneck."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.enumeration import enumerated, is_enumerable
from dem_jax.linear import highs
from dem_jax.linear.building import is_linearisable, program_of
from dem_jax.linear.program import Program
from dem_jax.linear.trust import is_trusted, without_far_limits
from dem_jax.model.problem import (
    Continuous,
    Problem,
    column_bounds,
    constrained,
    implied_bounds,
    is_factor,
    on_integers,
    rows_of,
)
from dem_jax.transforms.discrete import towards_discrete, without_spins
from dem_jax.transforms.general import from_zero

MOST_TRIALS, MOST_ENTRIES = 400, 2e7
"""How many subsets are tried, and their total size. After that the conflict stays larger than it need be."""
CHECKS, PIVOTS = 300, 20_000
"""For each subset."""
QUICK_TO_ENUMERATE = 14
"""In bits."""


def conflict(stated: Problem, must_stop: Callable[[], bool], trusts_highs: bool = True) -> np.ndarray:
    """The numbers of some hard rows that cannot hold within the stated bounds. All of them together must not."""
    problem = without_spins(stated).problem
    kept = np.flatnonzero(~rows_of(problem).all_prices.is_soft)
    whole = _bare(problem, kept)
    by_propagation = _is_contradictory(whole)
    if not by_propagation and not is_enumerable(whole) and (support := _farkas_rows(whole, must_stop)) is not None:
        kept = kept[support]
    tests = [_is_contradictory] * by_propagation + [lambda some: _is_infeasible(some, must_stop, trusts_highs)]
    return _narrowed(problem, kept, tests, must_stop)


def _narrowed(
    problem: Problem, kept: np.ndarray, tests: Sequence[Callable[[Problem], bool]], must_stop: Callable[[], bool]
) -> np.ndarray:
    """A row is dropped only once a test proves the rest infeasible without it. The cheapest test comes first.

    Runs of rows are dropped before single ones, so the trials grow with the size of the conflict, and only as a
    logarithm with that of the problem.
    """
    trials, entries = 0, 0
    for is_infeasible in tests:
        run = len(kept)
        while run > 1:
            run, place = (run + 1) // 2, 0
            while place < len(kept) > 1:
                if must_stop() or trials > MOST_TRIALS or entries > MOST_ENTRIES:
                    return kept
                some = _bare(problem, others := np.delete(kept, slice(place, place + run)))
                trials, entries = trials + 1, entries + rows_of(some).over_terms.matrix.nnz
                kept, place = (others, place) if len(others) and is_infeasible(some) else (kept, place + run)
    return kept


def _bare(problem: Problem, numbers: np.ndarray) -> Problem:
    """These rows over the variables that they hold, with no objective."""
    rows, width = rows_of(problem).only(numbers), len(problem.linear)
    used = np.unique(np.concatenate([rows.matrix.indices, rows.products.first, rows.products.second]))
    discrete, others = (column_bounds(problem).at(used[each]) for each in (used < problem.n, used >= problem.n))
    continuous = Continuous(tuple(range(len(others.lower))), others)
    nothing = np.zeros(len(used)), sp.csr_array((len(used),) * 2), 0.0
    bare = on_integers("min", *nothing, range(len(discrete.lower)), discrete, continuous)
    return constrained(bare, rows.mapped(sp.eye_array(width, format="csr")[:, used], np.zeros(width)))


def _is_contradictory(bare: Problem) -> bool:
    return implied_bounds(bare)[1]


def _program(problem: Problem) -> Program | None:
    return program_of(from_zero(problem, problem.bounds).problem) if is_linearisable(problem) else None


def _farkas_rows(bare: Problem, must_stop: Callable[[], bool]) -> np.ndarray | None:
    """Those that a certificate of the LP's infeasibility adds up, if there is one."""
    if (program := _program(bare)) is None or not len(program.costs):
        return None
    ray = highs.relax(program, highs.Limits(must_stop, pivots=PIVOTS), {}).duals
    if ray is None or not program.is_refuted_by(ray):
        return None
    support = np.flatnonzero(ray[: len(rows_of(bare))])
    return support if len(support) else None


def _is_infeasible(bare: Problem, must_stop: Callable[[], bool], trusts_highs: bool) -> bool:
    """False if that is not known."""
    if _is_contradictory(bare):
        return True
    if bare._continuous.labels and is_factor(bare)[bare._completion.dependence.coupled].any():
        return False  # A row that defined a factor is gone.
    is_quick = is_enumerable(bare) and np.log2(bare.bounds.ranges + 1).sum() <= QUICK_TO_ENUMERATE
    program = None if is_quick else _program(towards_discrete(bare).problem)
    if program is not None and program.has_crossed_limits:
        return True
    program = program and without_far_limits(program)
    if program is not None and len(program.costs) and trusts_highs and is_trusted(program):
        return highs.branch_and_bound(program, highs.Limits(must_stop, checks=CHECKS), {}).is_infeasible
    if is_enumerable(bare):
        return bool(bare.violations(enumerated(bare, 1)[:, 0]))
    return _farkas_rows(bare, must_stop) is not None
