"""Variables that an equality gives their value, such as z in z = xy. They follow the others, and are not searched."""

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.problem import Problem, constrained
from dem_jax.model.products import Expanded
from dem_jax.transforms.base import Transform
from dem_jax.transforms.rewrites.edits import mapped, weighted_sum, with_costs

NONE = -1
MOST_PRODUCTS = 5_000_000
"""That may come to stand in rows where their followers stood."""


def followers(problem: Problem) -> np.ndarray:
    """For each row, the variable that follows from it, or `NONE`. None of them depends on itself.

    It is in no product of its row, and can make up for all the others that are not.
    """
    rows, n = problem.constraints, problem.n
    assert rows is not None
    matrix, products, owners = rows.matrix, rows.products, row_of_each_entry(rows.matrix)
    factors = np.append(products.rows * n + products.first, products.rows * n + products.second)
    reach = np.abs(matrix.data) * problem.bounds.ranges[matrix.indices] * ~np.isin(owners * n + matrix.indices, factors)
    is_equality = (rows.lower == rows.upper) & ~rows.all_prices.is_soft
    could = np.flatnonzero(is_equality[owners] & (reach > 0) & (2 * reach >= np.bincount(owners, reach)[owners]))
    found, is_taken, is_read = np.full(len(rows), NONE), np.zeros(n, bool), np.zeros(n, bool)
    for k, j in zip(owners[could].tolist(), matrix.indices[could].tolist(), strict=True):
        if found[k] == NONE and not is_taken[j]:
            own, members = products.in_row(k), matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]
            members = np.concatenate([members, own.first, own.second])
            if not (is_read[j] and is_taken[members].any()):  # Only then could it close a cycle.
                found[k], is_taken[j], is_read[members] = j, True, True
    return found


def without_followers(problem: Problem) -> Transform:
    """Those that stand for products, and are in none themselves, give way to what they stand for.

    The row of each then holds that within the follower's bounds.
    """
    rows = problem.constraints
    if not (rows and rows.products):
        return Transform.none(problem)
    defining, leaving, signs = _replaceable(problem, rows)
    times = sp.csr_array(rows.matrix[:, leaving] @ sp.diags_array(signs))
    meant = rows.only(defining)
    if not len(leaving) or np.sum((times != 0) @ np.bincount(meant.products.rows)) > MOST_PRODUCTS:
        return Transform.none(problem)

    # Every row and the objective lose the multiple of each definition that clears its follower.
    costs = -problem.sign * problem.linear[leaving] * signs
    pairs = weighted_sum(meant.products, costs, problem.n)
    priced = with_costs(problem, costs @ meant.matrix, pairs, -float(costs @ meant.lower))
    times = sp.diags_array(1.0 * ~np.isin(np.arange(len(rows)), defining)) @ times
    terms = Expanded(rows.products, rows.matrix, np.zeros(len(rows)))
    cleared = rows.with_terms(terms.less(times, Expanded(meant.products, meant.matrix, -meant.lower)))
    bounds = problem.bounds.at(leaving)
    lower, upper, floor, ceiling = cleared.ranges
    lower[defining] = floor[defining] = meant.lower - np.maximum(signs * bounds.lower, signs * bounds.upper)
    upper[defining] = ceiling[defining] = meant.lower - np.minimum(signs * bounds.lower, signs * bounds.upper)

    kept = np.setdiff1d(np.arange(problem.n), leaving)
    onto = sp.eye_array(problem.n, format="csr")[:, kept]

    def lift(y: np.ndarray) -> np.ndarray:
        x = (onto @ y).astype(np.int64)
        x[leaving] = bounds.clipped(signs[:, None] * (meant.lower[:, None] - meant.values(x)))
        return x

    smaller = mapped(constrained(priced, cleared), onto, np.zeros(problem.n), problem.bounds.at(kept))
    return Transform(smaller, lift, lambda x: x[kept])


def _replaceable(problem: Problem, rows: Constraints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of whole numbers, their followers, and the coefficients of those, which are ±1. No row has another's."""
    found, pairs = followers(problem), problem.quadratic.tocoo()
    in_products = np.concatenate([rows.products.first, rows.products.second, pairs.row, pairs.col])
    is_wanted = (found != NONE) & ~np.isin(found, in_products) & (rows.floor == rows.ceiling)
    defining = np.flatnonzero(is_wanted & (np.bincount(rows.products.rows, minlength=len(rows)) > 0))
    among = rows.matrix[defining][:, found[defining]]
    is_alone = (np.abs(among.diagonal()) == 1) & (np.diff(among.indptr) == 1)
    return defining[is_alone], found[defining[is_alone]], among.diagonal()[is_alone]
