"""Sparse couplings as a list of entries, sorted by row. They can be built under `jit`, from a traced pattern.

Products are gathers and segment sums, which every backend has. A pattern that is known on the host gets a faster layout
as well: the tiles of `tiled.py` for a CPU, and the blocks of `array/blocks.py` for an accelerator.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, entries, narrow, noise, trees
from dem_jax.kernels.array import blocks
from dem_jax.kernels.array.blocks import Band, Term
from dem_jax.kernels.array.settling import settle
from dem_jax.kernels.base import (
    Chains,
    ChordTerm,
    Couplings,
    arcsin_slope,
    chords_between,
    couplings_kind,
    flip_thresholds,
    flip_thresholds_at,
)
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.loops import item, kernel, repeat, set_item, take, with_derivative_of
from dem_jax.kernels.precision import product

MOST_PICKED_BY_PRODUCT = 256
"""A CPU gathers columns one number at a time, so up to this many a product with a 0/1 matrix is far quicker."""
WIDEST_IN_A_KERNEL = 128
"""Above this rank, the product of two rows would be a large reduction, which a kernel cannot hold."""
ENTRIES_AT_ONCE = 64
"""Of each row that `add_rows` adds."""


@couplings_kind
@dataclass(frozen=True, eq=False)
class ListedCouplings(Couplings):
    """`weights`, `cols` and `pointers` are the matrix in CSR form. Entries past the last pointer are padding.

    Chains are spins as columns, in floats or as the masks of `narrow.py`.

    Attributes:
        bands: the same matrix in blocks, for the array form, if the pattern was laid out for that.
        given: the same matrix as a BCOO had it, if it came from one.
        is_for_one_call: whether to work on those entries. Then `jit` drops the sorting.
    """

    rows: Array
    cols: Array
    pointers: Array
    bands: tuple[Band, ...] | None
    given: entries.Entries | None = field(init=False)
    is_for_one_call: bool = field(init=False, metadata={"static": True})

    def _derived(self) -> dict[str, object]:
        bands = self.bands and tuple(band.with_weights(self.weights) for band in self.bands)
        return {"bands": bands, "given": None, "is_for_one_call": False}

    def for_one_call(self) -> "ListedCouplings":
        return trees.replaced(self, is_for_one_call=self.given is not None and len(self.given.rows) > 0)

    def matmul(self, block: Array) -> Array:
        return self._sum_terms(_linear, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        return self._sum_terms(arcsin_term, factor, floor, smoothing)

    def sum_by_chords(self, term: ChordTerm, factor: Array, roughly: bool = False) -> Array:
        if self.given is not None and self.is_for_one_call:
            rows, cols, halves = self.given
            return 2 * jnp.sum(halves * term(*chords_between(take(factor, rows), take(factor, cols))))
        return jnp.sum(_sum_by_rows(_of_chords(term))(self, factor))

    def _sum_terms(self, term_for: Callable[..., Term], block: Array, *settings: Array) -> Array:
        if self.bands is not None:
            return blocks.sum_terms(self.bands, term_for(*settings), block)
        return _sum_by_rows(term_for)(self, block, *settings)

    def sum_over_list(self, term: Term, block: Array) -> Array:
        own, other = self.ends(block)
        return self.row_sums(term(own, other, self.weights[:, None]))

    def ends(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.rows), take(values, self.cols)

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.pointers.shape[-1] - 1, indices_are_sorted=True)

    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        def add(entry: Array, fields: Array) -> Array:
            j = item(self.cols, entry)
            return set_item(fields, j, item(fields, j) + times * item(self.weights, entry))

        return control.fori_loop(item(self.pointers, index), item(self.pointers, index + 1), add, fields)

    def add_rows(self, fields: Array, indices: Array, times: Array) -> Array:
        firsts, ends = take(self.pointers, indices), take(self.pointers, indices + 1)
        replicas = lax.iota(np.int32, len(fields))[:, None]

        def add_piece(piece: Array, fields: Array) -> Array:
            places = firsts[:, None] + piece * ENTRIES_AT_ONCE + lax.iota(np.int32, ENTRIES_AT_ONCE)
            cols = jnp.where(places < ends[:, None], self.cols[places], self.n)
            return fields.at[replicas, cols].add(times[:, None] * self.weights[places], mode="drop")

        return repeat(-(-jnp.max(ends - firsts) // ENTRIES_AT_ONCE), add_piece, fields)

    def entry(self, i: Array, j: Array) -> Array:
        def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
            start, length = span
            half = length >> 1
            return jnp.where(item(self.cols, start + half) <= j, start + half, start), length - half

        first = item(self.pointers, i)
        degree = item(self.pointers, i + 1) - first
        place, _ = control.while_loop(lambda span: span[1] > 1, halve, (first, degree))
        return jnp.where((degree > 0) & (item(self.cols, place) == j), item(self.weights, place), 0)

    @property
    def row_work(self) -> Array:
        return self.pointers[-1] // self.live

    def narrow_chains(self, spins: Array) -> Chains:
        return Chains(spins if self.bands is None else narrow.to_masks(spins, np.dtype(np.int8)))

    def spins(self, chains: Chains) -> Array:
        return narrow.as_spins(chains.spins, self.dtype)

    def pick(self, chains: Chains, replicas: Array) -> Chains:
        return Chains(_pick(chains.spins, replicas))

    def scored_sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> tuple[Chains, Array]:
        temperature = jnp.asarray(temperature, self.dtype)
        spins, energies = _sweep(self, chains.spins, temperature, noise.words(key), bias, warmth)
        return Chains(spins), energies


def linear_term(own: Array, other: Array, weight: Array) -> Array:
    return weight * other


def arcsin_term(floor: Array, smoothing: Array) -> Term:
    def term(own: Array, other: Array, weight: Array) -> Array:
        return weight * arcsin_slope(jnp.sum(own * other, axis=-1, keepdims=True), floor, smoothing) * other

    return term


def _linear() -> Term:
    return linear_term


@cache
def _of_chords(term: ChordTerm) -> Callable[[], Term]:
    return lambda: lambda own, other, weight: weight * term(*chords_between(own, other))[..., None]


@cache
def _sum_by_rows(term_for: Callable[..., Term]) -> Callable[..., Array]:
    """(couplings, block, *settings) ↦ for each row, the sum over its entries of the term that the settings give.

    A CPU goes through the entries in turn, and so holds no array with a row for each.
    """

    def at_once(couplings: ListedCouplings, block: Array, *settings: Array) -> Array:
        return couplings.sum_over_list(term_for(*settings), block)

    def as_given(couplings: ListedCouplings, block: Array, *settings: Array) -> Array:
        """The sorted list has room for both directions of each entry, so it is twice as long."""
        if couplings.given is None:
            return at_once(couplings, block, *settings)
        return couplings.given.sum_terms(term_for(*settings), block)

    @kernel
    def in_turn(lists: tuple[Array, Array, Array], block: Array, *settings: Array) -> Array:
        (pointers, cols, weights), term = lists, term_for(*settings)
        zero = jnp.zeros_like(jax.eval_shape(term, block[0], block[0], weights[0]))

        def add_row(i: Array, sums: Array) -> Array:
            own = item(block, i)

            def add(entry: Array, total: Array) -> Array:
                return total + term(own, item(block, item(cols, entry)), item(weights, entry))

            return set_item(sums, i, control.fori_loop(item(pointers, i), item(pointers, i + 1), add, zero))

        return repeat(jnp.int32(len(block)), add_row, jnp.zeros((len(block), len(zero)), zero.dtype))

    @kernel
    def unsorted(given: entries.Entries, block: Array, *settings: Array) -> Array:
        return given.sum_terms_in_turn(term_for(*settings), block)

    def native(couplings: ListedCouplings, block: Array, *settings: Array) -> Array:
        if term_for is not _linear and block.shape[1] > WIDEST_IN_A_KERNEL:
            return at_once(couplings, block, *settings)
        if couplings.given is not None and couplings.is_for_one_call:
            return unsorted(couplings.given, block, *settings)
        return in_turn((couplings.pointers, couplings.cols, couplings.weights), block, *settings)

    return with_derivative_of(as_given, by_form(native, at_once))


def from_entries(n: int, rows: Array, cols: Array, values: Array) -> ListedCouplings:
    """The couplings of a matrix given as entries in any order. Repeats add up, and those out of range are padding."""
    inside = (rows >= 0) & (rows < n) & (cols >= 0) & (cols < n)
    trace = jnp.sum(jnp.where(inside & (rows == cols), values, 0))

    # Each entry gives half its value to each direction. Unused ones go to row n, which sorts last.
    used = inside & (rows != cols)
    rows, cols = (jnp.where(used, index, n).astype(np.int32) for index in (rows, cols))
    halves, spare = jnp.where(used, values / 2, 0), jnp.full(1, n, np.int32)
    given = entries.Entries(jnp.minimum(rows, n - 1), jnp.minimum(cols, n - 1), halves)
    rows, cols = jnp.concatenate([rows, cols, spare]), jnp.concatenate([cols, rows, spare])
    halves = jnp.concatenate([halves, halves, jnp.zeros(1, halves.dtype)])
    order = entries.sorted_order(rows, cols, n)
    rows, cols = take(rows, order), take(cols, order)

    differs = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
    place = jnp.cumsum(jnp.append(False, differs), dtype=np.int32)
    weights = jax.ops.segment_sum(take(halves, order), place, len(place), indices_are_sorted=True)
    rows, cols = (jnp.full_like(index, n).at[place].set(index) for index in (rows, cols))
    pointers = jnp.cumsum(jnp.bincount(rows + 1, length=n + 1), dtype=np.int32)
    rows, cols = jnp.minimum(rows, n - 1), jnp.where(cols < n, cols, 0)
    return trees.replaced(ListedCouplings(weights, trace, None, rows, cols, pointers, bands=None), given=given)


@kernel
def _native_sweep(
    couplings: ListedCouplings, chains: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> tuple[Array, Array]:
    """Sequential Metropolis, one spin at a time, on all the replicas at once."""
    replicas = chains.shape[1]

    def visit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        spins, energies = carry

        def add(entry: Array, fields: Array) -> Array:
            return fields + item(couplings.weights, entry) * item(spins, item(couplings.cols, entry))

        own = item(spins, i)
        fields = control.fori_loop(
            item(couplings.pointers, i), item(couplings.pointers, i + 1), add, jnp.zeros_like(own)
        )
        limits = flip_thresholds(
            temperature if warmth is None else temperature * item(warmth, i), key, (replicas,), i * replicas
        )
        gains = own * (fields if bias is None else fields + item(bias, i))
        spins = set_item(spins, i, lax.select(gains > limits, -own, own))
        return spins, energies + item(spins, i) * fields

    spins = narrow.as_spins(chains, couplings.dtype)
    spins, energies = repeat(couplings.live, visit, (spins, jnp.zeros(replicas, spins.dtype)))
    return narrow.stored_as(spins, chains.dtype), energies


def array_sweep(
    couplings: ListedCouplings, chains: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> tuple[Array, Array]:
    """It draws the numbers of the native sweep, but visits the spins in another order."""
    replicas = chains.shape[1]

    def limits_of(rows: Array, spins: Array) -> Array:
        limits = flip_thresholds_at(temperature, key, rows * replicas, replicas)
        if warmth is not None:
            limits *= blocks.rows_at(warmth, rows)[:, None]
        return limits if bias is None else limits - spins * blocks.rows_at(bias, rows)

    if couplings.bands is not None:
        masks = chains if narrow.are_masks(chains.dtype) else narrow.to_masks(chains, np.dtype(np.int8))
        masks, energies = blocks.sweep(couplings.bands, masks, limits_of)
        return masks if masks.dtype == chains.dtype else narrow.to_spins(masks, chains.dtype), energies

    spins, rows = narrow.as_spins(chains, couplings.dtype), lax.iota(np.int32, couplings.n)
    limits = jnp.where(rows[:, None] < couplings.live, limits_of(rows, spins), jnp.inf)
    own_turn, other_turn = couplings.ends(scrambled_turns(couplings.n))
    from_earlier = jnp.where(other_turn < own_turn, couplings.weights, 0)
    fields = couplings.sum_over_list(linear_term, spins)
    settled = settle(spins, fields, limits, partial(couplings.weighted_matmul, from_earlier))
    return narrow.stored_as(settled.spins, chains.dtype), jnp.sum(settled.spins * settled.fields, axis=0)


def scrambled_turns(n: int) -> Array:
    """Distinct numbers that order the spins. In their own order, each could wait for the last, all along a lattice."""
    return noise.bits(jnp.zeros(2, np.uint32), lax.iota(np.uint32, n))


def _native_pick(chains: Array, replicas: Array) -> Array:
    count = chains.shape[1]
    if narrow.are_masks(chains.dtype):
        return narrow.pick(chains, replicas)
    if count > MOST_PICKED_BY_PRODUCT:
        return chains[:, replicas]
    return product(chains, jax.nn.one_hot(replicas, count, dtype=chains.dtype, axis=0))


def _array_pick(chains: Array, replicas: Array) -> Array:
    """Number by number. For a gather of whole columns, XLA would transpose the chains at every step of a run."""
    return jnp.take_along_axis(chains, jnp.broadcast_to(replicas, (len(chains), len(replicas))), axis=1, mode="clip")


_sweep = by_form(_native_sweep, array_sweep)
_pick = by_form(_native_pick, _array_pick)
