"""A mixed-integer linear program, and what its solutions say about a problem."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import EPSILON
from dem_jax.model.propagation import Inequalities, propagated

LARGEST_WHOLE, LARGEST_REAL = 30, 20
"""The powers of two that coefficients are scaled to stay below. HiGHS's tolerances are absolute."""
TOLERANCE = 1e-9
"""What HiGHS's branch and bound may be off by, as a share of its bound or of the largest cost."""
FAR_BOUND, LAST_DIGITS = 1e15, 2.0**-44
"""Towards a bound that is this far out or missing, a reduced cost of this share of its terms counts as 0."""


class Program(NamedTuple):
    """Minimise `costs @ z` with `lower <= matrix @ z <= upper` and z within its `bounds`.

    The columns are the problem's n discrete variables, its continuous ones, and any others. Its hard rows come first.

    Attributes:
        completed: from an assignment to the values of the leading columns.
        unit: the problem's `sign * objective` is `unit * costs @ z + offset`, give or take `error`.
    """

    costs: np.ndarray
    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    bounds: Bounds
    n: int
    is_whole: np.ndarray
    completed: Callable[[np.ndarray], np.ndarray]
    unit: float = 1.0
    offset: float = 0.0
    error: float = 0.0

    @property
    def has_crossed_limits(self) -> bool:
        """Whether no whole number lies between the limits of some row of whole numbers."""
        return bool((self.lower > self.upper).any())

    def extended(self, x: np.ndarray) -> np.ndarray:
        """All columns for an assignment. Those that `elastic` adds are at their most."""
        return np.append(z := self.completed(x), self.bounds.upper[len(z) :]).astype(float)

    def assignment(self, z: np.ndarray) -> np.ndarray:
        """The one nearest to a solution, as a column."""
        return self.bounds.at(np.arange(self.n)).clipped(np.rint(z[: self.n, None]))

    def elastic(self, x: np.ndarray) -> Self:
        """The program that minimises by how much the rows are missed that `x` breaks, and keeps the others."""
        values = self.matrix @ self.extended(x)
        misses = np.clip(values, self.lower, self.upper) - values
        broken = np.flatnonzero(misses)
        sizes = np.maximum(abs(self.matrix[broken]).sum(axis=1) / np.maximum(np.diff(self.matrix.indptr)[broken], 1), 1)
        columns = sp.csr_array((np.sign(misses[broken]), (broken, np.arange(len(broken)))), (len(values), len(broken)))
        return self._replace(
            costs=np.append(0 * self.costs, 1 / sizes),
            matrix=sp.hstack([self.matrix, columns], "csr"),
            bounds=self.bounds.joined(Bounds(np.zeros(len(broken)), np.abs(misses[broken]))),
            is_whole=np.pad(self.is_whole, (0, len(broken))),
        )

    def bounds_if_costs_are_at_most(self, most: float) -> Bounds:
        matrix = sp.vstack([self.matrix, self.costs[None, :]], "csr")
        limits = Bounds(np.append(self.lower, -np.inf), np.append(self.upper, most + TOLERANCE * (abs(most) + 1)))
        found = propagated(Inequalities.within(matrix, limits), self.bounds, self.is_whole)
        return self.bounds if found.rows_clash else found.bounds

    def reduced_costs(self, duals: np.ndarray) -> np.ndarray:
        return self.costs - duals @ self.matrix

    def dual_bound(self, duals: np.ndarray) -> float:
        """A value that the costs cannot be below. It holds for any multipliers, and allows for its own rounding.

        On a side where a column has no bound, a reduced cost that is only rounding counts as 0.
        """
        duals = np.where(np.isfinite(duals) & np.isfinite(np.where(duals > 0, self.lower, self.upper)), duals, 0)
        of_rows = duals * np.where(duals > 0, self.lower, np.where(duals < 0, self.upper, 0))
        sizes = np.abs(self.costs) + np.abs(duals) @ abs(self.matrix)
        errors = (np.bincount(self.matrix.indices, minlength=len(sizes)) + 4) * EPSILON * sizes
        reduced = self.reduced_costs(duals)
        is_open = np.abs(self.bounds) >= FAR_BOUND
        ends = np.where(is_open & (np.abs(reduced) <= LAST_DIGITS * sizes), np.clip(0, *self.bounds), self.bounds)
        of_columns = Bounds(reduced - errors, reduced + errors).times(Bounds(*ends)).lower
        if np.isinf(of_columns).any():
            return -math.inf
        terms = np.append(of_rows, of_columns)
        return math.fsum(terms.tolist()) - 4 * EPSILON * float(np.abs(terms).sum())

    def is_refuted_by(self, ray: np.ndarray) -> bool:
        """Whether these multipliers add the rows up to one that cannot hold, as in Farkas's lemma."""
        without_costs = self._replace(costs=0 * self.costs)
        return any(without_costs.dual_bound(sign * ray) > 0 for sign in (1, -1))

    def as_objective(self, bound: float) -> float:
        """From a bound on the costs to one on the problem's `sign * objective`."""
        least = self.unit * bound + self.offset - self.error
        return least - 4 * EPSILON * (abs(self.unit * bound) + abs(self.offset))

    def tolerance_at(self, bound: float) -> float:
        """In the units of the objective."""
        return self.unit * (TOLERANCE * max(abs(bound), np.abs(self.costs).max(initial=0)) + 1e-6)


def extremes(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The smallest and the largest size in each row, and 1 in an empty one."""
    sizes, has_some = np.append(np.abs(matrix.data), 1), np.diff(matrix.indptr) > 0
    smallest, largest = np.ones((2, matrix.shape[0]))
    if has_some.any():
        smallest[has_some] = np.minimum.reduceat(sizes[:-1], matrix.indptr[:-1][has_some])
        largest[has_some] = np.maximum.reduceat(sizes[:-1], matrix.indptr[:-1][has_some])
    return smallest, largest


def row_scales(matrix: sp.csr_array) -> np.ndarray:
    """Powers of two, which round nothing. They bring the smallest coefficient up to 1, if the largest allows it."""
    smallest, largest = (np.frexp(each)[1] for each in extremes(matrix))
    return np.ldexp(1.0, np.minimum(np.clip(1 - smallest, 0, 1000), LARGEST_WHOLE - largest))
