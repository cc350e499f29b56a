"""Presolve for a problem with rows: slack, fixed and equal variables, and rows that repeat or cannot break.

If the rows contradict each other, the problem is left as it is, so that the nearest answer can still be found.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints, Ranges, row_of_each_entry
from dem_jax.model.problem import Problem, constrained, is_plain
from dem_jax.model.propagation import Inequalities, propagated
from dem_jax.model.recent import remembered
from dem_jax.transforms.base import Context, Guarantee, Transform
from dem_jax.transforms.slack import without_slack
from dem_jax.transforms.substitution import Substitution, breakable

HEADWAY = 0.01
"""A pass is followed by another only if it removed this share of the variables."""
DUAL_ROUNDS = 5


def presolve_rows(problem: Problem, context: Context) -> Transform:
    """It leaves all but a plain problem as it is. Unless runners-up are wanted, it keeps only one optimum for sure."""
    if not is_plain(problem) or (first := without_slack(problem, context)) is None:
        return Transform.none(problem)
    key = ("row presolve", context.keeps_runners_up)
    found = remembered(first.problem, key, lambda: _reduced(first.problem, context), context.must_stop)
    return first if found is None else first.then(found[0].as_transform(found[1], Guarantee.EXACT))


def with_rows(problem: Problem, context: Context) -> Transform | None:
    """Changes nothing, and applies only if there are rows."""
    return Transform.none(problem) if problem.constraints else None


def _reduced(given: Problem, context: Context) -> tuple[Substitution, Problem] | None:
    whole, qubo = Substitution.fixing(given.bounds), given
    while qubo.constraints and not context.must_stop():
        before = qubo.n
        if (rows := _without_repeats(breakable(qubo.constraints))) is not qubo.constraints:
            qubo = constrained(qubo, rows)
        for rule in (lambda each: _fixed(each, context.keeps_runners_up), _equal):
            if qubo.constraints and (step := rule(qubo)) is not None:
                whole, qubo = whole.then(step), step.applied_to(qubo)
        if qubo.constraints and Inequalities.over_bits(qubo.constraints).cannot_hold(qubo.bounds):
            return None
        if qubo.n >= (1 - HEADWAY) * before:
            break
    return None if qubo is given else (whole, qubo)


def _fixed(qubo: Problem, keeps_runners_up: bool) -> Substitution | None:
    bounds = _with_what_follows(qubo, by_dominance=not keeps_runners_up)
    return None if bounds.ranges.all() else Substitution.fixing(bounds)


def _with_what_follows(qubo: Problem, by_dominance: bool) -> Bounds:
    """Its bounds, with the variables fixed that the rows force.

    By dominance, a variable also gets the value that neither the objective nor any row can be the worse for.
    """
    assert qubo.constraints is not None
    bounds, left, _ = propagated(Inequalities.over_bits(qubo.constraints), qubo.bounds)
    for _ in range(DUAL_ROUNDS * by_dominance):
        is_free = bounds.ranges > 0
        helps, hurts = (np.bincount(left.variables, sign * left.values > 0, qubo.n) > 0 for sign in (1, -1))
        if not (is_free & ~(helps & hurts)).any():
            break
        least, most = _cost_range(qubo, bounds)
        zeros, ones = is_free & ~helps & (least >= 0), is_free & ~hurts & (most <= 0)
        if not (zeros.any() or ones.any()):
            break
        bounds = bounds.fixed(ones, 1).fixed(zeros, 0)
        left = left.given(bounds)
    return bounds


def _cost_range(qubo: Problem, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that setting each variable can add to the objective, turned to minimise."""

    def pull(pairs: sp.csr_array, of: np.ndarray) -> np.ndarray:
        return pairs @ of + of @ pairs

    pairs = qubo.sign * qubo.quadratic
    known = qubo.sign * qubo.linear + pull(pairs, bounds.lower)
    return known + pull(pairs.minimum(0), bounds.ranges), known + pull(pairs.maximum(0), bounds.ranges)


def _equal(qubo: Problem) -> Substitution | None:
    """From rows of two variables that hold only if those are equal, or only if they differ."""
    assert qubo.constraints is not None
    n, rows = qubo.n, qubo.constraints
    short = np.flatnonzero((np.diff(rows.matrix.indptr) == 2) & (rows.rounding == 0))
    entries = rows.matrix.indptr[short] + np.arange(2)[:, None]
    (first, second), (a, b) = rows.matrix.indices[entries], rows.matrix.data[entries]
    neither, only_first, only_second, both = rows.ranges.at(short).violations(np.stack([0 * a, a, b, a + b])) == 0
    differ = ~(neither | both)
    if not (is_tied := differ | ~(only_first | only_second)).any():
        return None
    # Vertex j stands for variable j, and vertex n + j for its opposite.
    first, second = first[is_tied], (second + n * differ)[is_tied]
    ends = np.append(first, first + n), np.append(second, (second + n) % (2 * n))
    own, opposite = np.split(
        connected_components(sp.coo_array((np.ones(len(ends[0])), ends), (2 * n,) * 2), False)[1], 2
    )
    if (own == opposite).any():  # An odd cycle of differences, which no assignment keeps.
        return None
    return Substitution(np.unique(np.minimum(own, opposite), return_inverse=True)[1], (opposite < own).astype(np.int8))


def _without_repeats(rows: Constraints) -> Constraints:
    """Rows with the same coefficients, or their negatives, become one with the tightest of their limits."""
    matrix, lengths = rows.matrix, np.diff(rows.matrix.indptr)
    if len(rows) < 2 or not lengths.all():
        return rows
    signs = np.sign(matrix.data[matrix.indptr[:-1]])
    turned = sp.csr_array((matrix.data * signs[row_of_each_entry(matrix)], matrix.indices, matrix.indptr), matrix.shape)
    _, firsts, kind = np.unique(turned @ np.random.default_rng(0).random(matrix.shape[1]), True, True)
    if len(firsts) == len(rows):
        return rows
    into = firsts[kind]
    into = np.where(abs(turned - turned[into]).sum(axis=1) == 0, into, np.arange(len(rows)))
    is_turned, limits = signs != signs[into], []
    for low, high in ((rows.lower, rows.upper), (rows.floor, rows.ceiling)):
        limits += [low.copy(), high.copy()]
        np.maximum.at(limits[-2], into, np.where(is_turned, -high, low))
        np.minimum.at(limits[-1], into, np.where(is_turned, -low, high))
    if (limits[0] > limits[1]).any():
        return rows
    return rows.with_ranges(matrix, Ranges(*limits)).only(np.unique(into))
