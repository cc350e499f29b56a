"""Rows as pytrees. They are built on the host.

Every kernel with rows reads them as `ListedRows`, and adds only what is its own:

    focused.py      nothing
    ladder.py       the groups that its moves keep, in `WithinGroups`
    weighting.py    a dense block for the long rows, in `AllRows`
    ejection.py     products, prices and followers, in its `Model`

Rows on spins are stored over x = (s + 1) / 2. They are in whole numbers where they have a common
step, so that their values stay exact however long a search runs. Arrays are padded to a few sizes,
and loops take their lengths from the data.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from dem_jax.kernels.grouping import Grouping, Rows, binding, grouping_of
from dem_jax.model.constraints import Constraints, row_of_each_entry
from dem_jax.model.grids import common_step
from dem_jax.model.inputs import real_array

NONE = -1
"""In place of a variable, a column or a cell."""
FAR = 1e30
"""In place of an infinite limit."""
DENSE_SHARE = 1 / 12
"""A row that holds more of the variables than this is quicker to go through whole."""
SINGLE, DOUBLE, EXCHANGE, REVERSAL, SHIFT = KINDS = range(5)
"""The kinds of move."""


class Lists(NamedTuple):
    """A sparse matrix in CSR form."""

    pointers: Array
    indices: Array
    values: Array


class Limits(NamedTuple):
    """All but the first have one number for each row.

    Attributes:
        total: of rows.
        lower: the least value at which the row holds.
        upper: the most.
        units: what a miss of 1 is in the user's terms.
        sizes: about what one variable's step of 1 does to the row.
    """

    total: Array
    lower: Array
    upper: Array
    units: Array
    sizes: Array


class ListedRows(NamedTuple):
    """The entries of some rows, in two lists whose lines are sorted.

    Attributes:
        variables: how many the rows are over. Any further one is padding.
        limits: of the rows.
        by_variable: for each variable, its rows and its coefficients there.
        by_row: for each row, its variables and their coefficients.
    """

    variables: Array
    limits: Limits
    by_variable: Lists
    by_row: Lists


class Groups(NamedTuple):
    """A `Grouping` as *slots*: a group has one for each member that it lets be set, and a move refills some.

    Attributes:
        total: of groups.
        pointers: where each group's `members` begin.
        first_slots: where its slots do.
        fewest: how many of them must be filled.
        slot_count: of the slots that can change, which come first.
        slot_groups: the group of each slot.
        group: of each variable.
        column: of each variable.
        cells: the variable in group g and column c is at `g * column_count + c`.
        shares: of the work, for each kind of move. The first row holds while a row is broken.
        choices: how many members a slot has to choose from, on average.
        rigid_rows: how many of the other rows, from the first, can be kept for good once they hold.
        sequence_starts: where groups are positions, the first slot of each one's sequence.
        sequence_lengths: how many slots that has.
    """

    total: Array
    pointers: Array
    members: Array
    first_slots: Array
    fewest: Array
    slot_count: Array
    slot_groups: Array
    group: Array
    column: Array
    column_count: Array
    cells: Array
    shares: Array
    choices: Array
    rigid_rows: Array
    sequence_starts: Array
    sequence_lengths: Array


class WithinGroups(NamedTuple):
    """The groups, and the other rows.

    An exchange moves only a variable's entries from its place in `exchange_starts` on.
    """

    groups: Groups
    others: ListedRows
    exchange_starts: Array

    @property
    def limits(self) -> Limits:
        return self.others.limits


class AllRows(NamedTuple):
    """Every row but those that fix a variable.

    The first `dense_count` rows are in the block `dense`, and their lines `by_row` are empty.
    """

    listed: ListedRows
    dense_count: Array
    dense: Array

    @property
    def limits(self) -> Limits:
        return self.listed.limits


class SpinConstraints(NamedTuple):
    """What `as_constraints` returns. `fixed` is the value of each spin that cannot change, and 0 for the others."""

    fixed: Array
    within_groups: WithinGroups
    all_rows: AllRows


def as_constraints(
    A: "ArrayLike | sp.sparray",
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    in_sequence: bool = False,
    size: int | None = None,
    dtype: DTypeLike = np.float32,
) -> SpinConstraints:
    """The constraints `lower <= A s <= upper` on spins of ±1, for `algorithms.exchange` and `weighted_tabu`.

    It runs on the host, so call it outside `jit`. `Problem.spin_constraints` gives its arguments.

    Args:
        A: (rows, n), dense or SciPy sparse.
        lower: one number or one for each row. None is no limit.
        upper: likewise.
        in_sequence: for a permutation, whether its first family of rows are positions in order, as a tour's are.
            Then runs of positions are also reversed and shifted.
        size: the `n` of the couplings, if they are padded.
        dtype: that of the couplings.

    Returns:
        A pytree of arrays.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms, maths
        >>> balanced = algorithms.exchange(constraints=maths.as_constraints([[1, 1, 1, 1]], 0, 0))
        >>> int(algorithms.run(balanced, jax.random.key(0), -jnp.ones((4, 4)), steps=1).spins.sum())
        0
    """
    matrix = sp.csr_array(A if sp.issparse(A) else np.atleast_2d(real_array(A, "A")))
    lower = real_array(-np.inf if lower is None else lower, "lower")
    upper = real_array(np.inf if upper is None else upper, "upper")
    given = Constraints.of(matrix, lower, upper, of_spins=True).substituted(2, -1)
    as_bits = Constraints.of(given.matrix, given.lower, given.upper)  # The rows may come from a QUBO, as these.
    floor, ceiling = np.minimum(given.floor, as_bits.floor), np.maximum(given.ceiling, as_bits.ceiling)
    sequences = (math.isqrt(matrix.shape[1]),) if in_sequence else ()
    return packed(dataclasses.replace(given, floor=floor, ceiling=ceiling), sequences, size, dtype)


def packed(given: Constraints, sequences: Sequence[int], size: int | None, dtype: DTypeLike) -> SpinConstraints:
    """`as_constraints` for rows over x = (s + 1) / 2, with the tolerances that they have.

    The first rows are the positions of `sequences` of these lengths.
    """
    n = given.matrix.shape[1]
    if (size := size or n) < n:
        raise ValueError(f"size is {size}, but A has {n} columns")
    padding = Padding(size, np.dtype(dtype))
    rows, units = binding_rows(given)
    grouping = grouping_of(rows, sum(sequences))
    lengths = np.bincount(grouping.group)
    fixed = ((grouping.fewest == lengths) * 1 - (grouping.most == 0))[grouping.group]

    # The rows that no exchange moves come first, so that an exchange can skip their entries.
    is_moved = ~grouping.is_group & ~grouping.balanced
    order = np.append(np.flatnonzero(grouping.balanced), np.flatnonzero(is_moved))
    others = padding.rows(rows.only(order), units[order])
    skipped = np.diff(rows.matrix[grouping.balanced].tocsc().indptr)
    exchange_starts = others.by_variable.pointers[:-1] + padding.per_variable(skipped)
    groups = _groups(grouping, fixed, sequences, padding)

    only_fixes = grouping.is_group & (abs(rows.matrix) @ (fixed == 0) == 0)
    return SpinConstraints(
        padding.per_variable(fixed),
        WithinGroups(groups, others, exchange_starts),
        _all_rows(rows, units, ~only_fixes, padding),
    )


def listed_rows(given: Constraints, size: int, dtype: DTypeLike) -> ListedRows:
    """The binding ones of some rows over bits, padded to `size` variables."""
    return Padding(size, np.dtype(dtype)).rows(*binding_rows(given))


def longest_run(size: int) -> int:
    """The most slots that one move may refill, among this many spins."""
    return 2 * math.isqrt(size)


def binding_rows(given: Constraints) -> tuple[Rows, np.ndarray]:
    """The rows that some assignment breaks, in whole numbers where they have a common step; and their units."""
    whole, units = _in_whole_numbers(given)
    kept = binding(whole)
    return whole.only(kept), units[kept]


def _in_whole_numbers(given: Constraints) -> tuple[Rows, np.ndarray]:
    """The rows in units of their common steps, where they have them, and those units."""
    matrix, owners = given.matrix.copy(), row_of_each_entry(given.matrix)
    steps = np.full(len(given), np.inf)
    np.minimum.at(steps, owners, np.abs(matrix.data))
    steps[np.isinf(steps)], is_whole = 1, np.ones(len(given), bool)
    for k in np.unique(owners[matrix.data % steps[owners] != 0]).tolist():
        step = common_step(matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]])
        steps[k], is_whole[k] = step or steps[k], step is not None
    matrix.data /= steps[owners]
    matrix.data = np.where(is_whole[owners], np.rint(matrix.data), matrix.data)
    lower, upper = given.floor / steps, given.ceiling / steps
    is_whole &= np.ceil(lower) <= np.floor(upper)  # Otherwise the row cannot hold, and its true miss matters.
    return Rows(matrix, np.where(is_whole, np.ceil(lower), lower), np.where(is_whole, np.floor(upper), upper)), steps


class Padding(NamedTuple):
    """Pads arrays for `size` variables, with real numbers in `dtype`.

    Any other length rises in factors of 4 from a floor, so that a few programs serve all problems.
    """

    size: int
    dtype: np.dtype

    def padded(self, values: ArrayLike, length: int, fill: float = 0) -> Array:
        array = np.asarray(values)
        dtype = self.dtype if array.dtype.kind == "f" else np.int32
        longer = np.full((length, *array.shape[1:]), fill, dtype)
        longer[: len(array)] = array
        return longer  # type: ignore[return-value]

    def scalar(self, value: float) -> Array:
        return self.padded([value], 1).reshape(())

    def per_variable(self, values: ArrayLike, fill: float = 0) -> Array:
        return self.padded(values, self.size, fill)

    def per_row(self, values: np.ndarray, fill: float = 0) -> Array:
        return self.padded(values, _room(len(values), max(self.size, 64)), fill)

    def per_entry(self, values: np.ndarray) -> Array:
        return self.padded(values, _room(len(values), min(32 * self.size, 2**20)))

    def lists(self, matrix: sp.sparray, lines: int) -> Lists:
        """With sorted lines, of which there is room for so many. An entry of 0 is kept."""
        matrix = sp.csr_array(matrix).sorted_indices()
        pointers = self.padded(matrix.indptr, lines + 1, matrix.nnz)
        return Lists(pointers, self.per_entry(matrix.indices), self.per_entry(matrix.data))

    def rows(
        self,
        rows: Rows,
        units: np.ndarray,
        sizes: np.ndarray | None = None,
        unlisted: int = 0,
    ) -> ListedRows:
        """The one way in which rows are stored.

        Args:
            rows: their coefficients and limits.
            units: as in `Limits`.
            sizes: likewise. By default, each row's mean coefficient.
            unlisted: so many rows, from the first, get an empty line `by_row`.
        """
        count, n = rows.matrix.shape
        if sizes is None:
            sizes = abs(rows.matrix).sum(axis=1) / np.maximum(rows.lengths, 1)
        limits = Limits(
            total=self.scalar(count),
            lower=self.per_row(np.clip(rows.lower, -FAR, FAR)),
            upper=self.per_row(np.clip(rows.upper, -FAR, FAR)),
            units=self.per_row(units, 1),
            sizes=self.per_row(sizes, 1),
        )
        listed = sp.vstack([sp.csr_array((unlisted, n)), rows.matrix[unlisted:]], "csr")
        by_variable = self.lists(rows.matrix.T, self.size)
        by_row = self.lists(listed, len(limits.lower))
        return ListedRows(self.scalar(n), limits, by_variable, by_row)


def _room(count: int, least: int) -> int:
    return least if count <= least else _room(count, 4 * least)


def _groups(grouping: Grouping, fixed: np.ndarray, sequences: Sequence[int], padding: Padding) -> Groups:
    lengths, columns = np.bincount(grouping.group), int(grouping.column.max(initial=NONE)) + 1
    is_fixed = np.bincount(grouping.group, fixed != 0) > 0
    order = np.argsort(is_fixed, kind="stable")
    group, most = np.argsort(order)[grouping.group], grouping.most[order]
    slot_groups, slot_count = np.repeat(np.arange(len(order)), most), int(grouping.most[~is_fixed].sum())

    cells, in_cell = np.full(4 * padding.size, NONE), np.flatnonzero(grouping.column >= 0)
    places = group[in_cell] * columns + grouping.column[in_cell]
    cells[places[places < len(cells)]] = in_cell[places < len(cells)]
    is_table = sum(sequences) == slot_count == np.count_nonzero(~is_fixed) and len(in_cell) == slot_count * columns
    in_sequence = is_table and slot_count <= longest_run(padding.size) and columns**2 <= padding.size
    shares, sizes = np.zeros((2, len(KINDS))), np.array(sequences if in_sequence else (), int)
    widest = most[: np.count_nonzero(~is_fixed)].max(initial=1)  # The more slots, the finer single moves are.
    shares[:, [SINGLE, DOUBLE, EXCHANGE]] = 1, (widest > 1) * min(1, 16 / widest**2), columns > 0
    if grouping.rigid:
        shares[1] = 0, 0, 1, 2 * in_sequence, 2 * in_sequence

    return Groups(
        total=padding.scalar(len(order)),
        pointers=padding.padded(np.cumsum([0, *lengths[order]]), padding.size + 1),
        members=padding.per_variable(np.argsort(group, kind="stable")),
        first_slots=padding.padded(np.cumsum([0, *most]), padding.size + 1),
        fewest=padding.per_variable(grouping.fewest[order]),
        slot_count=padding.scalar(slot_count),
        slot_groups=padding.per_variable(slot_groups),
        group=padding.per_variable(group),
        column=padding.per_variable(grouping.column, NONE),
        column_count=padding.scalar(columns),
        cells=padding.padded(cells, len(cells)),
        shares=padding.padded(shares / shares.sum(axis=1, keepdims=True), 2),
        choices=padding.scalar(float(lengths[order][slot_groups[:slot_count]].mean()) if slot_count else 1.0),
        rigid_rows=padding.scalar(grouping.rigid * int(grouping.balanced.sum())),
        sequence_starts=padding.padded(np.repeat(np.cumsum(sizes) - sizes, sizes), longest_run(padding.size)),
        sequence_lengths=padding.padded(np.repeat(sizes, sizes), longest_run(padding.size)),
    )


def _all_rows(rows: Rows, units: np.ndarray, wanted: np.ndarray, padding: Padding) -> AllRows:
    n = rows.matrix.shape[1]
    is_dense = rows.lengths > max(DENSE_SHARE * n, 16)
    dense = np.flatnonzero(wanted & is_dense)
    order = np.append(dense, np.flatnonzero(wanted & ~is_dense))
    listed = padding.rows(rows.only(order), units[order], unlisted=len(dense))
    block = np.zeros((_room(len(dense), 32), padding.size), padding.dtype)
    block[: len(dense), :n] = rows.matrix[dense].toarray()
    return AllRows(listed, padding.scalar(len(dense)), padding.padded(block, len(block)))
