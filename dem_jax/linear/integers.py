"""A problem on integers from 0, with any products and soft rows, as a mixed-integer linear program.

HiGHS gets the integers themselves. Each product gets a column. It is exact by McCormick's rows if a factor is a bit,
and by secants if it is a small square that is only pushed down. Otherwise one factor is also written in binary digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.linear.program import LARGEST_REAL, LARGEST_WHOLE, Program, is_well_scaled, row_scales
from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.exact import EPSILON
from dem_jax.model.grids import common_step
from dem_jax.model.problem import Problem, rows_of
from dem_jax.model.products import Products
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.rewrites.product_variables import envelope
from dem_jax.transforms.rewrites.soft_rows import steps_of_misses

EXACT_SQUARES, EXACT_PRICES = 256, 32
"""Up to how many steps the secants of a square are all there: for a variable, and for the excess of a soft row."""
SPREAD = 1.25
"""Beyond that, each secant lies this many times further out than the last."""
SMALLEST_COST = 1e-3
"""HiGHS may take a column that costs less than this for one that costs nothing."""


class _Builder:
    """Columns, each with the way in which it follows from those before it, and rows."""

    def __init__(self, most: np.ndarray) -> None:
        self.most = most
        self.blocks: list[tuple[sp.csr_array, np.ndarray, np.ndarray]] = []
        self._rules: list[Callable[[np.ndarray], np.ndarray]] = []

    def columns(self, most: np.ndarray, rule: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        self.most = np.append(self.most, most)
        self._rules.append(rule)
        return np.arange(len(self.most) - len(most), len(self.most))

    def pick(self, columns: np.ndarray) -> sp.csr_array:
        """One row for each of them."""
        return sp.eye_array(len(self.most), format="csr")[columns]

    def rows(self, matrix: sp.sparray, lower: np.ndarray | float, upper: np.ndarray | float) -> None:
        self.blocks.append((sp.csr_array(matrix), np.full(matrix.shape[0], lower), np.full(matrix.shape[0], upper)))

    def completed(self, x: np.ndarray) -> np.ndarray:
        z = x.astype(np.float64)
        for rule in self._rules:
            z = np.append(z, rule(z))
        return z

    def stacked(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        matrices, lower, upper = zip(*self.blocks, strict=True)
        matrix = sp.vstack([_widened(each, len(self.most)) for each in matrices], "csr")
        matrix.eliminate_zeros()
        scales = row_scales(matrix)
        matrix = sp.csr_array(sp.diags_array(scales) @ matrix)
        matrix.sort_indices()  # Or else SciPy would, in place, while another thread sends the program to HiGHS.
        return matrix, scales * np.hstack(lower), scales * np.hstack(upper)


class _Pushed(NamedTuple):
    """For each product, whether anything gains from its column being too low, and too high."""

    down: np.ndarray
    up: np.ndarray


def program_of(problem: Problem, excluded: np.ndarray | None = None) -> Program:
    """`excluded` holds assignments, as rows, that are to be infeasible."""
    rows = rows_of(problem)
    pairs, builder = problem.quadratic.tocoo(), _Builder(problem.bounds.upper)
    # The objective is one more row, with an upper limit.
    terms = rows.products.joined(Products(0 * pairs.row, pairs.row, pairs.col, problem.sign * pairs.data), len(rows))
    factors, which = terms.pairs()
    has_upper, has_lower = np.append(rows.upper < np.inf, True), np.append(rows.lower > -np.inf, False)
    limited = np.stack([has_upper[terms.rows], has_lower[terms.rows]])
    pushed = _Pushed(*(np.bincount(which, each) > 0 for each in np.where(terms.values > 0, limited, limited[::-1])))
    _add_products(builder, factors, pushed, excluded)
    whole_columns = len(builder.most)

    linear = sp.vstack([rows.matrix, sp.csr_array(problem.sign * problem.linear[None, :])])
    in_products = sp.csr_array((terms.values, (terms.rows, which)), (len(rows) + 1, factors.shape[1]))
    matrix, is_soft = _widened(sp.hstack([linear, in_products]), whole_columns), rows.all_prices.is_soft
    builder.rows(matrix[np.flatnonzero(~is_soft)], rows.floor[~is_soft], rows.ceiling[~is_soft])
    prices = _add_prices(builder, rows.only(np.flatnonzero(is_soft)), matrix[np.flatnonzero(is_soft)], problem.bounds)
    costs = np.append(matrix[[-1]].toarray()[0], prices)
    unit = _unit_of(costs)
    error = 4 * EPSILON * float(np.abs(costs) @ builder.most)
    (matrix, lower, upper), columns = builder.stacked(), (builder.most, problem.n, whole_columns, builder.completed)
    return Program(costs / unit, matrix, lower, upper, *columns, unit, problem.sign * problem.offset, error)


def is_reliable(program: Program) -> bool:
    """Whether HiGHS's tolerances can tell its assignments apart."""
    sizes = np.abs(program.costs[program.costs != 0])
    is_moderate = program.most.max(initial=0) < 2**LARGEST_WHOLE and sizes.min(initial=1) > SMALLEST_COST
    return bool(is_moderate) and is_well_scaled(program.matrix)


def _widened(matrix: sp.sparray, width: int) -> sp.csr_array:
    wider = sp.csr_array(matrix, copy=True)
    wider.resize((matrix.shape[0], width))
    return wider


