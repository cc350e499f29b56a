"""Take out the continuous variables that follow the discrete ones, as `model.dependence` classes them.

    y = 3 a + 2 b,  0 <= y <= 4            becomes   0 <= 3 a + 2 b <= 4,  with 3 a + 2 b wherever y stood
    2 a + 7 b + s >= 30,  s costs 2        becomes   the soft row 2 a + 7 b >= 30, of weight 2

This is done in float64. So each row is widened by what it may have rounded, and the transform states the `error` of
its objective. No feasible assignment is lost, and the pool judges each answer on the stated model.
"""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.constraints import Constraints, Ranges
from dem_jax.model.dependence import Dependence, Entries
from dem_jax.model.exact import EPSILON, as_short_decimals, is_whole
from dem_jax.model.limits import MAX_ENTRIES
from dem_jax.model.prices import Prices
from dem_jax.model.problem import Continuous, Problem, column_bounds, constrained, is_factor, rows_of
from dem_jax.model.products import Products
from dem_jax.transforms.base import Transform
from dem_jax.transforms.rewrites.edits import mapped
from dem_jax.transforms.rewrites.soft_rows import steps_of_misses

GROWTH, FEW_ENTRIES = 5, 100_000
"""A chain of n definitions gives n²/2 entries. Past so many times the problem's own, plus a few, it stays as it is."""
ROUNDINGS = 4
"""That a term goes through, besides one for each doubling of the length of a chain."""
OF_A_STEP = 1e-3
"""The tolerance of a row whose values lie on a grid."""


class _Formulas(NamedTuple):
    """Square matrices over the columns, the rows' products and the number 1. Each row gives one by those that stay.

    Attributes:
        values: the coefficients.
        sizes: what they would be if no terms had cancelled.
        rounding: the share of its size by which a coefficient may be off.
    """

    values: sp.csr_array
    sizes: sp.csr_array
    rounding: float


class _Rows(NamedTuple):
    """Rows over the columns, the products and the number 1. `sizes` are those of the terms in each of two limits."""

    terms: sp.csr_array
    limits: np.ndarray
    sizes: np.ndarray
    origins: np.ndarray
    names: tuple[Hashable, ...]
    prices: Prices


def without_continuous(problem: Problem, insists: bool = False) -> Transform:
    """For bits or integers. Unless all can go, only those go that must: the fixed and the defined ones of products."""
    if not problem._continuous.labels:
        return Transform.none(problem)
    dependence = problem._completion.dependence
    must_go = bool(is_factor(problem)[problem.n :].any())
    staying = dependence.staying
    if len(staying):
        if not must_go:
            return Transform.none(problem)
        staying = np.union1d(staying, dependence.slacks.columns)
        dependence = dependence._replace(slacks=dependence.slacks.where(np.zeros(0, int)))
    own_entries = rows_of(problem).over_terms.matrix.nnz + len(problem.linear)
    most = MAX_ENTRIES if insists or must_go else GROWTH * own_entries + FEW_ENTRIES
    kept = np.append(np.arange(problem.n), staying).astype(np.int64)
    formulas = _formulas(problem, dependence, kept, most)
    rows = _rows_without_their_own(problem, dependence)
    if formulas is None or _entries_of_product(rows.terms, formulas.sizes) > most:
        if insists or must_go:
            raise ValueError(f"without its continuous variables, the model has over {MAX_ENTRIES:,} entries")
        return Transform.none(problem)
    return _substituted(problem, rows, formulas, kept)


def _defined(problem: Problem, dependence: Dependence) -> tuple[Entries, np.ndarray]:
    """The entry of each defined variable in its own row, and the value that this row then has."""
    parts = zip(np.zeros((3, 0), np.int64), *dependence.defined, strict=True)
    rows, columns, limits = map(np.concatenate, parts)
    return Entries(rows, columns, rows_of(problem).matrix[rows][:, columns].diagonal()), limits


