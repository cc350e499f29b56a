"""Hard rows with products that say no more than some linear rows do, such as xy = 0 and x = xy."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.core.bounds import Bounds
from dem_jax.core.constraints import Constraints
from dem_jax.core.problem import Problem, constrained


class _Row(NamedTuple):
    """`lower <= linear + products <= upper`, with the coefficients by variable and by pair."""

    linear: dict[int, float]
    products: dict[tuple[int, int], float]
    lower: float
    upper: float


def without_disguises(problem: Problem) -> Problem:
    """The same feasible assignments, on the same variables."""
    rows = problem.constraints
    if not (rows and rows.products):
        return problem
    bounds, found = problem.bounds, dict[int, list[_Row]]()
    for k, row in _with_products(rows):
        is_whole = (row.lower, row.upper) == (rows.lower[k], rows.upper[k])  # No other row is without a tolerance.
        if (linear := _term_by_term(row, bounds)) is None and is_whole:
            linear = _by_cases(row, bounds)
        found |= {} if linear is None else {k: linear}
    if not found:
        return problem
    names: list[Hashable] = [
        rows.names[k] if len(own) == 1 else ("part", rows.names[k], number)
        for k, own in found.items()
        for number in range(len(own))
    ]
    kept = rows.only(np.setdiff1d(np.arange(len(rows)), list(found)))
    return constrained(problem, kept.joined(_stacked([row for own in found.values() for row in own], names, problem.n)))


def _with_products(rows: Constraints) -> Iterator[tuple[int, _Row]]:
    """The hard ones, by number. Their limits include the tolerance."""
    products, matrix = rows.products, rows.matrix
    pairs = list(zip(products.first.tolist(), products.second.tolist(), strict=True))
    values, starts = products.values.tolist(), np.searchsorted(products.rows, np.arange(len(rows) + 1))
    for k in np.flatnonzero((np.diff(starts) > 0) & ~rows.all_prices.is_soft).tolist():
        entries, terms = slice(*matrix.indptr[k : k + 2]), slice(*starts[k : k + 2])
        linear = dict(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))
        yield k, _Row(linear, dict(zip(pairs[terms], values[terms], strict=True)), rows.floor[k], rows.ceiling[k])


def _term_by_term(row: _Row, bounds: Bounds) -> list[_Row] | None:
    """A row that holds only with every term at its least, or every term at its most, is one row for each term."""
    spans = [(value, bounds.lower[j], bounds.upper[j]) for j, value in row.linear.items()]
    for (i, j), value in row.products.items():
        corners = [ours[i] * theirs[j] for ours in bounds for theirs in bounds]
        spans.append((value, min(corners), max(corners)))
    smallest = min(abs(value) for value, _, _ in spans)
    for sign in (1, -1):
        ends = [low if sign * value > 0 else high for value, low, high in spans]
        extreme = math.fsum(value * end for (value, _, _), end in zip(spans, ends, strict=True))
        if row.lower <= extreme <= row.upper and not row.lower <= extreme + sign * smallest <= row.upper:
            parts = [_Row({j: 1.0}, {}, end, end) for j, end in zip(row.linear, ends, strict=False)]
            for pair, end in zip(row.products, ends[len(row.linear) :], strict=True):
                if (linear := _by_cases(_Row({}, {pair: 1.0}, end, end), bounds)) is None:
                    return None
                parts += linear
            return parts
    return None


def _by_cases(row: _Row, bounds: Bounds) -> list[_Row] | None:
    """If one bit is a factor of every product, the row is linear for each of its two values.

    An equality with a variable outside its products is left as it is, since that variable can follow the others.
    """
    pairs = [set(pair) for pair in row.products]
    shared = [j for j in sorted(set.intersection(*pairs)) if bounds.lower[j] == 0 and bounds.upper[j] == 1]
    if not shared or (row.lower == row.upper and row.linear.keys() - set.union(*pairs)):
        return None
    bit = shared[0]
    if_off = {j: value for j, value in row.linear.items() if j != bit}
    if_on, own = dict(if_off), row.linear.get(bit, 0.0)
    for (i, j), value in row.products.items():
        other = j if i == bit else i
        if_on[other] = if_on.get(other, 0.0) + value
    found = []
    for is_on, terms in enumerate((if_off, if_on)):
        for sign, limit in ((1, row.upper - is_on * own), (-1, is_on * own - row.lower)):
            turned = {j: sign * value for j, value in terms.items()}
            big_m = sum(max(value * bounds.lower[j], value * bounds.upper[j]) for j, value in turned.items()) - limit
            if big_m > 0:
                found.append(_Row(turned | {bit: big_m if is_on else -big_m}, {}, -math.inf, limit + is_on * big_m))
    return found


def _stacked(rows: list[_Row], names: list[Hashable], n: int) -> Constraints:
    columns = np.array([j for row in rows for j in row.linear], np.int64)
    values = np.array([value for row in rows for value in row.linear.values()])
    matrix = sp.csr_array((values, columns, np.cumsum([0, *(len(row.linear) for row in rows)])), (len(rows), n))
    return Constraints.of(matrix, [row.lower for row in rows], [row.upper for row in rows], names)
