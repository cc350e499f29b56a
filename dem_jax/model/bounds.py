"""The least and the greatest value of each variable, and how far rows can then reach."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.products import Products

WIDEST_RANGE = 2**26
"""Of an integer that is searched. Up to this, float64 holds the product of any two steps exactly."""
LARGEST_VALUE = 2**52
"""Of an integer in an assignment, whatever its bounds."""
NEARLY_WHOLE = 1e-5
"""A number that is this close to a whole one may stand for it, as in the answers of most solvers."""


class Bounds(NamedTuple):
    """Float64 arrays, with one entry for each variable."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_bits(cls, n: int) -> Self:
        return cls(np.zeros(n), np.ones(n))

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.full(n, -np.inf), np.full(n, np.inf))

    @property
    def ranges(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @property
    def is_bit(self) -> np.ndarray:
        return (self.lower == 0) & (self.upper == 1)

    @property
    def is_too_wide(self) -> np.ndarray:
        return (self.upper > self.lower + WIDEST_RANGE) | (self.sizes > LARGEST_VALUE)

    @property
    def usual_sizes(self) -> np.ndarray:
        """`sizes`, but that an integer which is too wide counts as one of the widest that is searched."""
        return np.minimum(self.sizes, np.abs(np.clip(0, *self)) + WIDEST_RANGE)

    @property
    def is_beyond_values(self) -> np.ndarray:
        return (self.lower > LARGEST_VALUE) | (self.upper < -LARGEST_VALUE)

    def at(self, variables: np.ndarray) -> "Bounds":
        return Bounds(self.lower[variables], self.upper[variables])

    def fixed(self, is_fixed: np.ndarray, values: np.ndarray | float) -> "Bounds":
        return Bounds(np.where(is_fixed, values, self.lower), np.where(is_fixed, values, self.upper))

    def joined(self, other: "Bounds") -> "Bounds":
        return Bounds(*map(np.append, self, other))

    def times(self, other: "Bounds") -> "Bounds":
        """Of the products of these variables with as many others."""
        with np.errstate(invalid="ignore"):
            corners = np.array([ours * theirs for ours in self for theirs in other])
        corners[np.isnan(corners)] = 0  # Zero times a variable without a bound.
        return Bounds(corners.min(axis=0), corners.max(axis=0))

    def of_products(self, first: np.ndarray, second: np.ndarray) -> "Bounds":
        lower, upper = self.at(first).times(self.at(second))
        return Bounds(np.where(first == second, np.maximum(lower, 0), lower), upper)

    def clipped(self, assignments: np.ndarray) -> np.ndarray:
        """The nearest columns that are within them."""
        within = np.clip(assignments, self.lower[:, None], self.upper[:, None])
        return np.clip(within, -LARGEST_VALUE, LARGEST_VALUE).astype(np.int64)


def check_some_value_fits(bounds: Bounds, labels: Sequence[Hashable]) -> None:
    lower, upper = bounds
    for j in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise ValueError(f"the variable {labels[j]!r} has the bounds {lower[j]:g} and {upper[j]:g}, so no value fits")


def whole_bounds(bounds: Bounds) -> Bounds:
    """Those of integers. 6.999999999999999 allows 7, as it would if it were the limit of a row."""
    lower, upper = (np.minimum(1e-8 + 1e-6 * np.abs(each), NEARLY_WHOLE) for each in bounds)
    return Bounds(np.ceil(bounds.lower - lower) + 0.0, np.floor(bounds.upper + upper) + 0.0)


class Terms(NamedTuple):
    """All terms of some rows, linear ones first. The `second` factor of a linear term is n, which stands for 1."""

    rows: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_array, products: Products) -> Self:
        linear = matrix.tocoo()
        ones = np.full(linear.nnz, matrix.shape[1])
        theirs = products.rows, products.first, products.second, products.values
        return cls(*map(np.append, (linear.row, linear.col, ones, linear.data), theirs))

    def spans(self, bounds: Bounds) -> Bounds:
        """The least and the most that each term can add."""
        return _with_one(bounds).of_products(self.first, self.second).times(Bounds(self.values, self.values))

    def reach(self, bounds: Bounds, count: int) -> Bounds:
        """Limits on the value of each of `count` rows. With products, a row may stay short of them."""
        least, most = self.spans(bounds)
        return Bounds(np.bincount(self.rows, least, count), np.bincount(self.rows, most, count))


def _with_one(bounds: Bounds) -> Bounds:
    return bounds.joined(Bounds(np.ones(1), np.ones(1)))
