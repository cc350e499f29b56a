"""The least and the greatest value of each variable, how far rows can then reach, and the bounds that rows imply."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.products import Products

WIDEST_RANGE = 2**26
"""Of one integer. Up to this, float64 holds the product of any two steps exactly."""
LARGEST_BOUND = 2**52
ROUNDS = 100
"""Of propagation. Rows that contradict each other can tighten a wide range by one in each."""
SAFETY = 1e-12
"""An implied bound is widened by this share of the terms that it comes from, for their rounding."""


class Bounds(NamedTuple):
    """Float64 arrays, with one entry for each variable."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of_bits(cls, n: int) -> Self:
        return cls(np.zeros(n), np.ones(n))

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
        return (self.upper > self.lower + WIDEST_RANGE) | (self.sizes > LARGEST_BOUND)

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
        return np.clip(assignments, self.lower[:, None], self.upper[:, None]).astype(np.int64)


def check_some_value_fits(bounds: Bounds, labels: Sequence[Hashable]) -> None:
    lower, upper = bounds
    for j in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise ValueError(f"the variable {labels[j]!r} has the bounds {lower[j]:g} and {upper[j]:g}, so no value fits")


def check_integers(bounds: Bounds, labels: Sequence[Hashable]) -> None:
    check_some_value_fits(bounds, labels)
    lower, upper = bounds
    for j in np.flatnonzero(bounds.sizes > LARGEST_BOUND)[:1]:
        side = "upper" if abs(upper[j]) > LARGEST_BOUND else "lower"
        raise ValueError(
            f"the integer {labels[j]!r} has no {side} bound, and no row implies one. "
            f"State its bounds, at most {WIDEST_RANGE:,} apart."
        )
    for j in np.flatnonzero(bounds.is_too_wide)[:1]:
        raise ValueError(
            f"the integer {labels[j]!r} ranges from {lower[j]:,.0f} to {upper[j]:,.0f}, and the limit is "
            f"{WIDEST_RANGE:,} steps. Tighten its bounds, or count it in larger units."
        )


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


def propagated(bounds: Bounds, terms: Terms, limits: Bounds) -> tuple[Bounds, bool]:
    """Bounds on integers that hold wherever each row is within its `limits`, and whether that is seen to be nowhere.

    If so, some variables are just fixed at a value within their bounds.
    """
    n = len(bounds.lower)
    for _ in range(ROUNDS):
        allowed, (lower, upper) = _room_for(terms, bounds, limits), _with_one(bounds)
        for variable, other in ((terms.first, terms.second), (terms.second, terms.first)):
            low, high = _factor(allowed, _with_one(bounds).at(other), variable == other)
            np.maximum.at(lower, variable, np.ceil(low))
            np.minimum.at(upper, variable, np.floor(high))
        is_crossed, lower = (lower > upper).any(), np.minimum(lower[:n], bounds.upper) + 0.0
        tighter = Bounds(lower, np.maximum(upper[:n], lower) + 0.0)
        if is_crossed or all(map(np.array_equal, tighter, bounds)):
            return tighter, bool(is_crossed)
        bounds = tighter
    return bounds, False


def _room_for(terms: Terms, bounds: Bounds, limits: Bounds) -> Bounds:
    """What each term's product may be, with the rest of its row as helpful as it can be."""
    count, sides = len(limits.lower), []
    for limit, span, outwards in zip(limits, reversed(terms.spans(bounds)), (-1, 1), strict=True):
        is_open = np.isinf(span)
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
