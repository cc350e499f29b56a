"""How the continuous variables of a problem depend on its discrete ones.

Each is of the first of these kinds that fits it:

    defined   y = 3 a + 2 b              the only unknown of an equality, perhaps after others
    slack     2 a + 7 b + short >= 30    in one row, which has no other unknowns but more such slacks
    extreme   t >= 4 a,  t >= 5 b        the only unknown of each of its rows
    coupled   y + z = 7 a,  y - z <= b   anything else

The first three *follow* the discrete variables by a formula. Coupled ones take a linear program. Variables are known
here by their columns, in which the discrete ones come first.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints

FAR = 1e9
"""A slack starts at its cheaper bound. From one that is further out than this, it would lose too many digits."""


class Definitions(NamedTuple):
    """Row `rows[i]` gives column `columns[i]` the value at which the row is `limits[i]`.

    Each may hold those before it in linear terms, and those of earlier `Definitions` in products too.
    """

    rows: np.ndarray
    columns: np.ndarray
    limits: np.ndarray


class Entries(NamedTuple):
    """Some entries of the rows' matrix."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "Entries":
        return Entries(*(each[chosen] for each in self))


class Dependence(NamedTuple):
    """The variables of each kind. One that is of none is fixed, or in no row, and stays at its start.

    Attributes:
        start: for each column, the value from which it is moved. That is 0 for all but the fixed ones and the slacks.
        defined: in the order in which they can be worked out.
        slacks: by row, and in each row from the cheapest.
        extremes: by column.
        coupled: their columns.
    """

    start: np.ndarray
    defined: tuple[Definitions, ...]
    slacks: Entries
    extremes: Entries
    coupled: np.ndarray

    @property
    def slack_turns(self) -> np.ndarray:
        """For each slack, how many of its row come before it."""
        return np.arange(len(self.slacks.rows)) - np.searchsorted(self.slacks.rows, self.slacks.rows)

    @property
    def staying(self) -> np.ndarray:
        """The columns that no transform can leave out."""
        return np.union1d(self.extremes.columns, self.coupled)


def dependence(rows: Constraints, costs: np.ndarray, bounds: Bounds, n: int, is_factor: np.ndarray) -> Dependence:
    """`costs` are to be minimised, and the first `n` columns are discrete. A factor stands in some product."""
    is_continuous = np.arange(len(costs)) >= n
    is_unknown = is_continuous & (bounds.lower < bounds.upper)
    cheapest = np.where(costs > 0, bounds.lower, np.where(costs < 0, bounds.upper, np.clip(0, *bounds)))

    defined: list[Definitions] = []
    while len((found := _by_equalities(rows, is_unknown, is_factor, defined)).rows):
        defined.append(found)
        is_unknown[found.columns] = False
    entries = _entries_of(rows, is_unknown)
    if len((found := _by_being_pushed(rows, entries, costs, np.isinf(cheapest) & ~is_factor)).rows):
        defined.append(found)
        is_unknown[found.columns] = False
        entries = _entries_of(rows, is_unknown)

    is_in_no_row = np.bincount(entries.columns, minlength=len(costs)) == 0
    is_settled = is_unknown & is_in_no_row & np.isfinite(cheapest) & ~is_factor
    slacks = _slacks(rows, entries, costs, (np.abs(cheapest) <= FAR) & ~is_factor)
    is_settled[slacks.columns] = True
    extremes = _extremes(rows, entries, costs, cheapest, ~is_settled & ~is_factor)
    is_coupled = is_unknown & ~is_settled
    is_coupled[extremes.columns] = False
    start = np.where(is_settled | (is_continuous & (bounds.lower == bounds.upper)), cheapest, 0.0)
    return Dependence(start, tuple(defined), slacks, extremes, np.flatnonzero(is_coupled))


def _entries_of(rows: Constraints, is_chosen: np.ndarray) -> Entries:
    matrix = rows.matrix.tocoo()
    return Entries(matrix.row, matrix.col, matrix.data).where(is_chosen[matrix.col])