def _unit_of(costs: np.ndarray) -> float:
    """Whole costs let HiGHS prune far more."""
    largest, step = np.abs(costs).max(initial=0), common_step(costs)
    return step if step and largest < step * 2**LARGEST_WHOLE else 2.0 ** (np.frexp(largest)[1] - LARGEST_REAL + 4)


def _add_products(builder: _Builder, factors: np.ndarray, pushed: _Pushed, excluded: np.ndarray | None) -> None:
    """Their columns come first among those that are added."""
    ranges = builder.most
    products = _add_envelopes(builder, factors, pushed)
    narrow, wide = np.where(ranges[factors[0]] <= ranges[factors[1]], factors, factors[::-1])
    is_convex = (narrow == wide) & pushed.down
    _add_secants(builder, narrow[is_convex], products[is_convex], np.ones(is_convex.sum()), EXACT_SQUARES)
    in_digits = np.flatnonzero((ranges[narrow] > 1) & ~(is_convex & ~pushed.up & (ranges[narrow] <= EXACT_SQUARES)))

    has_digits = (ranges > 1) & ((excluded is not None) | np.isin(np.arange(len(ranges)), narrow[in_digits]))
    encoding = Encoding.of(ranges * has_digits, lambda span: [1 << k for k in range(span.bit_length())])
    digits = builder.columns(np.ones(len(encoding.owners)), lambda z: encoding.bits(z[: len(ranges), None])[:, 0])
    written = np.flatnonzero(has_digits)
    builder.rows(builder.pick(written) - encoding.matrix[written] @ builder.pick(digits), 0, 0)

    parts = encoding.matrix[narrow[in_digits]].tocoo()
    of_parts = in_digits[parts.row]
    partial = _add_envelopes(
        builder, np.stack([digits[parts.col], wide[of_parts]]), _Pushed(*(each[of_parts] for each in pushed))
    )
    sums = sp.csr_array((parts.data, (parts.row, partial)), (len(in_digits), len(builder.most)))
    builder.rows(builder.pick(products[in_digits]) - sums, 0, 0)
    if excluded is not None:
        known = np.hstack([excluded[:, ~has_digits], encoding.bits(excluded.T).T])
        bits = builder.pick(np.append(np.flatnonzero(~has_digits), digits))
        builder.rows(sp.csr_array(1.0 - 2 * known) @ bits, 1.0 - known.sum(axis=1), np.inf)


def _add_envelopes(builder: _Builder, factors: np.ndarray, pushed: _Pushed) -> np.ndarray:
    products = builder.columns(builder.most[factors].prod(axis=0), lambda z: z[factors].prod(axis=0))
    for chosen, from_below in zip(pushed, (True, False), strict=True):
        matrix, upper = envelope(
            Bounds(0 * builder.most, builder.most), factors[:, chosen], products[chosen], from_below
        )
        needed = slice(from_below * chosen.sum(), None)  # The first rows from below only say that it is not negative.
        builder.rows(matrix[needed], -np.inf, upper[needed])
    return products


def _add_secants(builder: _Builder, roots: np.ndarray, squares: np.ndarray, steps: np.ndarray, exact: int) -> None:
    """Lines below each square, through two neighbours of its grid. With no grid, its step is NaN, and they touch."""
    places = np.unique(np.append(np.arange(exact), np.floor(exact * SPREAD ** np.arange(200))))
    spacing = np.where(np.isnan(steps), builder.most[roots] / (8 * exact), steps)
    counts = np.searchsorted(places, builder.most[roots] / np.where(spacing > 0, spacing, 1))
    owners = np.repeat(np.arange(len(roots)), counts)
    left = spacing[owners] * places[np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]]
    right = left + np.nan_to_num(steps[owners])
    lines = sp.diags_array(left + right) @ builder.pick(roots[owners]) - builder.pick(squares[owners])
    builder.rows(lines, -np.inf, left * right)


def _add_prices(builder: _Builder, soft: Constraints, matrix: sp.csr_array, bounds: Bounds) -> np.ndarray:
    """A column for the excess of each soft row, and one for its square where that is priced. Return their costs."""
    steps, (weights, is_squared) = steps_of_misses(soft), soft.all_prices
    lower, upper = np.where(np.isnan(steps), [soft.floor, soft.ceiling], [soft.lower, soft.upper])
    least, most = soft.terms.reach(bounds, len(soft))
    widest = np.maximum(np.maximum(most - upper, lower - least), 0)

    def excess_at(z: np.ndarray) -> np.ndarray:
        return np.abs((values := matrix @ z) - np.clip(values, lower, upper))

    excess = builder.columns(widest, excess_at)
    matrix_now, has_upper, has_lower = _widened(matrix, len(builder.most)), upper < np.inf, lower > -np.inf
    builder.rows((matrix_now - builder.pick(excess))[has_upper], -np.inf, upper[has_upper])
    builder.rows((matrix_now + builder.pick(excess))[has_lower], lower[has_lower], np.inf)
    squares = builder.columns(widest[is_squared] ** 2, lambda z: z[excess[is_squared]] ** 2)
    _add_secants(builder, excess[is_squared], squares, steps[is_squared], EXACT_PRICES)
    return np.append(weights * ~is_squared, weights[is_squared])
