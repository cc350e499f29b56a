"""A mixed-integer linear program, what its solutions say about a problem, and the one for a QUBO with rows."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import row_of_each_entry
from dem_jax.model.exact import EPSILON, is_whole
from dem_jax.model.problem import Problem, rows_of
from dem_jax.transforms.integer_form import IntegerForm

LARGEST_WHOLE, LARGEST_REAL = 30, 24
"""The powers of two that coefficients are scaled to stay below. HiGHS's tolerances are absolute."""
WIDEST_ROW = 1e6
"""HiGHS takes a variable for whole within a millionth, so beside a coefficient this much larger, one can go unseen."""
TOLERANCE = 1e-9
"""What HiGHS's branch and bound may be off by, as a share of its bound or of the largest cost."""


class Program(NamedTuple):
    """Minimise `costs @ z` with `lower <= matrix @ z <= upper` and `0 <= z <= most`.

    The columns are the problem's n variables, then others up to `whole_columns`, and then any that are continuous.

    Attributes:
        completed: from an assignment to the values of the leading columns.
        unit: the problem's `sign * objective` is `unit * costs @ z + offset`, give or take `error`.
    """

    costs: np.ndarray
    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    most: np.ndarray
    n: int
    whole_columns: int
    completed: Callable[[np.ndarray], np.ndarray]
    unit: float = 1.0
    offset: float = 0.0
    error: float = 0.0

    @classmethod
    def of(cls, qubo: Problem) -> Self:
        """Its first rows are the QUBO's. Those of a product bound it only on the side that its cost pushes it to."""
        integers, rows = IntegerForm.of(qubo), rows_of(qubo)
        pairs = integers.problem.quadratic.tocoo()
        costs = qubo.sign * np.append(integers.problem.linear, pairs.data)
        bits = math.frexp(np.abs(costs).max(initial=0))[1]
        scale = 2.0 ** max(bits - (LARGEST_REAL if integers.is_rounded else LARGEST_WHOLE), 0)

        def picking(columns: np.ndarray) -> sp.csr_array:
            return sp.csr_array(
                (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), len(costs))
            )

        first, second, product = map(picking, (pairs.row, pairs.col, qubo.n + np.arange(pairs.nnz)))
        dear, cheap = (np.flatnonzero(sign * costs[qubo.n :] > 0) for sign in (1, -1))
        scales = row_scales(rows.matrix)
        given = sp.csr_array(sp.diags_array(scales) @ rows.matrix)
        given.resize((len(rows), len(costs)))
        blocks = [given, (first + second - product)[dear], (product - first)[cheap], (product - second)[cheap]]
        upper = np.concatenate([scales * rows.ceiling, np.ones(len(dear)), np.zeros(2 * len(cheap))])
        lower = np.append(scales * rows.floor, np.full(len(upper) - len(rows), -np.inf))
        matrix, factors = sp.vstack(blocks, "csr"), np.stack([pairs.row, pairs.col])
        units = integers.unit * scale, qubo.sign * qubo.offset, integers.error
        columns = np.ones(len(costs)), qubo.n, len(costs), lambda x: np.append(x, x[factors].prod(axis=0))
        return cls(costs / scale, matrix, lower, upper, *columns, *units)

    def extended(self, x: np.ndarray) -> np.ndarray:
        """All columns for an assignment. Those that `elastic` adds are at their most."""
        return np.append(z := self.completed(x), self.most[len(z) :]).astype(float)

    def assignment(self, z: np.ndarray) -> np.ndarray:
        """The one nearest to a solution, as a column."""
        return np.clip(np.rint(z[: self.n]), 0, self.most[: self.n]).astype(np.int64)[:, None]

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
            most=np.append(self.most, np.abs(misses[broken])),
        )

    def excluding(self, answers: np.ndarray) -> Self:
        """With a row for each row of bits that only that assignment breaks."""
        cuts = sp.csr_array(1.0 - 2 * answers)
        cuts.resize((len(answers), len(self.costs)))
        return self._replace(
            matrix=sp.vstack([self.matrix, cuts], "csr"),
            lower=np.append(self.lower, 1.0 - answers.sum(axis=1)),
            upper=np.append(self.upper, np.full(len(answers), np.inf)),
        )

    def reduced_costs(self, duals: np.ndarray) -> np.ndarray:
        return self.costs - duals @ self.matrix

    def dual_bound(self, duals: np.ndarray) -> float:
        """A value that the costs cannot be below. It holds for any multipliers, and allows for its own rounding."""
        duals = np.where(np.isfinite(duals) & np.isfinite(np.where(duals > 0, self.lower, self.upper)), duals, 0)
        of_rows = duals * np.where(duals > 0, self.lower, np.where(duals < 0, self.upper, 0))
        sizes = np.abs(self.costs) + np.abs(duals) @ abs(self.matrix)
        errors = (np.bincount(self.matrix.indices, minlength=len(sizes)) + 4) * EPSILON * sizes
        of_columns = np.minimum(self.reduced_costs(duals) - errors, 0) * self.most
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


def _extremes(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The smallest and the largest size in each row, and 1 in an empty one."""
    sizes, has_some = np.append(np.abs(matrix.data), 1), np.diff(matrix.indptr) > 0
    smallest, largest = np.ones((2, matrix.shape[0]))
    if has_some.any():
        smallest[has_some] = np.minimum.reduceat(sizes[:-1], matrix.indptr[:-1][has_some])
        largest[has_some] = np.maximum.reduceat(sizes[:-1], matrix.indptr[:-1][has_some])
    return smallest, largest


def row_scales(matrix: sp.csr_array) -> np.ndarray:
    """Powers of two, which round nothing. They bring the smallest coefficient up to 1, if the largest allows it."""
    smallest, largest = (np.frexp(each)[1] for each in _extremes(matrix))
    return np.ldexp(1.0, np.minimum(np.clip(1 - smallest, 0, 1000), LARGEST_WHOLE - largest))


def is_well_scaled(matrix: sp.csr_array) -> bool:
    """Whether HiGHS can be trusted to tell which assignments keep the rows.

    In a row of whole numbers it must see their common divisor, and in any other the smallest coefficient.
    """
    finest, largest = _extremes(matrix)
    in_whole_row = np.bincount(row_of_each_entry(matrix), ~is_whole(matrix.data), matrix.shape[0]) == 0
    for k in np.flatnonzero(in_whole_row & (largest > WIDEST_ROW) & (largest < 2**62)).tolist():
        finest[k] = np.gcd.reduce(matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]].astype(np.int64))
    return bool((largest <= WIDEST_ROW * finest).all())
