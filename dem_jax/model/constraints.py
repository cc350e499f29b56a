"""Constraints: rows with limits, `lower <= A x + products <= upper`. Each is hard, or soft with a price."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.model.bounds import Bounds, Terms
from dem_jax.model.exact import EPSILON, as_written, is_whole, levels_of, moved
from dem_jax.model.prices import Prices
from dem_jax.model.products import NO_PRODUCTS, Expanded, Products
from dem_jax.model.tolerance import tolerances

NEGLIGIBLE_ROUNDING = 1e-4
"""As a share of a row's tolerance."""


class Ranges(NamedTuple):
    """The limits of some rows, and the `floor` and `ceiling` up to which they hold, which add the tolerance."""

    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    def at(self, rows: np.ndarray | int) -> "Ranges":
        return Ranges(*(each[rows] for each in self))

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far each value is outside its limits, or 0 where it holds. The rows run along the last axis."""
        outside = np.maximum(self.lower - values, values - self.upper)
        return np.where((values < self.floor) | (values > self.ceiling), outside, 0.0)


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rows over a problem's own variables.

    Attributes:
        matrix: A, a float64 CSR array of shape (rows, variables).
        lower: the least value of each row, or -inf.
        upper: the most, or inf.
        names: one for each row.
        floor: the least value at which each row still holds, by the rule of `model.tolerance`.
        ceiling: the most.
        products: what the rows hold besides A x.
        prices: None, unless some rows are soft.
    """

    matrix: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: tuple[Hashable, ...]
    floor: np.ndarray
    ceiling: np.ndarray
    products: Products = NO_PRODUCTS
    prices: Prices | None = None

    @classmethod
    def of(
        cls,
        matrix: sp.sparray,
        lower: ArrayLike,
        upper: ArrayLike,
        names: Sequence[Hashable] = (),
        of_spins: bool = False,
        *,
        products: Products = NO_PRODUCTS,
        prices: Prices | None = None,
        bounds: Bounds | None = None,
        continuous: int = 0,
    ) -> Self:
        """Checked rows over bits, spins, or integers within `bounds`, and then so many `continuous` variables.

        Without `names`, they are numbered from 0.
        """
        matrix, (count, n) = sp.csr_array(matrix, dtype=np.float64, copy=True), matrix.shape
        lower, upper = (np.array(np.broadcast_to(limit, count), np.float64) for limit in (lower, upper))
        n -= continuous
        if products:
            values = bounds or Bounds(np.full(n, -1.0 if of_spins else 0.0), np.ones(n))
            products, squares, constants = products.folded(*values.joined(Bounds.none(continuous)), count, of_spins)
            matrix, lower, upper = matrix + squares, lower - constants, upper - constants
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        names, terms = tuple(names or range(count)), _side_by_side(matrix, products)
        if len(set(names)) < count:
            seen: set[Hashable] = set()
            repeated = next(name for name in names if name in seen or seen.add(name))  # type: ignore[func-returns-value]
            raise ValueError(f"two constraints have the name {repeated!r}")
        with np.errstate(over="ignore"):
            sizes = np.bincount(row_of_each_entry(terms), np.abs(terms.data), count)
        for k in np.flatnonzero(~np.isfinite(sizes))[:1]:
            raise ValueError(f"constraint {names[k]!r} has a coefficient that is not finite, or is too large")
        for k in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
            raise ValueError(f"constraint {names[k]!r} has the limits {lower[k]:g} and {upper[k]:g}, so no value fits")
        largest = None if bounds is None else np.pad(bounds.usual_sizes, (0, continuous))
        largest = None if largest is None else np.append(largest, products.at(largest))
        is_mixed = _holds_any_from(n, matrix, products) if continuous else np.zeros(count, bool)
        below, above = tolerances(terms, np.stack([lower, upper]), of_spins, largest, is_mixed)
        return cls(matrix, lower, upper, names, lower - below, upper + above, products, _if_any_is_soft(prices))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ranges(self) -> Ranges:
        return Ranges(self.lower, self.upper, self.floor, self.ceiling)

    @cached_property
    def tolerances(self) -> np.ndarray:
        """The larger of each row's two."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.fmax(self.lower - self.floor, self.ceiling - self.upper))

    @property
    def _least_tolerances(self) -> np.ndarray:
        """The smaller, or NaN for a row without limits."""
        with np.errstate(invalid="ignore"):
            return np.fmin(self.lower - self.floor, self.ceiling - self.upper)

    @property
    def has_whole_terms(self) -> np.ndarray:
        """Whether all the coefficients of each row are whole."""
        terms = self.over_terms.matrix
        return np.bincount(row_of_each_entry(terms), ~is_whole(terms.data), len(self)) == 0

    @property
    def is_plain(self) -> bool:
        """Whether every row is linear and hard."""
        return not self.products and self.prices is None

    @property
    def hard(self) -> Self:
        return self if self.prices is None else self.only(np.flatnonzero(~self.prices.is_soft))

    @cached_property
    def all_prices(self) -> Prices:
        return self.prices or Prices.hard(len(self))

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.matrix, self.products)

    @cached_property
    def over_terms(self) -> "Constraints":
        """As linear, hard rows whose variables are x and then each of the products."""
        return Constraints(_side_by_side(self.matrix, self.products), names=self.names, **self.ranges._asdict())

    def values(self, x: np.ndarray) -> np.ndarray:
        """Of the rows. Columns of assignments give columns, here and below."""
        x = np.asarray(x, np.float64)
        return self.over_terms.matrix @ np.concatenate([x, self.products.at(x)])

    def room_at(self, x: np.ndarray) -> Bounds:
        """Each row's limits less its value, which is added up in exact fractions. That is slow."""
        terms = np.concatenate([x, self.products.at(x)])
        values = [_exact_value(self.over_terms.matrix, k, terms) for k in range(len(self))]
        room = (
            [moved(*pair) for pair in zip(limits, (-each for each in values), strict=True)]
            for limits in (self.lower, self.upper)
        )
        return Bounds(*map(np.array, room))

    def sizes(self, sizes: np.ndarray) -> np.ndarray:
        """What the sizes of each row's terms add up to, if the variables have these."""
        return self._without_signs @ np.concatenate([sizes, self.products.at(sizes)])

    @cached_property
    def _without_signs(self) -> sp.csr_array:
        return abs(self.over_terms.matrix)

    def holds_any_from(self, column: int) -> np.ndarray:
        """Whether each row has this variable or a later one."""
        return _holds_any_from(column, self.matrix, self.products)

    def violations(self, x: np.ndarray, allowances: np.ndarray | None = None) -> np.ndarray:
        """The `misses` of the hard rows, and 0 for the soft."""
        misses = self.misses(x, allowances)
        return misses if self.prices is None else (misses.T * ~self.prices.is_soft).T

    def costs(self, x: np.ndarray) -> np.ndarray:
        """What each soft row costs, and 0 for the hard."""
        return self.all_prices.of(self.misses(x).T).T

    def misses(self, x: np.ndarray, allowances: np.ndarray | None = None) -> np.ndarray:
        """How far each row is outside its limits, or 0 where it holds.

        This is the verdict that every claim rests on, so it never depends on how float64 rounds a sum of discrete
        terms. A row with continuous ones also holds within its allowance.
        """
        x = np.asarray(x, np.float64)
        if self.products:
            return self.over_terms.misses(np.concatenate([x, self.products.at(x)]), allowances)
        violations = self.ranges.violations((self.matrix @ x).T)
        if len(rows := self.delicate):
            with_one = np.concatenate([x, np.ones((1, *x.shape[1:]))])
            beyond = sum(level @ with_one for level in self._levels_beyond)
            below, above = np.split(np.transpose(beyond), 2, axis=-1)
            lower, upper, floor, ceiling = (np.where(np.isinf(each), 0, each) for each in self.ranges.at(rows))
            outside = np.where(below > 0, below + (lower - floor), above + (ceiling - upper))
            violations[..., rows] = np.where((below > 0) | (above > 0), outside, 0.0)
        misses = violations.T
        if (largest := np.abs(x).max(initial=0)) > 1:
            self._settle_close_calls(x, largest, misses, allowances)
        return misses if allowances is None else np.where(misses > allowances, misses, 0.0)

    def _settle_close_calls(
        self, x: np.ndarray, largest: float, misses: np.ndarray, allowances: np.ndarray | None
    ) -> None:
        """Judge again, in exact fractions, each row of integers whose sum is within its rounding of a limit."""
        rows = np.flatnonzero(self._exact_up_to < largest)
        if allowances is not None:
            rows = rows[~allowances.reshape(len(self), -1)[rows].any(axis=1)]
        if not len(rows):
            return
        matrix, ranges, columns = self.matrix[rows], self.ranges.at(rows), x.reshape(len(x), -1)
        values = (matrix @ columns).T
        rounding = (np.diff(matrix.indptr) + 2) * EPSILON * (abs(matrix) @ np.abs(columns)).T
        distances = np.minimum(np.abs(values - ranges.floor), np.abs(values - ranges.ceiling))
        for column, k in np.argwhere(distances <= rounding).tolist():
            value = _exact_value(matrix, k, columns[:, column])
            lower, upper, floor, ceiling = (as_written(each[k]) if np.isfinite(each[k]) else each[k] for each in ranges)
            miss = lower - value if value < floor else value - upper if value > ceiling else 0
            misses[(rows[k], column)[: misses.ndim]] = float(miss)

    @cached_property
    def _exact_up_to(self) -> np.ndarray:
        """How large the variables may be before the rounding of each row's sum can change its verdict."""
        sizes = np.maximum(self._without_signs.sum(axis=1), 1e-200)
        with_fractions = self._least_tolerances / ((np.diff(self.matrix.indptr) + 2) * EPSILON)
        return np.where(self.has_whole_terms, 2.0**53, with_fractions) / sizes

    @cached_property
    def rounding(self) -> np.ndarray:
        """The most that float64 can be off when it adds up each row over bits, or moves its limits to other ones.

        A limit that is far beyond what the row can reach stays so however it is rounded, and does not count.
        """
        if self.products:
            return self.over_terms.rounding
        rows, data = row_of_each_entry(self.matrix), self.matrix.data
        sizes, both = np.bincount(rows, np.abs(data), len(self)), np.stack([self.lower, self.upper])
        limits = np.where(np.abs(both) > 4 * sizes, 0, both)
        sizes = sizes + np.abs(limits).max(axis=0)
        in_halves = (np.bincount(rows, ~is_whole(2 * data), len(self)) == 0) & (limits % 0.5 == 0).all(axis=0)
        return np.where(in_halves & (sizes < 2**51), 0.0, (np.diff(self.matrix.indptr) + 2) * EPSILON * sizes)

    @cached_property
    def delicate(self) -> np.ndarray:
        """The numbers of the rows whose rounding is not negligible beside their tolerance."""
        return np.flatnonzero(self.rounding > NEGLIGIBLE_ROUNDING * self._least_tolerances)

    @cached_property
    def _levels_beyond(self) -> list[sp.csr_array]:
        """From x and a last 1: how far the delicate rows are below their floors, and then above their ceilings."""
        rows = self.delicate
        limits = np.append(self.floor[rows], -self.ceiling[rows])
        sides = sp.hstack([sp.vstack([-self.matrix[rows], self.matrix[rows]]), sp.csr_array(limits[:, None])], "csr")
        sides.data[np.isinf(limits)[row_of_each_entry(sides)]] = 0
        return levels_of(sides) or [sides]

    def substituted(self, times: float, plus: float) -> Self:
        """The same rows over y, where x = times * y + plus. Violations stay the same, but for `rounding`."""
        if self.products:
            n = self.matrix.shape[1]
            return self.mapped(sp.csr_array(times * sp.eye_array(n)), np.full(n, plus))
        shift = plus * self.matrix.sum(axis=1)
        return self.with_ranges(self.matrix * times, Ranges(*(each - shift for each in self.ranges)))

    def mapped(self, onto: sp.csr_array, shift: np.ndarray) -> Self:
        """The same rows over y, where x = onto @ y + shift."""
        products, linear, constants = self.products.substituted(onto, shift, len(self))
        return self.with_terms(Expanded(products, self.matrix @ onto + linear, self.matrix @ shift + constants))

    def with_terms(self, terms: Expanded) -> Self:
        """Rows that have these in place of their own."""
        matrix = sp.csr_array(terms.matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        ranges = Ranges(*(each - terms.constants for each in self.ranges))
        return dataclasses.replace(self.with_ranges(matrix, ranges), products=terms.products)

    def with_ranges(self, matrix: sp.csr_array, ranges: Ranges) -> Self:
        """Rows that stand for these, and so keep their names and tolerances."""
        return dataclasses.replace(self, matrix=matrix, **ranges._asdict())

    def only(self, rows: np.ndarray) -> Self:
        """The rows with these numbers."""
        names = tuple(self.names[k] for k in rows.tolist())
        products = self.products.only(rows, len(self)) if self.products else NO_PRODUCTS
        prices = _if_any_is_soft(self.prices and self.prices.at(rows))
        ranges = self.ranges.at(rows)._asdict()
        return type(self)(self.matrix[rows], names=names, products=products, prices=prices, **ranges)

    def joined(self, other: "Constraints") -> Self:
        if shared := set(self.names) & set(other.names):
            raise ValueError(f"the problem already has a constraint named {shared.pop()!r}")
        matrix, ranges = sp.vstack([self.matrix, other.matrix], format="csr"), map(np.append, self.ranges, other.ranges)
        products, names = self.products.joined(other.products, len(self)), self.names + other.names
        prices = _if_any_is_soft(self.all_prices.joined(other.all_prices))
        return type(self)(matrix, names=names, products=products, prices=prices, **Ranges(*ranges)._asdict())

    def reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each linear row can be, over variables of 0 and 1."""
        rows, data = row_of_each_entry(self.matrix), self.matrix.data
        return np.bincount(rows, np.minimum(data, 0), len(self)), np.bincount(rows, np.maximum(data, 0), len(self))


def _side_by_side(matrix: sp.csr_array, products: Products) -> sp.csr_array:
    return sp.hstack([matrix, products.matrix(matrix.shape[0])], "csr") if products else matrix


def _exact_value(matrix: sp.csr_array, row: int, x: np.ndarray) -> Fraction:
    """With the coefficients as they were written."""
    entries = slice(*matrix.indptr[row : row + 2])
    terms = zip(matrix.data[entries].tolist(), x[matrix.indices[entries]].tolist(), strict=True)
    return sum((as_written(coefficient) * Fraction(factor) for coefficient, factor in terms), Fraction())


def _holds_any_from(column: int, matrix: sp.csr_array, products: Products) -> np.ndarray:
    owners = np.append(row_of_each_entry(matrix)[matrix.indices >= column], products.rows[products.second >= column])
    return np.bincount(owners, minlength=matrix.shape[0]) > 0


def _if_any_is_soft(prices: Prices | None) -> Prices | None:
    return prices if prices and prices.is_soft.any() else None


def row_of_each_entry(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def broken_in_words(violations: Mapping[Hashable, float], most: int = 8) -> str:
    """The worst by name, and a count of the rest."""
    worst = sorted(violations.items(), key=lambda pair: -pair[1])[:most]
    rest = f", and {len(violations) - most:,} more" if len(violations) > most else ""
    return f"constraint{'s' * (len(worst) > 1)} " + ", ".join(f"{name!r} by {by:g}" for name, by in worst) + rest


def conflict_in_words(names: Sequence[Hashable], most: int = 16) -> str:
    if len(names) == 1:
        return f"constraint {names[0]!r} cannot hold"
    rest = f", and {len(names) - most:,} more," if len(names) > most else ""
    return f"constraints {', '.join(map(repr, names[:most]))}{rest} cannot hold together"
