"""A problem with any products and soft rows, as a mixed-integer linear program. Its factors must go up from 0.

HiGHS gets the integers themselves. Each product gets a column. It is exact by McCormick's rows if a factor is a bit,
and by secants if it is a small square that is only pushed down. Otherwise one factor is also written in binary digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.linear.program import LARGEST_REAL, LARGEST_WHOLE, Program, row_scales
from dem_jax.linear.trust import WIDEST_ROW
from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.exact import EPSILON, is_whole
from dem_jax.model.grids import common_step, steps_of_rows
from dem_jax.model.problem import Problem, column_bounds, is_discrete, is_multiplied, rows_of
from dem_jax.model.products import Products
from dem_jax.transforms.encoding import Encoding
from dem_jax.transforms.rewrites.product_variables import envelope
from dem_jax.transforms.rewrites.soft_rows import steps_of_misses

EXACT_SQUARES, EXACT_PRICES = 256, 32
"""Up to how many steps the secants of a square are all there: for a variable, and for the excess of a soft row."""
SPREAD = 1.25
"""Beyond that, each secant lies this many times further out than the last."""
SMALLEST_MIXED = 6
"""With continuous variables, the smallest cost is scaled to this power of two, if the largest allows it."""


class _Builder:
    """Columns, each with the way in which it follows from those before it, and rows."""

    def __init__(self, problem: Problem) -> None:
        # Not the problem itself, which a remembered program would keep alive.
        self._completion = problem._completion if problem._continuous.labels else None
        self.least, self.most = column_bounds(problem)
        self.is_whole = np.arange(len(self.most)) < problem.n
        self.blocks: list[tuple[sp.csr_array, np.ndarray, np.ndarray]] = []
        self._rules: list[Callable[[np.ndarray], np.ndarray]] = []

    def columns(self, most: np.ndarray, rule: Callable[[np.ndarray], np.ndarray], is_whole: bool = True) -> np.ndarray:
        """They go up from 0."""
        self.least, self.most = np.pad(self.least, (0, len(most))), np.append(self.most, most)
        self.is_whole = np.append(self.is_whole, np.full(len(most), is_whole))
        self._rules.append(rule)
        return np.arange(len(self.most) - len(most), len(self.most))

    def pick(self, columns: np.ndarray) -> sp.csr_array:
        """One row for each of them."""
        return sp.eye_array(len(self.most), format="csr")[columns]

    def rows(self, matrix: sp.sparray, lower: np.ndarray | float, upper: np.ndarray | float) -> None:
        self.blocks.append((sp.csr_array(matrix), np.full(matrix.shape[0], lower), np.full(matrix.shape[0], upper)))

    def completed(self, x: np.ndarray) -> np.ndarray:
        z = x.astype(np.float64) if self._completion is None else self._completion.of(x[:, None]).values[:, 0]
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
    pairs, builder = problem.quadratic.tocoo(), _Builder(problem)
    # The objective is one more row, with an upper limit.
    terms = rows.products.joined(Products(0 * pairs.row, pairs.row, pairs.col, problem.sign * pairs.data), len(rows))
    factors, which = terms.pairs()
    has_upper, has_lower = np.append(rows.upper < np.inf, True), np.append(rows.lower > -np.inf, False)
    limited = np.stack([has_upper[terms.rows], has_lower[terms.rows]])
    pushed = _Pushed(*(np.bincount(which, each) > 0 for each in np.where(terms.values > 0, limited, limited[::-1])))
    _add_products(builder, factors, pushed, excluded, problem.n)

    linear = sp.vstack([rows.matrix, sp.csr_array(problem.sign * problem.linear[None, :])])
    in_products = sp.csr_array((terms.values, (terms.rows, which)), (len(rows) + 1, factors.shape[1]))
    matrix = _widened(sp.hstack([linear, in_products]), len(builder.most))
    hard, soft = (np.flatnonzero(rows.all_prices.is_soft == each) for each in (False, True))
    builder.blocks.insert(0, _in_whole_numbers(rows.hard, matrix[hard], builder))
    prices = _add_prices(builder, rows.only(soft), matrix[soft], column_bounds(problem))
    costs = np.append(matrix[[-1]].toarray()[0], prices)
    in_units, unit = _in_units(costs, bool(problem._continuous.labels))

    bounds, (matrix, lower, upper) = Bounds(builder.least, builder.most), builder.stacked()
    misfits = np.abs(costs - in_units * unit) + EPSILON * np.abs(costs) * ~(is_whole(costs) & is_whole(np.array(unit)))
    error = float(misfits @ np.where(builder.is_whole, bounds.usual_sizes, 0))
    columns = bounds, problem.n, builder.is_whole, builder.completed
    lower, upper = _without_idle_limits(matrix, lower, upper, bounds)
    return Program(in_units, matrix, lower, upper, *columns, unit, problem.sign * problem.offset, error)


def is_linearisable(problem: Problem) -> bool:
    """Whether all that is multiplied or squared is whole, and has bounds."""
    if is_discrete(problem):
        return True
    in_products = is_multiplied(problem)
    return not (in_products[problem.n :].any() or problem.bounds.is_too_wide[in_products[: problem.n]].any())


def _in_whole_numbers(
    rows: Constraints, matrix: sp.csr_array, builder: _Builder
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """HiGHS gets each row as exactly as it can be stated. It errs far more often on an equality that is a narrow range.

    A row of whole variables whose coefficients have a common step is counted in that. One with continuous variables
    keeps its stated limits. Any other is as wide as its tolerance.
    """
    owners, count = row_of_each_entry(matrix), len(rows)
    is_mixed = np.bincount(owners, ~builder.is_whole[matrix.indices], count) > 0
    steps = np.where(is_mixed, np.nan, steps_of_rows(matrix))
    whole = np.rint(matrix.data / steps[owners])
    misfits = np.abs(matrix.data - whole * steps[owners])
    misfits[misfits <= 2 * EPSILON * np.abs(matrix.data)] = 0  # A decimal is not quite its float64.
    sizes = Bounds(builder.least, builder.most).usual_sizes
    give = np.bincount(owners, misfits * sizes[matrix.indices], count)
    # In an inequality of long decimals, HiGHS does better with the decimals than with huge whole numbers.
    must_be_exact = (np.isfinite(rows.lower) & np.isfinite(rows.upper)) | (steps >= 1)
    largest = np.where(must_be_exact, 2**LARGEST_WHOLE, WIDEST_ROW)
    fits = (np.bincount(owners, ~(np.abs(whole) <= largest[owners]), count) == 0) & (give < steps / 4)
    floor, ceiling = (rows.floor - give) / steps, (rows.ceiling + give) / steps
    floor, ceiling = np.ceil(floor - 4 * EPSILON * np.abs(floor)), np.floor(ceiling + 4 * EPSILON * np.abs(ceiling))
    lower = np.where(fits, floor, np.where(is_mixed, rows.lower, rows.floor))
    upper = np.where(fits, ceiling, np.where(is_mixed, rows.upper, rows.ceiling))
    values = np.where(fits[owners], whole, matrix.data)
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape), lower, upper


def _without_idle_limits(
    matrix: sp.csr_array, lower: np.ndarray, upper: np.ndarray, bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """A limit that is far beyond what its row can reach is none."""
    reach = 1 + 2 * (abs(matrix) @ bounds.sizes)
    return np.where(lower < -reach, -np.inf, lower), np.where(upper > reach, np.inf, upper)


def _widened(matrix: sp.sparray, width: int) -> sp.csr_array:
    wider = sp.csr_array(matrix, copy=True)
    wider.resize((matrix.shape[0], width))
    return wider


def _in_units(costs: np.ndarray, has_continuous: bool) -> tuple[np.ndarray, float]:
    """The costs as HiGHS gets them, and their unit. Whole costs let it prune far more."""
    sizes = np.abs(costs[costs != 0])
    largest, step = sizes.max(initial=0), None if has_continuous else common_step(costs)
    if step and largest < step * 2**LARGEST_WHOLE:
        return np.rint(costs / step), step
    exponent = np.frexp(largest)[1] - LARGEST_REAL
    if has_continuous:  # Larger costs would ask more digits of the duals than they have.
        exponent = max(exponent, np.frexp(sizes.min(initial=largest))[1] - SMALLEST_MIXED)
    return np.ldexp(costs, -exponent), float(np.ldexp(1.0, exponent))


def _add_products(builder: _Builder, factors: np.ndarray, pushed: _Pushed, excluded: np.ndarray | None, n: int) -> None:
    """Their columns come first among those that are added."""
    ranges = builder.most[:n]
    products = _add_envelopes(builder, factors, pushed)
    narrow, wide = np.where(ranges[factors[0]] <= ranges[factors[1]], factors, factors[::-1])
    is_convex = (narrow == wide) & pushed.down
    _add_secants(builder, narrow[is_convex], products[is_convex], np.ones(is_convex.sum()), EXACT_SQUARES)
    in_digits = np.flatnonzero((ranges[narrow] > 1) & ~(is_convex & ~pushed.up & (ranges[narrow] <= EXACT_SQUARES)))

    has_digits = (ranges > 1) & ((excluded is not None) | np.isin(np.arange(len(ranges)), narrow[in_digits]))
    encoding = Encoding.of(np.where(has_digits, ranges, 0), lambda span: [1 << k for k in range(span.bit_length())])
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
        matrix, upper = envelope(Bounds(builder.least, builder.most), factors[:, chosen], products[chosen], from_below)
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
    with np.errstate(invalid="ignore"):
        widest = np.fmax(np.fmax(most - upper, lower - least), 0)

    def excess_at(z: np.ndarray) -> np.ndarray:
        return np.abs((values := matrix @ z) - np.clip(values, lower, upper))

    excess = builder.columns(widest, excess_at, is_whole=False)
    matrix_now, has_upper, has_lower = _widened(matrix, len(builder.most)), upper < np.inf, lower > -np.inf
    builder.rows((matrix_now - builder.pick(excess))[has_upper], -np.inf, upper[has_upper])
    builder.rows((matrix_now + builder.pick(excess))[has_lower], lower[has_lower], np.inf)
    squares = builder.columns(widest[is_squared] ** 2, lambda z: z[excess[is_squared]] ** 2, is_whole=False)
    _add_secants(builder, excess[is_squared], squares, steps[is_squared], EXACT_PRICES)
    return np.append(weights * ~is_squared, weights[is_squared])
