"""Hard rows with products that say no more than some linear rows do, such as xy = 0 and x = xy."""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, constrained
from dem_jax.model.products import NO_PRODUCTS, Products


class _Replacement(NamedTuple):
    """Rows to take the place of some that have products. `sources` holds the number of the row that each comes from."""

    replaced: np.ndarray
    sources: np.ndarray
    matrix: sp.csr_array
    lower: np.ndarray | float
    upper: np.ndarray | float
    products: Products = NO_PRODUCTS


def without_disguises(problem: Problem) -> Problem:
    """The same feasible assignments, on the same variables."""
    rows = problem.constraints
    for rule in (_term_by_term, _on_two_bits, _by_cases):
        if rows and rows.products:
            has_products = np.bincount(rows.products.rows, minlength=len(rows)) > 0
            found = rule(rows, problem.bounds, has_products & ~rows.all_prices.is_soft)
            rows = _with_replacement(rows, found, problem.bounds) if len(found.replaced) else rows
    return problem if rows is problem.constraints else constrained(problem, rows)


def _with_replacement(rows: Constraints, found: _Replacement, bounds: Bounds) -> Constraints:
    counts, sources = Counter(found.sources.tolist()), enumerate(found.sources.tolist())
    names: list[Hashable] = [
        rows.names[k] if counts[k] == 1 else ("part", rows.names[k], place) for place, k in sources
    ]
    new = Constraints.of(found.matrix, found.lower, found.upper, names, products=found.products, bounds=bounds)
    return rows.only(np.setdiff1d(np.arange(len(rows)), found.replaced)).joined(new)


def _term_by_term(rows: Constraints, bounds: Bounds, is_open: np.ndarray) -> _Replacement:
    """A row that holds only with every term at its least, or every term at its most, is one row for each term."""
    terms, n, count = rows.terms, len(bounds.lower), len(rows)
    spans, (least, most), smallest = terms.spans(bounds), terms.reach(bounds, count), np.full(count, np.inf)
    np.minimum.at(smallest, terms.rows, np.abs(terms.values))
    is_low = (rows.floor <= least) & (least <= rows.ceiling) & (least + smallest > rows.ceiling)
    is_high = (rows.floor <= most) & (most <= rows.ceiling) & (most - smallest < rows.floor)
    of_integers = ~(bounds.is_bit[rows.products.first] | bounds.is_bit[rows.products.second])
    splits = is_open & (is_low | is_high) & (np.bincount(rows.products.rows, of_integers, count) == 0)
    chosen = np.flatnonzero(splits[terms.rows])
    ends = np.rint(np.where(is_low[terms.rows], *spans) / terms.values)[chosen]
    first, second, places = terms.first[chosen], terms.second[chosen], np.arange(len(chosen))
    matrix = sp.csr_array((1.0 * (second == n), (places, first)), (len(chosen), n))
    products = Products(places, first, second, np.ones(len(chosen))).where(second < n)
    return _Replacement(np.flatnonzero(splits), terms.rows[chosen], matrix, ends, ends, products)


def _on_two_bits(rows: Constraints, bounds: Bounds, is_open: np.ndarray) -> _Replacement:
    """A row that has only two bits becomes one row against each pair of values that breaks it."""
    is_single = is_open & (np.bincount(rows.products.rows, minlength=len(rows)) == 1)
    own = rows.products.where(is_single[rows.products.rows])
    own = own.where(bounds.is_bit[own.first] & bounds.is_bit[own.second])
    linear, picking = rows.matrix[own.rows], sp.eye_array(len(bounds.lower), format="csr")
    a, b = (linear.multiply(picking[factor]).sum(axis=1) for factor in (own.first, own.second))
    has_no_other = np.diff(linear.indptr) == 1 * (a != 0) + (b != 0)
    values = np.array([[0 * a, b], [a, a + b + own.values]])
    x, y, k = np.nonzero(rows.ranges.at(own.rows).violations(values) * has_no_other)
    matrix = sp.diags_array(2.0 * x - 1) @ picking[own.first[k]] + sp.diags_array(2.0 * y - 1) @ picking[own.second[k]]
    return _Replacement(own.rows[has_no_other], own.rows[k], matrix, -np.inf, x + y - 1.0)


def _by_cases(rows: Constraints, bounds: Bounds, is_open: np.ndarray) -> _Replacement:
    """If one bit is a factor of every product, a row of whole numbers is linear for each of that bit's two values.

    An equality with a variable outside its products is left as it is, since that variable can follow the others.
    """
    replaced, new, is_bit = list[int](), list[tuple[int, dict[int, float], float]](), bounds.is_bit
    for k in np.flatnonzero(is_open & (rows.floor == rows.lower) & (rows.ceiling == rows.upper)).tolist():
        own, entries = rows.products.in_row(k), slice(*rows.matrix.indptr[k : k + 2])
        shared = [
            j for j in (own.first[0], own.second[0]) if is_bit[j] and ((own.first == j) | (own.second == j)).all()
        ]
        linear = dict(zip(rows.matrix.indices[entries].tolist(), rows.matrix.data[entries].tolist(), strict=True))
        if shared and not (rows.lower[k] == rows.upper[k] and linear.keys() - {*own.first, *own.second}):
            replaced.append(k)
            new += [(k, *row) for row in _with_big_m(shared[0], linear, own, rows.lower[k], rows.upper[k], bounds)]
    columns = np.array([j for _, terms, _ in new for j in terms], np.int64)
    values = np.array([value for _, terms, _ in new for value in terms.values()])
    starts = np.cumsum([0, *(len(terms) for _, terms, _ in new)])
    matrix = sp.csr_array((values, columns, starts), (len(new), len(bounds.lower)))
    sources, limits = np.array([k for k, _, _ in new], np.int64), np.array([limit for _, _, limit in new])
    return _Replacement(np.array(replaced, np.int64), sources, matrix, -np.inf, limits)


def _with_big_m(
    bit: int, linear: dict[int, float], products: Products, lower: float, upper: float, bounds: Bounds
) -> Iterator[tuple[dict[int, float], float]]:
    """Coefficients and an upper limit, for each value of the bit and each side on which the row can then break."""
    if_off = {j: value for j, value in linear.items() if j != bit}
    if_on, own = dict(if_off), linear.get(bit, 0.0)
    for other, value in zip((products.first + products.second - bit).tolist(), products.values.tolist(), strict=True):
        if_on[other] = if_on.get(other, 0.0) + value
    for is_on, terms in enumerate((if_off, if_on)):
        for sign, limit in ((1, upper - is_on * own), (-1, is_on * own - lower)):
            turned = {j: sign * value for j, value in terms.items()}
            big_m = sum(max(value * bounds.lower[j], value * bounds.upper[j]) for j, value in turned.items()) - limit
            if big_m > 0:
                yield turned | {bit: big_m if is_on else -big_m}, limit + is_on * big_m
