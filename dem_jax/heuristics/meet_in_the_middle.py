"""The best assignment of a few dozen bits under tight equalities, by the method of Horowitz and Sahni.

Such equalities leave a local search no path, and the LP no bound. But each half of the variables has few enough
assignments to list, and sorting both lists pairs those whose sums meet every equality.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem

MOST_BITS = 46
MOST_PAIRS = 2**24
"""Each is scored. With couplings that takes about four times as long, and counts so."""
BATCH = 2**16
SECONDS_A_HALF, SECONDS_A_PAIR = 1.5e-7, 4e-8


def _equalities(rows: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """Those that hold exactly, in whole numbers."""
    exact = np.flatnonzero((rows.floor == rows.ceiling) & (rows.rounding == 0))
    return (2 * rows.matrix[exact].toarray()).astype(np.int64), (2 * rows.floor[exact]).astype(np.int64)


def likely_seconds(qubo: Problem) -> float:
    """Infinite where it does not apply. The equalities' sums are taken to be independent and normal."""
    if not qubo.constraints or qubo.n > MOST_BITS:
        return math.inf
    matrix, _ = _equalities(qubo.constraints)
    deviations = np.linalg.norm(matrix, axis=1) / 2 / np.maximum(np.gcd.reduce(matrix, axis=1), 1)
    pairs = 2.0 ** (qubo.n - np.log2(np.maximum(math.sqrt(2 * math.pi) * deviations, 1)).sum()) * _cost_of_a_pair(qubo)
    return SECONDS_A_HALF * 2 ** (qubo.n / 2) + SECONDS_A_PAIR * pairs if pairs <= MOST_PAIRS else math.inf


def _cost_of_a_pair(qubo: Problem) -> int:
    return 4 if qubo.quadratic.nnz else 1


def best_feasible(qubo: Problem, must_stop: Callable[[], bool] = bool) -> tuple[np.ndarray | None, bool]:
    """The best that was seen, if any, and whether all were. The objective must be one that float64 adds exactly."""
    rows, half = qubo.constraints, qubo.n // 2
    assert rows is not None
    linear, pairs = qubo.sign * qubo.linear, qubo.sign * qubo.quadratic.toarray()
    own = [_subset_sums(linear[part], pairs[part, part]) for part in (slice(half), slice(half, None))]
    best, least = None, math.inf
    for batch in _pairs_that_meet(rows, half, 4 * MOST_PAIRS // _cost_of_a_pair(qubo)):
        if batch is None or must_stop():
            return best, False
        left, right = batch
        values = own[0][left] + own[1][right]
        if qubo.quadratic.nnz:
            values += np.einsum("ij,ij->i", _bits(left, half) @ pairs[:half, half:], _bits(right, qubo.n - half))
        better = np.flatnonzero(values < least)
        x = np.hstack([_bits(left[better], half), _bits(right[better], qubo.n - half)])
        if len(feasible := np.flatnonzero(~rows.violations(x.T).any(axis=0))):
            k = feasible[values[better[feasible]].argmin()]
            best, least = x[k], values[better[k]]
    return best, True


def _bits(numbers: np.ndarray, count: int) -> np.ndarray:
    return np.unpackbits(numbers.astype("<u4").view(np.uint8).reshape(-1, 4), 1, count, "little")


def _subset_sums(terms: np.ndarray, pairs: np.ndarray | None = None) -> np.ndarray:
    """Entry k is the sum over the bits of k, with the upper triangle of `pairs` over their pairs."""
    sums = np.zeros(2 ** len(terms), terms.dtype)
    for j, term in enumerate(terms):
        coupled = 0 if pairs is None or not pairs[:j, j].any() else _subset_sums(pairs[:j, j])
        sums[2**j : 2 ** (j + 1)] = sums[: 2**j] + (term + coupled)
    return sums


def _pairs_that_meet(rows: Constraints, half: int, most: int) -> Iterator[tuple[np.ndarray, np.ndarray] | None]:
    """The numbers of a left and a right half, in batches; or None if there are too many. A few may meet by chance."""
    matrix, sums = _equalities(rows)
    mixture = np.random.default_rng(0).integers(2**64, size=len(sums), dtype=np.uint64)
    marks, shift = mixture @ np.column_stack([matrix, sums]).astype(np.uint64), np.uint64(matrix.shape[1] - half)
    # One sort does the work of an argsort, since the low bits hold each half's number.
    left, right = (
        np.sort(keys >> shift << shift | np.arange(len(keys), dtype=np.uint64))
        for keys in (marks[-1:] - _subset_sums(marks[:half]), _subset_sums(marks[half:-1]))
    )
    number = (np.uint64(1) << shift) - np.uint64(1)
    firsts = np.searchsorted(right, left & ~number)
    counts = np.searchsorted(right, left | number, "right") - firsts
    if (total := counts.sum()) > most:
        yield None
        return
    met = np.flatnonzero(counts)
    for part in np.split(met, np.searchsorted(np.cumsum(counts[met]), np.arange(BATCH, total, BATCH))):
        starts = np.cumsum(counts[part]) - counts[part]
        places = np.repeat(firsts[part] - starts, counts[part]) + np.arange(counts[part].sum())
        yield np.repeat(left[part] & number, counts[part]), right[places] & number
