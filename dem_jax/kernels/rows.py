"""Linear constraints as a pytree, in the two forms that the searches need. They are built on the host.

Rows are stored over x = (s + 1) / 2, and in whole numbers where they have a common step, so that their values stay
exact however long a search runs. Arrays are padded to a few sizes, and loops take their lengths from the data.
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
    """For each of `total` rows: its limits, what a miss of 1 is in the user's terms, and a typical coefficient."""

    total: Array
    lower: Array
    upper: Array
    units: Array
    sizes: Array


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
    """The groups, and the other rows. An exchange moves only a variable's entries from `exchange_starts` on."""

    groups: Groups
    limits: Limits
    by_variable: Lists
    exchange_starts: Array


class AllRows(NamedTuple):
    """Every row but those that fix a variable. The first `dense_count` are in `dense`, and the others in the lists."""

    limits: Limits
    dense_count: Array
    dense: Array
    by_variable: Lists
    by_row: Lists


class ListedRows(NamedTuple):
    """Every row in both lists, over the first `variables` spins."""

    variables: Array
    limits: Limits
    by_variable: Lists
    by_row: Lists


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
    (rows, units), packer = binding_rows(given), _Packer(size, np.dtype(dtype))
    grouping = grouping_of(rows, sum(sequences))

    lengths = np.bincount(grouping.group)
    fixed = ((grouping.fewest == lengths) * 1 - (grouping.most == 0))[grouping.group]
    side = np.concatenate([np.flatnonzero(grouping.balanced), np.flatnonzero(~grouping.is_group & ~grouping.balanced)])
    by_variable = packer.lists(rows.matrix[side].T, size)
    exchange_starts = by_variable.pointers[:-1] + packer.per_spin(
        np.diff(rows.matrix[grouping.balanced].tocsc().indptr)
    )
    groups = _groups(grouping, fixed, sequences, packer)
    within_groups = WithinGroups(groups, packer.limits(rows.only(side), units[side]), by_variable, exchange_starts)

    only_fixes = grouping.is_group & (abs(rows.matrix) @ (fixed == 0) == 0)
    return SpinConstraints(packer.per_spin(fixed), within_groups, _all_rows(rows, units, ~only_fixes, packer))


def listed_rows(given: Constraints, size: int, dtype: DTypeLike) -> ListedRows:
    (rows, units), packer = binding_rows(given), _Packer(size, np.dtype(dtype))
    limits, variables = packer.limits(rows, units), packer.scalar(given.matrix.shape[1])
    return ListedRows(
        variables, limits, packer.lists(rows.matrix.T, size), packer.lists(rows.matrix, len(limits.lower))
    )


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


class _Packer(NamedTuple):
    """Pads arrays. A size that is not per spin rises in factors of 4 from a floor, so that few programs serve all."""

    size: int
    dtype: np.dtype

    def padded(self, values: ArrayLike, length: int, fill: float = 0) -> Array:
        array = np.asarray(values)
        longer = np.full((length, *array.shape[1:]), fill, self.dtype if array.dtype.kind == "f" else np.int32)
        longer[: len(array)] = array
        return longer  # type: ignore[return-value]

    def scalar(self, value: float) -> Array:
        return self.padded([value], 1).reshape(())

    def per_spin(self, values: ArrayLike, fill: float = 0) -> Array:
        return self.padded(values, self.size, fill)

    def room(self, count: int, least: int) -> int:
        return least if count <= least else self.room(count, 4 * least)

    def rows_room(self, count: int) -> int:
        return self.room(count, max(self.size, 64))

    def lists(self, matrix: sp.sparray, rows: int) -> Lists:
        matrix = sp.csr_array(matrix).sorted_indices()
        room = self.room(matrix.nnz, min(32 * self.size, 2**20))
        pointers = self.padded(matrix.indptr, rows + 1, matrix.nnz)
        return Lists(pointers, self.padded(matrix.indices, room), self.padded(matrix.data, room))

    def limits(self, rows: Rows, units: np.ndarray) -> Limits:
        count, sizes = len(units), abs(rows.matrix).sum(axis=1) / np.maximum(rows.lengths, 1)
        lower, upper = (self.padded(np.clip(each, -1e30, 1e30), self.rows_room(count)) for each in rows[1:])
        return Limits(self.scalar(count), lower, upper, *(self.padded(each, len(lower), 1) for each in (units, sizes)))


