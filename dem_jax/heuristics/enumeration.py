"""The best assignments of a tiny problem, by trying them all in exact arithmetic."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints
from dem_jax.model.exact import coarse_part
from dem_jax.model.problem import (
    Problem,
    completed,
    is_plain,
    misses_at,
    needs_a_program,
    objective_at,
    rounding_of_sums,
)

ENUMERABLE = 21
"""Up to this many spins, of which one is fixed, trying every assignment takes a few milliseconds."""
MOST_ROW_VALUES = 2**25
"""Assignments times constraints."""
MOST_OPERATIONS, BATCH_OPERATIONS = 2**24, 2**19
"""With integers, products in rows or soft rows, assignments are scored one by one, in batches."""
MOST_TIES = 1000
WORK_TO_COMPLETE = 4
"""Of a continuous variable, beside 1 for a discrete one."""


def is_enumerable(problem: Problem) -> bool:
    if not is_plain(problem):
        if needs_a_program(problem) or problem.bounds.is_too_wide.any():
            return False
        bits = float(np.log2(_value_counts(problem)).sum())
        return bits <= ENUMERABLE - 1 and 2**bits * _work_for_one(problem) <= MOST_OPERATIONS
    free = problem.n - _is_mirrored(problem)
    return free < ENUMERABLE and 2**free * len(problem.constraints or ()) <= MOST_ROW_VALUES


def _is_mirrored(problem: Problem) -> bool:
    return problem.kind == "maxcut" and not problem.constraints and problem.n > 0


def enumerated(problem: Problem, count: int) -> np.ndarray:
    """The `count` best of the assignments that violate the constraints by the least, as columns, best first."""
    if not is_plain(problem):
        return _one_by_one(problem, count)
    left, right = _halves(problem.n, 0 if problem.kind == "qubo" else -1, _is_mirrored(problem))
    pairs = -problem.quadratic if problem.kind == "maxcut" else problem.quadratic
    terms = problem.sign * np.vstack([pairs.toarray(), problem.linear])
    places = _least_violating(problem.constraints, left, right) if problem.constraints else None
    return _lowest(terms, left, right, places, count)


def _value_counts(problem: Problem) -> np.ndarray:
    return problem.bounds.ranges.astype(np.int64) + 1 if problem.kind == "integer" else np.full(problem.n, 2)


def _work_for_one(problem: Problem) -> int:
    rows = problem.constraints
    return (
        1
        + problem.n
        + WORK_TO_COMPLETE * len(problem._continuous.labels)
        + (len(rows) + len(rows.products) if rows else 0)
    )


def _one_by_one(problem: Problem, count: int) -> np.ndarray:
    counts = _value_counts(problem)[:, None]
    lower, step = problem.bounds.lower[:, None], 1 if problem.kind in ("qubo", "integer") else 2

    def numbered(numbers: np.ndarray) -> np.ndarray:
        return lower + step * (numbers // (np.cumprod(counts, axis=0) // counts) % counts)

    return _best_numbered(problem, numbered, int(counts.prod()), count)


def best_among(problem: Problem, assignments: np.ndarray, count: int) -> np.ndarray:
    """As `enumerated`, for these columns alone."""
    return _best_numbered(problem, lambda numbers: 1.0 * assignments[:, numbers], assignments.shape[1], count)


def _best_numbered(
    problem: Problem, numbered: Callable[[np.ndarray], np.ndarray], total: int, count: int
) -> np.ndarray:
    """Those that float64 cannot tell from the last of them are scored again, without rounding."""
    rows, pairs = problem.constraints, problem.quadratic
    values, violations = np.zeros((2, total))
    for batch in np.array_split(np.arange(total), 1 + total * _work_for_one(problem) // BATCH_OPERATIONS):
        point = completed(problem, numbered(batch))
        x = point.values
        products = np.sum(x * (pairs @ x), axis=0)
        values[batch] = problem.sign * (-products / 2 if problem.kind == "maxcut" else products + problem.linear @ x)
        if rows:
            misses = misses_at(problem, point).T
            values[batch] += rows.all_prices.of(misses).sum(axis=1)
            violations[batch] = misses @ ~rows.all_prices.is_soft
    places = np.flatnonzero(violations <= violations.min() * (1 + 1e-12))
    places = places[np.argsort(values[places], kind="stable")][: count + MOST_TIES]
    is_near = values[places] <= values[places[:count]].max() + rounding_of_sums(problem)
    found = numbered(places[is_near]).astype(np.int64)
    if np.ptp(values[places[: found.shape[1]]]):
        objectives = [problem.sign * objective_at(problem, x) for x in completed(problem, found).values.T]
        found = found[:, np.argsort(objectives, kind="stable")]
    return found[:, :count]


def lowest_spins(upper: sp.csr_array, count: int) -> np.ndarray:
    """The `count` columns s of least s'Us whose last spin is +1, best first."""
    n = upper.shape[0]
    return _lowest(np.vstack([upper.toarray(), np.zeros(n)]), *_halves(n, -1, True), None, count).astype(np.int8)


def _halves(n: int, low: int, last_is_one: bool) -> tuple[np.ndarray, np.ndarray]:
    """Every assignment is a row of the first table plus a row of the second."""

    def table(size: int, rows: int) -> np.ndarray:
        return np.where((np.arange(rows)[:, None] >> np.arange(size)) & 1, float(low), 1.0)

    half = n // 2
    left, right = np.zeros((2**half, n)), np.zeros((2 ** (n - half - last_is_one), n))
    left[:, :half], right[:, half:] = table(half, len(left)), table(n - half, len(right))
    return left[::-1], right[::-1]


def _least_violating(rows: Constraints, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    violations, delicate = np.zeros((len(left), len(right))), rows.only(rows.delicate)
    plain = rows.only(np.setdiff1d(np.arange(len(rows)), rows.delicate))
    for k, (first, second) in enumerate(zip(plain.matrix @ left.T, plain.matrix @ right.T, strict=True)):
        violations += plain.ranges.at(k).violations(first[:, None] + second)
    for k, first in enumerate(left if delicate else ()):
        violations[k] += delicate.violations((first + right).T).sum(axis=0)
    return np.flatnonzero(violations <= violations.min() * (1 + 1e-12))


def _lowest(
    terms: np.ndarray, left: np.ndarray, right: np.ndarray, places: np.ndarray | None, count: int
) -> np.ndarray:
    """`terms` is the upper triangle, with the linear terms below it. `places` are the candidates, or None for all.

    A level of the coefficients is added only while the levels above it leave the choice open.
    """
    totals: np.ndarray | float = 0.0
    while True:
        level = coarse_part(terms, np.abs(terms).sum())
        terms = terms - level
        pairs, linear = level[:-1], level[-1]
        own = [side @ linear + np.sum(side @ pairs * side, axis=1) for side in (left, right)]
        table = left @ pairs @ right.T
        table += own[0][:, None]
        table += own[1]
        values = table.ravel() if places is None else totals + table.ravel()[places]
        last = values.min() if count == 1 else np.partition(values, min(count, len(values)) - 1)[:count].max()
        unsettled = 2 * np.abs(terms).sum()
        near = np.flatnonzero(values <= last + unsettled)
        places, totals = near if places is None else places[near], values[near] - last
        if not unsettled or (len(places) <= count and (np.diff(np.sort(totals)) > unsettled).all()):
            first, second = np.divmod(places[np.argsort(totals, kind="stable")[:count]], len(right))
            return (left[first] + right[second]).T.astype(np.int64)
