"""K-best search in NumPy, for whole x within bounds that minimises a convex quadratic.

Write the objective around a centre c, with e = x - c, and factor its matrix as L'DL with a unit lower triangle L:

    e'He + 2 g'e = Σ_i  d_i (e_i + Σ_(j<i) L_ij e_j)² + 2 g_i e_i

Term i holds only the variables up to i. So they can be decided in turn, each near the value that its term asks for.
With one candidate that is Babai's rounding, or GPTQ. K-best search keeps the K cheapest beginnings at each step.

If c is the optimum in the box, no term is negative, and a beginning's cost foresees most of what the bounds will add.
`algorithms/closest_points.py` has the form for many targets at once.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from dem_jax.model.bounds import Bounds

BLOCK = 16
"""So many variables are decided between two products with the triangle."""
FAR = 2.0**20
"""No value is searched that is further from the centre."""
MOST_CHILDREN = 4
"""Of one candidate, while the beam has room. After that each has two."""


class Triangle(NamedTuple):
    """H[order][:, order] = unit.T @ diag(pivots) @ unit."""

    order: np.ndarray
    unit: np.ndarray
    pivots: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, noise: np.ndarray | float = 1.0) -> Self:
        """The product of the pivots is fixed, and rounding costs their sum. So this makes them even.

        From the last variable backwards, each is the one of least pivot. `noise` multiplies those that are compared.
        """
        n = len(matrix)
        columns, left = np.zeros((n, n)), matrix.diagonal().copy()
        order = np.zeros(n, np.intp)
        for k in range(n):
            order[-1 - k] = chosen = np.argmin(left * noise)
            if not left[chosen] > 0:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            columns[k] = (matrix[chosen] - columns[:k, chosen] @ columns[:k]) / np.sqrt(left[chosen])
            left -= columns[k] ** 2
            left[chosen] = np.inf
        lower = np.tril(columns[::-1][:, order])
        roots = lower.diagonal()
        return cls(order, lower / roots[:, None], roots**2)

    def solved(self, vector: np.ndarray) -> np.ndarray:
        """The x with Hx = vector."""
        half = solve_triangular(self.unit, vector[self.order], trans="T", lower=True, check_finite=False)
        x = np.empty(len(vector))
        x[self.order] = solve_triangular(self.unit, half / self.pivots, lower=True, check_finite=False)
        return x


class Found(NamedTuple):
    """The best assignments as columns, and whether every beginning that was dropped already cost more."""

    assignments: np.ndarray
    is_exhaustive: bool


def search(
    triangle: Triangle,
    centre: np.ndarray,
    slope: np.ndarray,
    bounds: Bounds,
    width: int,
    must_stop: Callable[[], bool] = bool,
    keep: int = 1,
) -> Found:
    """`slope` is g. Once it must stop, it goes on with few candidates."""
    order, origin, size = triangle.order, np.rint(centre), triangle.pivots.mean()
    # From a whole origin and in that unit, float32 is exact enough, and twice as quick.
    unit, pivots = triangle.unit.astype(np.float32), (triangle.pivots / size).astype(np.float32)
    by_variable = (centre - origin, slope / size, *np.clip(np.array(bounds) - origin, -FAR, FAR))
    centre, slope, lower, upper = (each[order].astype(np.float32) for each in by_variable)
    errors, costs, least_dropped = np.zeros((1, 0), np.float32), np.zeros(1, np.float32), np.inf
    for first in range(0, len(order), BLOCK):
        if must_stop():
            width = min(width, BLOCK)
        end = min(first + BLOCK, len(order))
        shifts = unit[first:end, :first] @ errors.T
        steps = []
        for i in range(first, end):
            wanted = centre[i] - slope[i] / pivots[i] - shifts[0]
            errors_of_children = _nearest(wanted, lower[i], upper[i], width // len(costs)) - centre[i]
            terms = pivots[i] * (errors_of_children + shifts[0]) ** 2 + 2 * slope[i] * errors_of_children
            children = (costs + terms).ravel()
            kept = np.argpartition(children, width)[:width] if len(children) > width else np.arange(len(children))
            parents, error, costs = kept % len(costs), errors_of_children.ravel()[kept], children[kept]
            if len(costs) == width:
                least_dropped = min(least_dropped, float(costs.max()))
            shifts = shifts[1:].take(parents, axis=1)
            shifts += unit[i + 1 : end, i, None] * error
            steps.append((parents, error))
        errors = _extended(errors, steps)
    found = np.empty((len(order), min(keep, len(costs))))
    found[order] = np.rint(errors[np.argsort(costs)[:keep]] + centre).T
    return Found((found + origin[:, None]).astype(np.int64), bool(costs.min() <= least_dropped))


def _nearest(wanted: np.ndarray, lower: float, upper: float, room: int) -> np.ndarray:
    """For each candidate, as a column, the few values within the bounds that are nearest to the one that it wants."""
    count = int(min(upper - lower + 1, max(2, min(room, MOST_CHILDREN))))
    lowest = np.clip(np.ceil(wanted - count / 2), lower, upper - count + 1)
    return lowest + np.arange(count, dtype=wanted.dtype)[:, None]


def _extended(errors: np.ndarray, steps: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Each survivor's errors so far, traced back through the parents of a block."""
    survivors = np.arange(len(steps[-1][0]))
    block = np.empty((len(steps), len(survivors)), errors.dtype)
    for row, (parents, error) in zip(block[::-1], reversed(steps), strict=True):
        row[:] = error[survivors]
        survivors = parents[survivors]
    return np.hstack([errors[survivors], block.T])