def _groups(grouping: Grouping, fixed: np.ndarray, sequences: Sequence[int], packer: _Packer) -> Groups:
    lengths, columns = np.bincount(grouping.group), int(grouping.column.max(initial=NONE)) + 1
    is_fixed = np.bincount(grouping.group, fixed != 0) > 0
    order = np.argsort(is_fixed, kind="stable")
    group, most = np.argsort(order)[grouping.group], grouping.most[order]
    slot_groups, slot_count = np.repeat(np.arange(len(order)), most), int(grouping.most[~is_fixed].sum())

    cells, in_cell = np.full(4 * packer.size, NONE), np.flatnonzero(grouping.column >= 0)
    places = group[in_cell] * columns + grouping.column[in_cell]
    cells[places[places < len(cells)]] = in_cell[places < len(cells)]
    is_table = sum(sequences) == slot_count == np.count_nonzero(~is_fixed) and len(in_cell) == slot_count * columns
    in_sequence = is_table and slot_count <= longest_run(packer.size) and columns**2 <= packer.size
    shares, sizes = np.zeros((2, len(KINDS))), np.array(sequences if in_sequence else (), int)
    widest = most[: np.count_nonzero(~is_fixed)].max(initial=1)  # The more slots, the finer single moves are.
    shares[:, [SINGLE, DOUBLE, EXCHANGE]] = 1, (widest > 1) * min(1, 16 / widest**2), columns > 0
    if grouping.rigid:
        shares[1] = 0, 0, 1, 2 * in_sequence, 2 * in_sequence

    return Groups(
        total=packer.scalar(len(order)),
        pointers=packer.padded(np.cumsum([0, *lengths[order]]), packer.size + 1),
        members=packer.per_spin(np.argsort(group, kind="stable")),
        first_slots=packer.padded(np.cumsum([0, *most]), packer.size + 1),
        fewest=packer.per_spin(grouping.fewest[order]),
        slot_count=packer.scalar(slot_count),
        slot_groups=packer.per_spin(slot_groups),
        group=packer.per_spin(group),
        column=packer.per_spin(grouping.column, NONE),
        column_count=packer.scalar(columns),
        cells=packer.padded(cells, len(cells)),
        shares=packer.padded(shares / shares.sum(axis=1, keepdims=True), 2),
        choices=packer.scalar(float(lengths[order][slot_groups[:slot_count]].mean()) if slot_count else 1.0),
        rigid_rows=packer.scalar(grouping.rigid * int(grouping.balanced.sum())),
        sequence_starts=packer.padded(np.repeat(np.cumsum(sizes) - sizes, sizes), longest_run(packer.size)),
        sequence_lengths=packer.padded(np.repeat(sizes, sizes), longest_run(packer.size)),
    )


def _all_rows(rows: Rows, units: np.ndarray, wanted: np.ndarray, packer: _Packer) -> AllRows:
    is_dense = rows.lengths > max(DENSE_SHARE * rows.matrix.shape[1], 16)
    dense, sparse = np.flatnonzero(wanted & is_dense), np.flatnonzero(wanted & ~is_dense)
    order = np.append(dense, sparse)
    limits = packer.limits(rows.only(order), units[order])
    block = np.zeros((packer.room(len(dense), 32), packer.size), packer.dtype)
    block[: len(dense), : rows.matrix.shape[1]] = rows.matrix[dense].toarray()
    listed = sp.vstack([sp.csr_array((len(dense), rows.matrix.shape[1])), rows.matrix[sparse]])
    by_variable, by_row = packer.lists(rows.matrix[order].T, packer.size), packer.lists(listed, len(limits.lower))
    return AllRows(limits, packer.scalar(len(dense)), packer.padded(block, len(block)), by_variable, by_row)