def _formulas(problem: Problem, dependence: Dependence, kept: np.ndarray, most_entries: int) -> _Formulas | None:
    """Each is first written in terms of the others. Squaring the matrix then follows chains of twice the length."""
    terms, (own, limits) = rows_of(problem).over_terms.matrix, _defined(problem, dependence)
    width, one = len(problem.linear), terms.shape[1]
    shape, stays = (one + 1, one + 1), np.append(kept, np.arange(width, one + 1))
    settled = np.setdiff1d(np.arange(width), kept)
    others = sp.hstack([-terms[own.rows], limits[:, None]], "coo")
    is_other = others.col != own.columns[others.row]
    values = (
        sp.csr_array((np.ones(len(stays)), (stays, stays)), shape)
        + sp.csr_array((dependence.start[settled], (settled, np.full(len(settled), one))), shape)
        + sp.csr_array((is_other * others.data / own.values[others.row], (own.columns[others.row], others.col)), shape)
    )
    sizes, doublings = abs(values), 0
    while sizes[:, settled].nnz:
        if _entries_of_product(sizes, sizes) > most_entries:
            return None
        values, sizes, doublings = values @ values, sizes @ sizes, doublings + 1
    return _Formulas(values, sizes, (ROUNDINGS + doublings) * EPSILON) if np.isfinite(sizes.data).all() else None


def _entries_of_product(left: sp.csr_array, right: sp.csr_array) -> int:
    """At most."""
    return int(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))


def _rows_without_their_own(problem: Problem, dependence: Dependence) -> _Rows:
    """A defining row now holds its variable's bounds, and a row with slacks is as much wider as they can move it.

    Each slack that is dearer than the one before adds a soft row, which begins where that slack comes into use.
    """
    rows, bounds, (own, defined_limits) = rows_of(problem), column_bounds(problem), _defined(problem, dependence)
    terms = rows.over_terms.matrix
    terms = sp.hstack([terms - sp.csr_array((own.values, own[:2]), terms.shape), sp.csr_array((len(rows), 1))], "csr")
    limits = np.stack([rows.lower, rows.upper])
    limits[:, own.rows] = defined_limits
    sizes = np.abs(limits)

    def widen(entries: Entries) -> None:
        moves = entries.values * (np.array(bounds.at(entries.columns)) - dependence.start[entries.columns])
        moves = np.sort(moves, axis=0)[::-1]
        limits[:, entries.rows] -= moves
        sizes[:, entries.rows] += np.abs(moves)

    widen(own)
    slacks = dependence.slacks
    prices = np.abs(problem.linear[slacks.columns] / slacks.values)
    turns = dependence.slack_turns
    weights = prices - np.where(turns > 0, np.roll(prices, 1), 0)
    soft_limits, soft_sizes = np.zeros((2, 2, len(prices)))
    for turn in range(turns.max(initial=-1) + 1):
        current = slacks.where(turns == turn)
        soft_limits[:, turns == turn], soft_sizes[:, turns == turn] = limits[:, current.rows], sizes[:, current.rows]
        widen(current)

    priced = np.flatnonzero(weights > 0)
    origins = np.append(np.arange(len(rows)), slacks.rows[priced])
    names = (*rows.names, *(("price", rows.names[slacks.rows[k]], int(turns[k])) for k in priced))
    return _Rows(
        terms[origins],
        np.hstack([limits, soft_limits[:, priced]]),
        np.hstack([sizes, soft_sizes[:, priced]]),
        origins,
        names,
        rows.all_prices.joined(Prices(weights[priced], np.zeros(len(priced), bool))),
    )


def _times(terms: sp.csr_array, formulas: _Formulas) -> sp.csr_array:
    """With coefficients such as 3460.5599999874 put back to the 3460.56 that they stand for."""
    sizes = sp.coo_array(abs(terms) @ formulas.sizes)
    values = (terms @ formulas.values)[sizes.row, sizes.col] if sizes.nnz else np.zeros(0)
    product = sp.csr_array((as_short_decimals(values, formulas.rounding * sizes.data), sizes.coords), sizes.shape)
    product.eliminate_zeros()
    return product


