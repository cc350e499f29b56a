"""The bounds that rows imply, for bits, integers and continuous variables alike.

From 3x + 2y >= 11 with x <= 3 and y <= 2 it follows that 3x >= 7, so a whole x is 3. Each
*round* draws all such conclusions at once. Fixed variables and inequalities that can no longer
break then drop out, so later rounds are cheaper. A product counts as one more column, whose
bounds come from its factors and go back to them.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.products import NO_PRODUCTS, Products

MOST_IDLE_ROUNDS = 100
"""That fix no variable. Rows that contradict each other can narrow a range by one in each."""
LEAST_IDLE_ROUNDS = 3
IDLE_VISITS = 3_000_000
"""Past the least number of idle rounds, they visit no more entries than this."""
FAR_TERM = 1e18
"""A term that can be larger counts as one without a bound. Its rounding would drown the others."""
SAFETY = 1e-12
"""An inequality is loosened by this share of its terms, for their rounding."""


class Inequalities(NamedTuple):
    """Each limit of a row as one inequality, `values · x >= least`.

    Inequality k is the floor of row k, and inequality k + len(rows) its ceiling. Only those that
    can still break have entries, and only for the variables that are not fixed. `least` allows for
    rounding, so that nothing is ever concluded against a feasible assignment.
    """

    owners: np.ndarray
    variables: np.ndarray
    values: np.ndarray
    least: np.ndarray
    safety: float = SAFETY

    @classmethod
    def within(cls, matrix: sp.csr_array, limits: Bounds, safety: float = SAFETY) -> Self:
        rows = row_of_each_entry(matrix)
        least = np.append(limits.lower, -limits.upper)
        both_sides = cls(
            np.append(rows, rows + matrix.shape[0]),
            np.tile(matrix.indices, 2).astype(np.intp),
            np.append(matrix.data, -matrix.data),
            least - safety * np.abs(np.nan_to_num(least, neginf=0)),
            safety,
        )
        return both_sides.only(np.isfinite(least)[both_sides.owners] & (both_sides.values != 0))

    @classmethod
    def of(cls, rows: Constraints, safety: float = SAFETY) -> Self:
        """The columns are the variables, and then the rows' products."""
        margin = 2 * rows.rounding
        limits = Bounds(rows.floor - margin, rows.ceiling + margin)
        return cls.within(rows.over_terms.matrix, limits, safety)

    @classmethod
    def over_bits(cls, rows: Constraints) -> Self:
        """There the rows know their own rounding, and whole ones have none."""
        return cls.of(rows, safety=0.0).given(Bounds.of_bits(rows.matrix.shape[1]))

    def sums(self, of_entries: np.ndarray) -> np.ndarray:
        """For each inequality."""
        return np.bincount(self.owners, of_entries, len(self.least))

    def only(self, entries: np.ndarray) -> Self:
        owners, variables, values = (each[entries] for each in self[:3])
        return type(self)(owners, variables, values, self.least, self.safety)

    def given(self, bounds: Bounds) -> Self:
        """What is left to decide within these bounds."""
        lower, upper = bounds.at(self.variables)
        is_fixed = lower == upper
        worst = self.values * np.where(self.values > 0, lower, upper)
        settled = np.where(is_fixed, worst, 0)
        least = self.least - self.sums(settled + self.safety * np.abs(settled))
        least[self.sums(worst - settled) >= least] = -np.inf
        is_left = ~is_fixed & (least > -np.inf)[self.owners]
        return self._replace(least=least).only(np.flatnonzero(is_left))

    def surplus(self, bounds: Bounds) -> np.ndarray:
        """By how much each can be met at best. One with a negative surplus cannot hold."""
        best, is_open = self._best_terms(bounds)
        return np.where(self.sums(is_open) > 0, np.inf, self._surplus(best))

    def cannot_hold(self, bounds: Bounds) -> bool:
        return bool((self.surplus(bounds) < 0).any())

    def narrowed(self, bounds: Bounds) -> Bounds:
        """After one round. An inequality that cannot hold is passed over."""
        best, is_open = self._best_terms(bounds)
        surplus = self._surplus(best)
        open_terms = self.sums(is_open)
        surplus[(surplus < 0) & (open_terms == 0)] = np.inf
        is_rest_bounded = open_terms[self.owners] == is_open
        ends = np.where(is_rest_bounded, best - surplus[self.owners], -np.inf) / self.values
        lower, upper = np.array(bounds)
        np.maximum.at(lower, self.variables, np.where(self.values > 0, ends, -np.inf))
        np.minimum.at(upper, self.variables, np.where(self.values < 0, ends, np.inf))
        return Bounds(lower, upper)

    def _best_terms(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        """The most that each term can add, and whether that is without a bound. Then it is 0."""
        lower, upper = bounds.at(self.variables)
        best = self.values * np.where(self.values > 0, upper, lower)
        is_open = best > FAR_TERM
        return np.where(is_open, 0, best), is_open

    def _surplus(self, best_terms: np.ndarray) -> np.ndarray:
        return self.sums(best_terms + self.safety * np.abs(best_terms)) - self.least


class Propagated(NamedTuple):
    """If the rows clash, the `bounds` keep as many of them as came easily."""

    bounds: Bounds
    left: Inequalities
    rows_clash: bool


def propagated(
    left: Inequalities,
    bounds: Bounds,
    is_whole: np.ndarray | bool = True,
    products: Products = NO_PRODUCTS,
    effort: float = 1.0,
) -> Propagated:
    """Bounds that hold wherever the inequalities do. `effort` scales the number of rounds."""
    entries = len(left.owners)
    rounds = round(effort * (20 + 20_000_000 / (entries + 10_000)))
    idle_rounds = min(MOST_IDLE_ROUNDS, LEAST_IDLE_ROUNDS + IDLE_VISITS // (entries + 1))
    columns = _with_products(bounds, products)
    left = left.given(columns)
    for _ in range(rounds):
        tighter = _of_variables(left.narrowed(columns), products)
        tighter = _fitted(tighter, bounds, is_whole)
        if tighter.is_beyond_values.any():  # Rows that clash can push a bound up without end.
            break
        if not _has_gained(bounds, tighter, is_whole):
            bounds = tighter
            break
        if np.count_nonzero(tighter.ranges) == np.count_nonzero(bounds.ranges):
            idle_rounds -= 1
        bounds = tighter
        columns = _with_products(bounds, products)
        left = left.given(columns)
        if not idle_rounds:
            break
    return Propagated(bounds, left, left.cannot_hold(columns))


def _with_products(bounds: Bounds, products: Products) -> Bounds:
    if not products:
        return bounds
    return bounds.joined(bounds.of_products(products.first, products.second))


def _of_variables(columns: Bounds, products: Products) -> Bounds:
    """The variables' own bounds, narrowed by those of the products that they are in."""
    if not products:
        return columns
    n = len(columns.lower) - len(products)
    of_products = Bounds(columns.lower[n:], columns.upper[n:])
    lower, upper = np.array(columns)[:, :n]
    is_square = products.first == products.second
    for factor, other in ((products.first, products.second), (products.second, products.first)):
        low, high = _factor(of_products, columns.at(other), is_square)
        np.fmax.at(lower, factor, low - SAFETY * np.abs(low))
        np.fmin.at(upper, factor, high + SAFETY * np.abs(high))
    return Bounds(lower, upper)


def _factor(product: Bounds, other: Bounds, is_square: np.ndarray) -> Bounds:
    """What a factor may be. One beside a factor that can be 0 may be anything."""
    divides = ((other.lower > 0) | (other.upper < 0)) & ~is_square
    low, high = product.times(Bounds(*(1 / np.where(divides, each, 1) for each in other)))
    root = np.where(is_square, np.sqrt(np.maximum(product.upper, 0)), np.inf)
    return Bounds(np.where(divides, low, -root), np.where(divides, high, root))


def _fitted(tighter: Bounds, before: Bounds, is_whole: np.ndarray | bool) -> Bounds:
    """Whole where they must be. If they cross, the lower one wins, and some row then breaks."""
    lower = np.where(is_whole, np.ceil(tighter.lower), tighter.lower)
    upper = np.where(is_whole, np.floor(tighter.upper), tighter.upper)
    lower = np.minimum(lower, before.upper)
    return Bounds(lower + 0.0, np.maximum(upper, lower) + 0.0)


def _has_gained(before: Bounds, after: Bounds, is_whole: np.ndarray | bool) -> bool:
    """The bounds of continuous variables can creep for ever, so small gains do not count there."""
    moved = np.flatnonzero((after.lower > before.lower) | (after.upper < before.upper))
    is_whole = np.broadcast_to(is_whole, before.lower.shape)[moved]
    before = before.at(moved)
    after = after.at(moved)
    became_finite = np.isinf(before).sum(axis=0) > np.isinf(after).sum(axis=0)
    return bool((is_whole | became_finite | (after.ranges < 0.9 * before.ranges)).any())