def _by_equalities(
    rows: Constraints, is_unknown: np.ndarray, is_factor: np.ndarray, earlier: list[Definitions]
) -> Definitions:
    """Take a hard equality with one unknown, again and again.

    One that is of degree two in the discrete variables cannot define a factor, since a product would then be of more.
    """
    count, products = len(rows), rows.products
    has_unknown_factor = np.bincount(products.rows, is_unknown[products.first] | is_unknown[products.second], count)
    can_define = (rows.lower == rows.upper) & ~rows.all_prices.is_soft & (has_unknown_factor == 0)
    is_quadratic = np.bincount(products.rows, minlength=count) > 0
    if products:
        for each in earlier:
            is_quadratic = _with_users(rows.matrix, each, is_quadratic)

    entries = _entries_of(rows, is_unknown)
    entries = entries.where(can_define[entries.rows])
    by_column = sp.csc_array((entries.values, (entries.rows, entries.columns)), rows.matrix.shape)
    starts, rows_of_columns = by_column.indptr.tolist(), by_column.indices.tolist()
    # Once a row has one unknown left, the sum of the numbers of its unknowns is that one.
    sums = np.bincount(entries.rows, entries.columns, count).astype(np.int64).tolist()
    counts = np.bincount(entries.rows, minlength=count)
    waiting = deque(np.flatnonzero(counts == 1).tolist())
    unknowns, quadratic = counts.tolist(), is_quadratic.tolist()
    found = []
    while waiting:
        row = waiting.popleft()
        column = sums[row]
        if unknowns[row] != 1 or (quadratic[row] and is_factor[column]):
            continue
        found.append((row, column))
        for other in rows_of_columns[starts[column] : starts[column + 1]]:
            unknowns[other] -= 1
            sums[other] -= column
            quadratic[other] |= quadratic[row]
            if unknowns[other] == 1:
                waiting.append(other)
    defining, columns = np.array(found, np.int64).reshape(-1, 2).T
    return Definitions(defining, columns, rows.lower[defining])


def _with_users(matrix: sp.csr_array, definitions: Definitions, is_marked: np.ndarray) -> np.ndarray:
    """Mark also each row that holds a variable which a marked row defines."""
    by_column, is_marked = matrix.tocsc(), is_marked.copy()
    for row, column in zip(definitions.rows.tolist(), definitions.columns.tolist(), strict=True):
        is_marked[by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]] |= is_marked[row]
    return is_marked


def _is_alone_in_a_hard_row(rows: Constraints, entries: Entries) -> np.ndarray:
    return (np.bincount(entries.rows)[entries.rows] == 1) & ~rows.all_prices.is_soft[entries.rows]


def _is_in_one_row(entries: Entries) -> np.ndarray:
    return np.bincount(entries.columns)[entries.columns] == 1


def _limits_pushed_against(rows: Constraints, entries: Entries, costs: np.ndarray) -> np.ndarray:
    """For each entry, the limit that its row reaches as its variable gets cheaper."""
    return np.where(costs[entries.columns] * entries.values > 0, rows.lower[entries.rows], rows.upper[entries.rows])


def _by_being_pushed(rows: Constraints, entries: Entries, costs: np.ndarray, has_no_stop: np.ndarray) -> Definitions:
    """A variable that only one row keeps from getting cheaper, as in `min t` with `t >= f(x)`, makes it an equality."""
    limits = _limits_pushed_against(rows, entries, costs)
    chosen = has_no_stop[entries.columns] & np.isfinite(limits)
    chosen &= _is_in_one_row(entries) & _is_alone_in_a_hard_row(rows, entries)
    return Definitions(entries.rows[chosen], entries.columns[chosen], limits[chosen])


def _slacks(rows: Constraints, entries: Entries, costs: np.ndarray, can_start: np.ndarray) -> Entries:
    """In a soft row, only those count that cost nothing."""
    prices = np.abs(costs[entries.columns] / entries.values)
    could_be = can_start[entries.columns] & _is_in_one_row(entries)
    could_be &= (prices == 0) | ~rows.all_prices.is_soft[entries.rows]
    chosen = np.flatnonzero(np.bincount(entries.rows, ~could_be)[entries.rows] == 0)
    return entries.where(chosen[np.lexsort((prices[chosen], entries.rows[chosen]))])


def _extremes(
    rows: Constraints, entries: Entries, costs: np.ndarray, cheapest: np.ndarray, is_left: np.ndarray
) -> Entries:
    """One that nothing keeps from getting cheaper is left to the linear program."""
    width = len(costs)
    is_alone = np.bincount(entries.columns, ~_is_alone_in_a_hard_row(rows, entries), width) == 0
    is_stopped = np.bincount(entries.columns, np.isfinite(_limits_pushed_against(rows, entries, costs)), width) > 0
    chosen = np.flatnonzero((is_left & is_alone & (is_stopped | np.isfinite(cheapest)))[entries.columns])
    return entries.where(chosen[np.argsort(entries.columns[chosen], kind="stable")])
