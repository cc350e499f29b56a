"""A sparse matrix in blocks of rows that are not coupled to each other, and so can all flip at once.

Rows are first sorted into *bands* of degree: up to 4, up to 8, up to 16, and so on. Each band is coloured by itself,
since the bands take their turns in a sweep anyway. Its colour classes are then cut into blocks of one size, and every
row is padded to the band's largest degree. So a block is a gather, a sum and a comparison, and a band is one loop.

The shapes follow from the graph, so each graph has compiled programs of its own.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from dem_jax.kernels import control, narrow
from dem_jax.kernels.colouring import colour

LEAST_DEGREE = 4
"""Rows of up to this degree are all in the first band."""
MOST_SLOTS = 32
"""A sum of up to this many terms is written out, so that it fuses with what comes before and after it."""
TRIP_COST, ROW_COST = 2500, 8
"""In entries: what it costs to begin a block, and to decide on a row. The first is an estimate, from a launch of ten
microseconds and 4,096 replicas."""

Term = Callable[[Array, Array, Array], Array]
"""(row i of some values, row j of them, Q_ij) ↦ what the entry adds to row i of a product."""


class Band(NamedTuple):
    """Blocks of one shape, along the first axis of each field.

    Attributes:
        rows: (blocks, size). Those that only fill a block have distinct numbers past the end of the matrix.
        neighbours: (blocks, groups, slots, size).
        entries: the place of each of those in the list of entries, or -1 for padding.
        weights: of those entries.
    """

    rows: Array
    neighbours: Array
    entries: Array
    weights: Array

    def with_weights(self, weights: Array) -> Self:
        return self._replace(weights=jnp.where(self.entries >= 0, weights[self.entries], 0))


def bands_of(matrix: sp.csr_array, n: int, weights: np.ndarray) -> tuple[Band, ...]:
    """On the host, for a matrix that is padded to n rows and whose entries have these weights. High degrees lead."""
    degrees = np.diff(matrix.indptr)
    numbers = np.ceil(np.log2(np.maximum(degrees / LEAST_DEGREE, 1)))
    members = [np.flatnonzero(numbers == number) for number in np.unique(numbers)[::-1]]
    return tuple(_band(matrix, _cut_into_blocks(matrix, rows), n, weights) for rows in members)


def _cut_into_blocks(matrix: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """The rows as (blocks, size), filled with -1. The size is that which balances trips against padding."""
    colours = colour(matrix[rows][:, rows])
    class_sizes = np.bincount(colours)
    cost_of_a_row = ROW_COST + np.diff(matrix.indptr)[rows].max()

    def cost(size: int) -> int:
        return int(np.sum(-(-class_sizes // size)) * (TRIP_COST + size * cost_of_a_row))

    even_cuts = {-(-whole // pieces) for whole in class_sizes.tolist() for pieces in range(1, 9)}
    size = min(sorted(even_cuts), key=cost)
    classes = [rows[colours == each] for each in range(len(class_sizes))]
    filled = [np.pad(each, (0, -len(each) % size), constant_values=-1) for each in classes]
    return np.concatenate(filled).reshape(-1, size)


def _band(matrix: sp.csr_array, rows: np.ndarray, n: int, weights: np.ndarray) -> Band:
    blocks, size = rows.shape
    degrees = np.where(rows >= 0, np.diff(matrix.indptr)[rows], 0)
    width = max(int(degrees.max()), 1)
    groups = -(-width // MOST_SLOTS)
    slots = -(-width // groups)

    place_in_row = np.arange(groups * slots)[:, None]
    entries = np.where(place_in_row < degrees[:, None], matrix.indptr[rows][:, None] + place_in_row, -1)
    entries = entries.reshape(blocks, groups, slots, size).astype(np.int32)
    return Band(
        rows=np.where(rows >= 0, rows, n + np.arange(rows.size).reshape(rows.shape)).astype(np.int32),  # type: ignore[arg-type]
        neighbours=np.append(matrix.indices, 0).astype(np.int32)[entries],  # type: ignore[arg-type]
        entries=entries,  # type: ignore[arg-type]
        weights=np.append(weights, 0).astype(weights.dtype)[entries],  # type: ignore[arg-type]
    )


def _block_sums(block: Band, term_of: Callable[[Array, Array], Array]) -> Array:
    """For each row of one block, the sum of `term_of(neighbours, weights)` over its entries."""
    slots = block.neighbours.shape[1]
    terms = [term_of(block.neighbours[:, slot], block.weights[:, slot, :, None]) for slot in range(slots)]
    return sum(terms[1:], terms[0]).sum(axis=0)


def rows_at(values: Array, rows: Array) -> Array:
    """A row that only fills a block reads the last one."""
    return jnp.asarray(values).at[rows].get(mode="clip", wrap_negative_indices=False)


def _with_new(values: Array, rows: Array, new: Array) -> Array:
    return values.at[rows].set(new, mode="drop", unique_indices=True, wrap_negative_indices=False)


def sum_terms(bands: tuple[Band, ...], term: Term, values: Array) -> Array:
    """For each row i, the sum of `term(values[i], values[j], Q[i, j])`. The blocks need not wait for each other."""

    def of_block(block: Band) -> Array:
        own = rows_at(values, block.rows)
        return _block_sums(block, lambda neighbours, weights: term(own, rows_at(values, neighbours), weights))

    sums = jnp.zeros_like(values)
    for band in bands:
        sums = _with_new(sums, band.rows, jax.vmap(of_block)(band))
    return sums


def sweep(bands: tuple[Band, ...], masks: Array, limits_of: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Visit the blocks in their order. `limits_of(rows, spins)` gives the limits for those rows.

    The spins are masks, as in `narrow.py`. The second value adds up each spin times its field, just after its turn.
    """
    real = bands[0].weights.dtype

    def visit_block(carry: tuple[Array, Array], block: Band) -> tuple[tuple[Array, Array], None]:
        masks, energies = carry

        def spins_at(rows: Array) -> Array:
            return narrow.to_spins(rows_at(masks, rows), real)

        fields = _block_sums(block, lambda neighbours, weights: weights * spins_at(neighbours))
        own = spins_at(block.rows)
        decided = jnp.where(own * fields > limits_of(block.rows, own), -own, own)
        masks = _with_new(masks, block.rows, narrow.to_masks(decided, masks.dtype))
        return (masks, energies + jnp.sum(decided * fields, axis=0)), None

    carry = (masks, jnp.zeros(masks.shape[1], real))
    for band in bands:
        carry, _ = control.scan(visit_block, carry, band)
    return carry
