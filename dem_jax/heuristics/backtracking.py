"""Every assignment that keeps the linear rows, if those leave few.

Variables are set one at a time, in all partial assignments at once. One is dropped as soon as some
row is out of reach. The next variable comes from the row that has the fewest left, so that rows
close early. For the 64 bits of a Latin square of order four, never more than some thousands of
partial assignments are alive.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from dem_jax.model.problem import Problem, is_discrete, rows_of
from dem_jax.model.propagation import SAFETY

MOST_HELD = 1e7
"""Partial assignments, times the variables and rows of each."""
MOST_WORK = 2e8
"""The same, added up over the variables. That takes about a fifth of a second."""
MOST_VARIABLES = 1000


def feasible_assignments(problem: Problem, must_stop: Callable[[], bool] = bool) -> np.ndarray | None:
    """As columns, or None if there are too many to list. Some may break a row by a hair.

    Soft rows and rows with products are not looked at.
    """
    if not is_discrete(problem) or problem.n > MOST_VARIABLES:
        return None
    rows = rows_of(problem).hard
    rows = rows.only(np.setdiff1d(np.arange(len(rows)), rows.products.rows))
    if not len(rows) or len(rows) * problem.n > MOST_HELD:
        return None
    lower, upper = problem.bounds
    step = 2 if problem.kind in ("ising", "maxcut") else 1
    matrix = rows.matrix.toarray()
    least = np.minimum(matrix * lower, matrix * upper)
    most = np.maximum(matrix * lower, matrix * upper)
    margin = SAFETY * (np.abs(matrix) @ problem.bounds.sizes)

    order = list(_tightest_first(rows.matrix))
    is_free = np.ones(problem.n)
    partial = np.zeros((1, problem.n))
    work = 0.0
    for j in order:
        own = np.flatnonzero(matrix[:, j])
        held = len(partial) * ((upper[j] - lower[j]) // step + 1) * (problem.n + len(own))
        work += held * (1 + len(own) / 8)
        if held > MOST_HELD or work > MOST_WORK or must_stop():
            return None
        values = np.arange(lower[j], upper[j] + 1, step)
        is_free[j] = 0
        sums = (partial @ matrix[own].T)[:, None] + values[:, None] * matrix[own, j]
        can_rise = sums + most[own] @ is_free >= (rows.floor - margin)[own]
        can_fall = sums + least[own] @ is_free <= (rows.ceiling + margin)[own]
        parents, chosen = np.nonzero((can_rise & can_fall).all(axis=2))
        partial = partial[parents]
        partial[:, j] = values[chosen]
    return partial.T.astype(np.int64)


def _tightest_first(matrix: sp.csr_array) -> Iterator[int]:
    """Each variable once. Those in no row come last."""
    pattern = matrix.astype(bool).astype(np.float64)
    is_free = np.ones(matrix.shape[1])
    for _ in range(matrix.shape[1]):
        left = pattern @ is_free
        urgency = pattern.T @ (1 / np.maximum(left, 1) ** 2)
        chosen = int(np.where(is_free > 0, urgency, -1).argmax())
        is_free[chosen] = 0
        yield chosen
