"""Narrow rows that cannot hold together down to a few that still cannot, by the deletion filter of Chinneck."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.enumeration import enumerated, is_enumerable
from dem_jax.linear import highs, integers
from dem_jax.linear.program import Program, is_well_scaled
from dem_jax.model.bounds import Bounds, propagated
from dem_jax.model.constraints import Constraints
from dem_jax.model.inequalities import is_refuted
from dem_jax.model.problem import Problem, constrained, from_terms, on_integers

MOST_TRIALS, MOST_ENTRIES = 400, 2e7
"""How many subsets are tried, and their total size. After that the conflict stays larger than it need be."""
CHECKS, PIVOTS = 300, 20_000
"""For each subset."""
QUICK_TO_ENUMERATE = 14


def conflict(rows: Constraints, must_stop: Callable[[], bool]) -> np.ndarray:
    """The numbers of some rows over bits. Together all the rows must be infeasible."""
    kept, by_propagation = np.arange(len(rows)), is_refuted(rows)
    if not by_propagation and (support := _farkas_rows(_bare(rows), must_stop)) is not None:
        kept = support
    return _narrowed(
        rows, kept, [is_refuted] * by_propagation + [lambda some: _is_infeasible(some, must_stop)], must_stop
    )


def general_conflict(problem: Problem, must_stop: Callable[[], bool]) -> np.ndarray:
    """As `conflict`, for the hard rows of a problem on integers from 0."""
    rows, bounds = problem.constraints, problem.bounds
    assert rows is not None

    def contradict(some: Constraints) -> bool:
        return propagated(bounds, some.terms, Bounds(some.floor, some.ceiling))[1]

    def have_no_answer(some: Constraints) -> bool:
        if contradict(some):
            return True
        used = np.setdiff1d(np.append(some.terms.first, some.terms.second), problem.n)
        onto = sp.eye_array(problem.n, format="csr")[:, used]
        bare = on_integers(
            "min", np.zeros(len(used)), sp.csr_array((len(used),) * 2), 0, range(len(used)), bounds.at(used)
        )
        bare = constrained(bare, some.mapped(onto, np.zeros(problem.n)))
        if is_enumerable(bare):
            return bool(bare.violations(enumerated(bare, 1)[:, 0]))
        program, limits = integers.program_of(bare), highs.Limits(must_stop, checks=CHECKS)
        return integers.is_reliable(program) and highs.branch_and_bound(program, limits, {}).is_infeasible

    hard = np.flatnonzero(~rows.all_prices.is_soft)
    return _narrowed(rows, hard, [contradict] * contradict(rows.hard) + [have_no_answer], must_stop)


def _narrowed(
    rows: Constraints, kept: np.ndarray, tests: Sequence[Callable[[Constraints], bool]], must_stop: Callable[[], bool]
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
                some = rows.only(others := np.delete(kept, slice(place, place + run)))
                trials, entries = trials + 1, entries + some.matrix.nnz + len(some.products)
                kept, place = (others, place) if len(others) and is_infeasible(some) else (kept, place + run)
    return kept


def _bare(rows: Constraints) -> Problem:
    """The rows over the variables that they hold, with no objective."""
    used = np.unique(rows.matrix.indices)
    nothing = from_terms("qubo", "min", np.zeros(len(used)), sp.csr_array((len(used),) * 2), 0, range(len(used)))
    return constrained(nothing, rows.with_ranges(rows.matrix[:, used], rows.ranges))


def _farkas_rows(bare: Problem, must_stop: Callable[[], bool]) -> np.ndarray | None:
    """Those that a certificate of the LP's infeasibility adds up, if there is one."""
    if is_enumerable(bare):
        return None
    program = Program.of(bare)
    ray = highs.relax(program, highs.Limits(must_stop, pivots=PIVOTS), {}).duals
    return np.flatnonzero(ray) if ray is not None and program.is_refuted_by(ray) else None


def _is_infeasible(rows: Constraints, must_stop: Callable[[], bool]) -> bool:
    """False if that is not known."""
    if is_refuted(rows):
        return True
    bare, may_branch = _bare(rows), is_well_scaled(rows.matrix)
    if is_enumerable(bare) and (bare.n <= QUICK_TO_ENUMERATE or not may_branch):
        return bool(bare.violations(enumerated(bare, 1)[:, 0]))
    if may_branch:
        return highs.branch_and_bound(Program.of(bare), highs.Limits(must_stop, checks=CHECKS), {}).is_infeasible
    return _farkas_rows(bare, must_stop) is not None