def _substituted(problem: Problem, new: _Rows, formulas: _Formulas, kept: np.ndarray) -> Transform:
    """First in the linear terms, with the objective as one more row, and then in the products."""
    stated, width, n = rows_of(problem), len(problem.linear), problem.n
    costs = np.pad(problem.linear, (0, new.terms.shape[1] - width))
    before = sp.vstack([new.terms, costs[None, :]], "csr")
    after = _times(before, formulas)
    inherited = after[:, width:-1].tocoo()
    factors = stated.products.first[inherited.col], stated.products.second[inherited.col]
    products, count = Products.of(inherited.row, *factors, inherited.data), len(new.origins)
    constants = after[:, [-1]].toarray()[:, 0]

    sizes = _sizes_of_terms(problem, formulas)
    errors = formulas.rounding * (abs(before) @ sizes)
    linear, prices = after[:count, :width], new.prices if new.prices.is_soft.any() else None
    limits = _limits(stated, new, constants[:count], errors[:count], formulas.rounding, stated.holds_any_from(n))
    in_rows = products.only(np.arange(count), count + 1)
    rows = Constraints(linear, names=new.names, products=in_rows, prices=prices, **limits._asdict())
    rows = rows.only(np.flatnonzero(np.isfinite(rows.lower) | np.isfinite(rows.upper)))

    last = products.in_row(count)
    pairs = problem.quadratic + sp.csr_array((last.values, (last.first, last.second)), (width, width))
    objective = {"linear": after[[count], :width].toarray()[0], "offset": problem.offset + constants[count]}
    linear_part = constrained(dataclasses.replace(problem, quadratic=pairs, **objective), rows)
    labels, bounds = problem._continuous
    continuous = Continuous(tuple(labels[j] for j in kept[n:] - n), bounds.at(kept[n:] - n))
    onto, shift = formulas.values[:width][:, kept], formulas.values[:width][:, [-1]].toarray()[:, 0]
    smaller = mapped(linear_part, onto, shift, problem.bounds, continuous)

    error = errors[count] + _error_of_products(problem, sizes[:width], formulas.rounding)
    if smaller.constraints:
        smaller = constrained(smaller, _on_their_grids(smaller.constraints, n))
        error += _price_of_tolerances(rows_of(smaller))
    return Transform(dataclasses.replace(smaller, _labels=problem._labels), np.asarray, np.asarray, error=error)


def _sizes_of_terms(problem: Problem, formulas: _Formulas) -> np.ndarray:
    """How large each column, each product and the number 1 would get if no terms cancelled."""
    width, products = len(problem.linear), rows_of(problem).products
    own = np.pad(problem.bounds.usual_sizes, (0, width - problem.n))
    of_factors = (formulas.sizes @ np.concatenate([own, np.zeros(len(products)), [1]]))[:width]
    return formulas.sizes @ np.concatenate([own, products.at(of_factors), [1]])


def _error_of_products(problem: Problem, sizes: np.ndarray, rounding: float) -> float:
    pairs = problem.quadratic.tocoo()
    terms = np.abs(pairs.data) * sizes[pairs.row] * sizes[pairs.col]
    return 2 * rounding * float(terms[pairs.col >= problem.n].sum())


def _limits(
    stated: Constraints, new: _Rows, constants: np.ndarray, errors: np.ndarray, rounding: float, is_mixed: np.ndarray
) -> Ranges:
    """A row without continuous variables keeps its own."""
    of_sides = errors + rounding * np.where(np.isfinite(new.sizes), new.sizes, 0)
    lower, upper = as_short_decimals(new.limits - constants, of_sides)
    below, above = stated.tolerances[new.origins] + 2 * of_sides
    changed = lower, upper, lower - below, upper + above
    return Ranges(*np.where(is_mixed[new.origins], changed, stated.ranges.at(new.origins)))


def _on_their_grids(rows: Constraints, n: int) -> Constraints:
    """Where no value lies just beyond a limit, the tolerance may as well be the one that suits the searches."""
    steps = steps_of_misses(rows)
    is_on_grid = ~np.isnan(steps) & ~rows.holds_any_from(n)
    is_exact = is_on_grid & rows.has_whole_terms & is_whole(rows.lower) & is_whole(rows.upper)
    room = np.where(is_on_grid, OF_A_STEP * steps, 0)
    floor = np.where(is_exact, rows.lower, np.minimum(rows.floor, rows.lower - room))
    ceiling = np.where(is_exact, rows.upper, np.maximum(rows.ceiling, rows.upper + room))
    return dataclasses.replace(rows, floor=floor, ceiling=ceiling)


def _price_of_tolerances(rows: Constraints) -> float:
    """A soft row costs nothing within its tolerance, but the slack that it stands for did."""
    soft = rows.only(np.flatnonzero(rows.all_prices.is_soft))
    return math.fsum(soft.all_prices.of(soft.tolerances * np.isnan(steps_of_misses(soft))))
