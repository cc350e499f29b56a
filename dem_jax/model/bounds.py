"""The least and the greatest value of each variable, how far rows can then reach, and the bounds that rows imply."""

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
ROUNDS = 100
"""Of propagation. Rows that contradict each other can tighten a wide range by one in each."""
LEAST_ROUNDS, MOST_VISITS = 3, 3_000_000
"""Past the first number of rounds, it visits no more than the second of terms."""
FAR_TERM = 1e18
"""A term that can be larger counts as one without a bound. Its rounding would drown the others."""
SAFETY = 1e-12
"""An implied bound is widened by this share of the terms that it comes from, for their rounding."""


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


def propagated(bounds: Bounds, terms: Terms, limits: Bounds, continuous: int = 0) -> tuple[Bounds, bool]:
    """Bounds that hold wherever each row is within its `limits`, and whether that is seen to be nowhere.

    If so, the bounds are those that were given. All variables are whole but for so many `continuous` ones at the end.
    """
    given, n = bounds, len(bounds.lower)
    is_whole = np.arange(n + 1) < n - continuous
    for _ in range(min(ROUNDS, LEAST_ROUNDS + MOST_VISITS // (1 + len(terms.rows)))):
        allowed, (lower, upper) = _room_for(terms, bounds, limits), _with_one(bounds)
        for variable, other in ((terms.first, terms.second), (terms.second, terms.first)):
            low, high = _factor(allowed, _with_one(bounds).at(other), variable == other)
            np.fmax.at(lower, variable, low)
            np.fmin.at(upper, variable, high)
        lower, upper = np.where(is_whole, (np.ceil(lower), np.floor(upper)), (lower, upper)) + 0.0
        if (lower > upper).any():
            return given, True
        tighter = Bounds(lower[:n], upper[:n])
        if tighter.is_beyond_values.any():  # Rows that contradict each other can push a bound up without end.
            return bounds, False
        if not _has_gained(bounds, tighter, is_whole[:n]):
            return tighter, False
        bounds = tighter
    return bounds, False


def _has_gained(before: Bounds, after: Bounds, is_whole: np.ndarray) -> bool:
    """The bounds of continuous variables can creep for ever, so small gains do not count there."""
    has_moved = (after.lower > before.lower) | (after.upper < before.upper)
    became_finite = np.isinf(before).sum(axis=0) > np.isinf(after).sum(axis=0)
    return bool((has_moved & (is_whole | became_finite | (after.ranges < 0.9 * before.ranges))).any())


def _room_for(terms: Terms, bounds: Bounds, limits: Bounds) -> Bounds:
    """What each term's product may be, with the rest of its row as helpful as it can be."""
    count, sides = len(limits.lower), []
    for limit, span, outwards in zip(limits, reversed(terms.spans(bounds)), (-1, 1), strict=True):
        is_open = -outwards * span > FAR_TERM
        finite = np.where(is_open, 0, span)
        rest = np.bincount(terms.rows, finite, count)[terms.rows] - finite
        sizes = (np.bincount(terms.rows, np.abs(finite), count) + np.abs(limit))[terms.rows]
        room = limit[terms.rows] - rest + outwards * SAFETY * sizes
        is_rest_open = np.bincount(terms.rows, is_open, count)[terms.rows] > is_open
        sides.append(np.where(is_rest_open, outwards * np.inf, room) / terms.values)
    is_turned = terms.values < 0
    return Bounds(np.where(is_turned, sides[1], sides[0]), np.where(is_turned, sides[0], sides[1]))


def _factor(product: Bounds, other: Bounds, is_square: np.ndarray) -> Bounds:
    """What a factor may be. One beside a factor that can be 0 may be anything."""
    divides = ((other.lower > 0) | (other.upper < 0)) & ~is_square
    low, high = product.times(Bounds(*(1 / np.where(divides, each, 1) for each in other)))
    root = np.where(is_square, np.sqrt(np.maximum(product.upper, 0)), np.inf)
    return Bounds(np.where(divides, low, -root), np.where(divides, high, root))
