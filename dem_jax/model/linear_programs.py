"""The linear program that gives coupled continuous variables their values.

It runs in this process, on SciPy's copy of HiGHS. Its solution is only a suggestion, which the rows then judge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import EPSILON

TOLERANCE = 1e-9
LEAST_SECONDS = 0.05
"""What one may take even at a deadline."""
LARGEST_COST = 2.0**10
FAR, SHRINKING = 1e14, 2.0**-40
"""A program that only a bound beyond the first keeps from being unbounded is shrunk by the second."""
OF_THE_COSTS, MAGNIFICATION = 1e-12, 2.0**10
"""If rounding may have moved the costs by the first share, the solution is refined, at the second times the scale."""
UNBOUNDED = 3
"""SciPy's status."""


class LinearProgram(NamedTuple):
    """Minimise `costs @ y`, with y within `bounds` and `matrix @ y` within `limits`."""

    costs: np.ndarray
    bounds: Bounds
    matrix: sp.csr_array
    limits: Bounds


class Rounding(NamedTuple):
    """What is known of the rows that a program's limits were worked out from.

    Attributes:
        sizes: of each row's other terms.
        tolerances: by which each may be missed.
        room_at: the limits less each row's value at some y, in exact arithmetic on the numbers as they were written.
    """

    sizes: np.ndarray
    tolerances: np.ndarray
    room_at: Callable[[np.ndarray], Bounds]


class _Solution(NamedTuple):
    values: np.ndarray | None = None
    duals: np.ndarray | float = 0.0
    is_unbounded: bool = False
    is_rough: bool = False


def best_or_nearest(
    program: LinearProgram, weights: np.ndarray, rounding: Rounding, seconds_left: Callable[[], float]
) -> np.ndarray:
    """The cheapest values within the limits, or else those that miss them by the least.

    A row of finite weight may be missed at that price. If the costs have no least value, any feasible values will do.
    """
    (costs, bounds, matrix, limits), is_soft, width = program, np.isfinite(weights), len(program.costs)

    def cheapest(each: LinearProgram) -> _Solution:
        found = _solved(_with_excess(each, np.flatnonzero(is_soft), weights[is_soft]), seconds_left)
        return found if found.values is None else found._replace(values=found.values[:width])

    def refined(y: np.ndarray) -> np.ndarray | None:
        """Solve for the correction to y, as in the iterative refinement of Gleixner, Steffy and Wolter."""
        around = Bounds(*(MAGNIFICATION * (np.array(bounds) - y)))
        room = Bounds(*(MAGNIFICATION * np.array(rounding.room_at(y))))
        correction = cheapest(LinearProgram(costs, around, matrix, room)).values
        return None if correction is None else y + correction / MAGNIFICATION

    if (best := cheapest(program)).values is not None:
        moved = EPSILON * np.sum(np.abs(best.duals) * (rounding.sizes + abs(matrix) @ np.abs(best.values)))
        is_delicate = moved > TOLERANCE + OF_THE_COSTS * (np.abs(costs) @ np.abs(best.values))
        better = refined(best.values) if is_delicate or best.is_rough else None
        return best.values if better is None else better

    elastic = _with_excess(program._replace(costs=0 * costs), np.arange(len(weights)), 1.0 * ~is_soft)
    if (nearest := _solved(elastic, seconds_left).values) is None:
        return np.clip(0.0, *bounds)
    nearest = nearest[:width]
    values, last_digits = matrix @ nearest, 4 * EPSILON * (abs(matrix) @ np.abs(nearest))
    misses = np.abs(np.clip(values, *limits) - values) * ~is_soft
    if best.is_unbounded or (misses > rounding.tolerances + last_digits).any():
        return nearest
    # It was only rounding that made the program infeasible, or else the rows hold only within their tolerances.
    if (better := refined(nearest)) is None:
        room = misses + last_digits + rounding.tolerances / 16
        better = cheapest(program._replace(limits=Bounds(limits.lower - room, limits.upper + room))).values
    return nearest if better is None else better


def _with_excess(program: LinearProgram, rows: np.ndarray, prices: np.ndarray) -> LinearProgram:
    """With two more columns for each of these rows, which move it up and down."""
    if not len(rows):
        return program
    costs, bounds, matrix, limits = program
    moves = sp.eye_array(matrix.shape[0], format="csr")[:, rows]
    added = Bounds(np.zeros(2 * len(rows)), np.full(2 * len(rows), np.inf))
    wider = sp.hstack([matrix, moves, -moves], "csr")
    return LinearProgram(np.concatenate([costs, prices, prices]), bounds.joined(added), wider, limits)


def _solved(program: LinearProgram, seconds_left: Callable[[], float]) -> _Solution:
    """Far bounds are left out at first. The simplex method would rest on one, and lose the other digits."""
    near = program._replace(bounds=_without_far(program.bounds), limits=_without_far(program.limits))
    found = _by_simplex(near, seconds_left)
    has_far = not (np.array_equal(near.bounds, program.bounds) and np.array_equal(near.limits, program.limits))
    if not (found.is_unbounded and has_far):
        return found
    # The shrunk program gives the huge values. The others get some that keep the rows without those.
    small_bounds, small_limits = _shrunk(program.bounds), _shrunk(program.limits)
    shrunk = _by_simplex(program._replace(bounds=small_bounds, limits=small_limits), seconds_left).values
    if shrunk is None:
        return found
    is_huge = np.abs(shrunk) > SHRINKING * FAR / 1000
    rows = np.flatnonzero(abs(program.matrix) @ is_huge == 0)
    rest = LinearProgram(0 * program.costs, near.bounds, program.matrix[rows], near.limits.at(rows))
    others = _by_simplex(rest, seconds_left).values
    return found if others is None else _Solution(np.where(is_huge, shrunk / SHRINKING, others), is_rough=True)


def _shrunk(bounds: Bounds) -> Bounds:
    """Beside those that are far, the others are 0."""
    return Bounds(*np.where(np.abs(bounds) > FAR, SHRINKING * np.array(bounds), 0))


def _without_far(bounds: Bounds) -> Bounds:
    lower, upper = bounds
    return Bounds(np.where(lower < -FAR, -np.inf, lower), np.where(upper > FAR, np.inf, upper))


def _by_simplex(program: LinearProgram, seconds_left: Callable[[], float]) -> _Solution:
    from scipy.optimize import linprog  # Slow to import, and most problems have no need of it.

    costs, bounds, matrix, limits = program
    is_equality, scale = limits.lower == limits.upper, LARGEST_COST / (np.abs(costs).max() or 1)
    above, below = (np.flatnonzero(np.isfinite(each) & ~is_equality) for each in limits)
    options = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
    if (seconds := seconds_left()) < math.inf:
        options["time_limit"] = max(seconds, LEAST_SECONDS)
    found = linprog(
        scale * costs,
        A_ub=sp.vstack([-matrix[above], matrix[below]]),
        b_ub=np.append(-limits.lower[above], limits.upper[below]),
        A_eq=matrix[np.flatnonzero(is_equality)],
        b_eq=limits.lower[is_equality],
        bounds=np.column_stack(bounds),
        options=options,
    )
    if not found.success:
        return _Solution(is_unbounded=found.status == UNBOUNDED)
    rows = np.concatenate([above, below, np.flatnonzero(is_equality)])
    duals = np.bincount(rows, np.append(found.ineqlin.marginals, found.eqlin.marginals), len(is_equality))
    return _Solution(found.x, duals / scale)
