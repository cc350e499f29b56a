"""A direction in which the objective improves without end. With one feasible answer, it shows the model unbounded."""

import numpy as np

from dem_jax.linear import highs
from dem_jax.linear.program import Program
from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem, rows_of

ROUNDING = 2.0**-46
"""A row may move against its limit by this share of its terms. Their sum cannot be told from 0 then."""
LEAST_GAIN = 1e-9
"""As a share of the terms of the costs."""


def has_falling_square(problem: Problem) -> bool:
    """Whether some integer gains by its square, and can move without end in a direction that no row minds."""
    if problem.kind != "integer" or not np.isinf(problem.bounds).any():
        return False
    rows, n = rows_of(problem), problem.n
    entries, is_falling = rows.matrix.tocoo(), problem.sign * problem.quadratic.diagonal()[:n] < 0
    is_falling &= np.bincount(np.append(rows.products.first, rows.products.second), minlength=n)[:n] == 0
    for direction, ends in zip((-1, 1), problem.bounds, strict=True):
        limits = np.where(direction * entries.data > 0, rows.upper[entries.row], rows.lower[entries.row])
        is_held = np.bincount(entries.col, np.isfinite(limits), n)[:n] > 0
        if (is_falling & np.isinf(ends) & ~is_held).any():
            return True
    return False


def has_ray(program: Program, limits: highs.Limits) -> bool:
    """HiGHS only suggests it. Some multiple of a rational ray is whole, so whole variables need no more."""
    box = Bounds(-1.0 * np.isinf(program.bounds.lower), 1.0 * np.isinf(program.bounds.upper))
    lower, upper = (np.where(np.isinf(each), each, 0) for each in (program.lower, program.upper))
    cone, found = program._replace(lower=lower, upper=upper, bounds=box), list[tuple[np.ndarray, np.ndarray]]()
    if not highs.relax(cone, limits, {"relaxed": found.append}).is_optimal or not found:
        return False
    ray = np.clip(found[-1][0], *box)
    ray[np.abs(ray) < ROUNDING] = 0
    moves, rounding = program.matrix @ ray, ROUNDING * (abs(program.matrix) @ np.abs(ray))
    keeps_the_rows = ((lower - rounding <= moves) & (moves <= upper + rounding)).all()
    return bool(keeps_the_rows and program.costs @ ray < -LEAST_GAIN * (np.abs(program.costs) @ np.abs(ray)))
