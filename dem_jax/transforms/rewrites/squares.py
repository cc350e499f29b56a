"""Constraints as squares to add to a QUBO."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.grids import bits_that_sum_to, common_step
from dem_jax.model.limits import check_size
from dem_jax.model.tolerance import RELATIVE

FINEST = 2.0**-16
"""A row with no common step is rounded to this share of its largest coefficient."""


class Terms(NamedTuple):
    """`linear @ x + x @ quadratic @ x + offset`, where `quadratic` is strictly upper triangular."""

    linear: np.ndarray
    quadratic: sp.csr_array
    offset: float


class Squares(NamedTuple):
    """The sum over rows of `weight * (a @ x - low) * (a @ x - high)`."""

    matrix: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray

    def polynomial(self) -> tuple[np.ndarray, sp.csr_array, float]:
        """(b, Q, c) with the sum `b @ x + x @ Q @ x + c`, where Q is symmetric."""
        matrix, low, high, weights = self
        lengths = np.diff(matrix.indptr).astype(np.int64)
        check_size(matrix.shape[1], min(int(lengths @ lengths), matrix.shape[1] ** 2))
        products = sp.csr_array(matrix.T @ (sp.diags_array(weights) @ matrix))
        return -(matrix.T @ (weights * (low + high))), products, float(weights @ (low * high))

    def terms(self) -> Terms:
        """For x of 0 and 1."""
        linear, products, offset = self.polynomial()
        return Terms(linear + products.diagonal(), 2 * sp.triu(products, 1, format="csr"), offset)

    def with_slack(self, assignments: np.ndarray) -> np.ndarray:
        """Columns of the leading variables, with the bits of `squares_of` that suit them."""
        n = len(assignments)
        full = np.pad(assignments.astype(np.int64), ((0, self.matrix.shape[1] - n), (0, 0)))
        left, bits = self.high[:, None] - self.matrix @ full, self.matrix[:, n:].tocoo()
        for k in np.argsort(-bits.data, kind="stable"):
            full[n + bits.col[k]] = left[bits.row[k]] >= bits.data[k]
            left[bits.row[k]] -= bits.data[k] * full[n + bits.col[k]]
        return full


def step_of_row(coefficients: np.ndarray) -> float | None:
    """What they are all multiples of, as nearly as float64 or else float32 can hold such multiples."""
    return common_step(coefficients) or common_step(coefficients, tolerance=RELATIVE)


def squares_of(constraints: Constraints, bounds: Bounds | None = None) -> tuple[Squares, list[Hashable]]:
    """Squares that are 0 where a row holds and at least 1 where it does not, and the labels of their slack bits.

    Each row is first written in whole numbers. One that can take at most two values needs no slack. The bits come
    after the problem's variables, which are 0 and 1 unless they have other `bounds`.
    """
    matrix, n = constraints.matrix, constraints.matrix.shape[1]
    bounds = bounds or Bounds.of_bits(n)
    columns: list[int] = []
    values: list[float] = []
    labels: list[Hashable] = []
    pointers, limits = [0], []
    for k, name in enumerate(constraints.names):
        row = slice(*matrix.indptr[k : k + 2])
        found = step_of_row(matrix.data[row])
        step = found or FINEST * np.abs(matrix.data[row]).max()
        whole = np.rint(matrix.data[row] / step)
        # A step may fit only nearly. The limits allow for that, so that no feasible assignment is charged.
        own = bounds.at(matrix.indices[row])
        give = np.abs(matrix.data[row] - whole * step) @ own.sizes + 2 * constraints.rounding[k] if found else 0
        least, most = (side(whole * own.lower, whole * own.upper).sum() for side in (np.minimum, np.maximum))
        low = math.ceil(np.clip((constraints.floor[k] - give) / step, least, most))
        high = math.floor(np.clip((constraints.ceiling[k] + give) / step, least, most))
        if (low, high) == (least, most):
            continue
        bits = bits_that_sum_to(high - low) if high - low > 1 else []
        columns += [*matrix.indices[row].tolist(), *range(n + len(labels), n + len(labels) + len(bits))]
        values += [*whole.tolist(), *bits]
        labels += [("slack", name, number) for number in range(len(bits))]
        pointers.append(len(columns))
        limits.append((high if bits else low, high))
    rows = sp.csr_array((np.array(values), np.array(columns, np.int64), pointers), shape=(len(limits), n + len(labels)))
    lows, highs = np.array(limits, np.float64).reshape(-1, 2).T
    return Squares(rows, lows, highs, np.where(lows == highs, 1.0, 0.5)), labels
