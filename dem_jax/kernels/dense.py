"""Dense couplings, and their native loops. There a flip adds one row of Q to the fields, so a refused one is cheap."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.array import dense as array
from dem_jax.kernels.base import (
    Chains,
    ChordTerm,
    Couplings,
    Packed,
    arcsin_slope,
    couplings_kind,
    flip_thresholds,
    flip_thresholds_at,
)
from dem_jax.kernels.control import when
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.loops import item, kernel, repeat, set_item, set_window, take, window, with_derivative_of
from dem_jax.kernels.precision import product

REFRESH_PERIOD = 256
BLOCK = 32
"""Spins whose flips are tested at once."""
PIECE = 128
"""Roomy couplings add a row to the fields in pieces of this length, so their size must be a multiple of it."""
ENTRIES_AT_ONCE = 2**20
"""A CPU takes a large matrix a band of rows at a time, so that what it makes of each band stays in the cache."""


@couplings_kind
@dataclass(frozen=True, eq=False)
class DenseCouplings(Couplings):
    """`weights` is the n×n matrix. Its chains have one row for each replica.

    Attributes:
        roomy: whether most of the matrix may be padding. Then products and flips touch only the part in use.
        packed: the same matrix in narrow integers, where that is exact.
    """

    roomy: bool = field(default=False, metadata={"static": True})
    packed: Packed | None = field(init=False)

    def _derived(self) -> dict[str, object]:
        return {"packed": None}

    @property
    def dtype(self) -> np.dtype:
        """Float64 couplings may hold their `weights` in float32, where that is exact."""
        return self.row_norms.dtype

    def matmul(self, block: Array) -> Array:
        return _matmul_by_rows(self, block) if self.roomy else product(self.weights, block)

    def coarse_matmul(self, block: Array) -> Array:
        if self.packed is None or self.packed.integers.dtype != np.int8:
            return self.matmul(block)
        return _matmul_in_bytes(self, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        return _by_bands(_arcsin_products)(self.weights, factor, floor, smoothing)

    def sum_by_chords(self, term: ChordTerm, factor: Array, roughly: bool = False) -> Array:
        return jnp.sum(_by_bands(_row_sums_of(term, roughly))(self.weights, factor))

    def largest_of(self, term: Callable[[Array, Array, Array], Array], values: Array) -> Array:
        """A few rows at a time, since XLA would hold all n×n terms at once."""
        rows = min(PIECE, self.n)

        def over_piece(piece: Array, most: Array) -> Array:
            weights, own = (window(each, piece * rows, rows) for each in (self.weights, values))
            return jnp.maximum(most, jnp.max(term(weights, own[:, None], values[None])).astype(most.dtype))

        return repeat(_pieces(self.live, rows), over_piece, jnp.zeros((), self.dtype))

    def chords(self, factor: Array) -> tuple[Array, Array]:
        return _chords(factor, factor)

    def weighted_matmul(self, weights: Array, block: Array) -> Array:
        return product(weights, block)

    def ends(self, values: Array) -> tuple[Array, Array]:
        return values[:, None], values[None]

    def row_sums(self, values: Array) -> Array:
        return values.sum(axis=1)

    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        return self._add_several(fields, [index], [times])

    def add_rows(self, fields: Array, indices: Array, times: Array) -> Array:
        matrix = self._exact_rows()
        return fields + (times * matrix.unit)[:, None] * take(matrix.values, indices).astype(fields.dtype)

    def _exact_rows(self) -> array.Rows:
        """Q in bytes, if they hold it."""
        if self.packed is None or self.packed.integers.dtype != np.int8:
            return array.Rows(self.weights, jnp.ones((), self.dtype))
        return array.Rows(*self.packed)

    def entry(self, i: Array, j: Array) -> Array:
        matrix = self.weights if self.packed is None else self.packed.integers
        value = lax.dynamic_slice(matrix, (i, j), (1, 1), allow_negative_indices=False).reshape(()).astype(self.dtype)
        return value if self.packed is None else value * self.packed.unit

    @property
    def row_work(self) -> Array:
        return self.live // 4

    def _add_several(
        self, fields: Array, indices: list[Array], multiples: list[Array], offset: Array | None = None
    ) -> Array:
        """`fields` plus these multiples of these rows of Q, in one pass. With an `offset`, the n fields start there."""
        matrix = self.weights if self.packed is None else self.packed.integers
        if self.packed is not None:
            multiples = [times * self.packed.unit for times in multiples]
        length = PIECE if self.roomy else self.n

        def add_piece(piece: Array | np.int32, fields: Array) -> Array:
            start = piece * length
            place = start if offset is None else offset + start
            part = window(fields, place, length)
            for index, times in zip(indices, multiples, strict=True):
                row = lax.dynamic_slice(matrix, (index, start), (1, length), allow_negative_indices=False)
                part = part + times * row.reshape(length).astype(part.dtype)
            return set_window(fields, place, part)

        fields = add_piece(np.int32(0), fields)
        return control.fori_loop(np.int32(1), _pieces(self.live, PIECE), add_piece, fields) if self.roomy else fields

    def chains(self, spins: Array) -> Chains:
        return Chains(spins.T, self.matmul(spins).T)

    def spins(self, chains: Chains) -> Array:
        return chains.spins.T

    def fields(self, chains: Chains) -> Array:
        return _kept_fields(chains).T

    def pick(self, chains: Chains, replicas: Array) -> Chains:
        return Chains(chains.spins[replicas], _kept_fields(chains)[replicas])

    def move(self, chains: Chains, spins: Array) -> Chains:
        return _move(self, chains, spins)

    def refreshed(self, chains: Chains, step: Array) -> Chains:
        return _refreshed(self, Chains(chains.spins, _kept_fields(chains)), step)

    def scored_sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> tuple[Chains, Array]:
        temperature = jnp.asarray(temperature, chains.spins.dtype)
        chains = _sweep(self, chains, temperature, noise.words(key), None if bias is None else bias.T, warmth)
        return chains, jnp.sum(chains.spins * _kept_fields(chains), axis=1)


def _kept_fields(chains: Chains) -> Array:
    if chains.fields is None:
        raise ValueError("this state was made with sparse couplings, so it cannot go on with dense ones")
    return chains.fields


def _pieces(length: Array, size: int) -> Array:
    return lax.div(length + (size - 1), np.int32(size))


@cache
def _by_bands(of_band: Callable[..., Array]) -> Callable[..., Array]:
    """`of_band(some rows of Q, those of F, F, *settings)` gives a row for each. So does this, for all."""

    def at_once(weights: Array, factor: Array, *settings: Array) -> Array:
        return of_band(weights, factor, factor, *settings)

    def in_turn(weights: Array, factor: Array, *settings: Array) -> Array:
        count = -(-weights.size // ENTRIES_AT_ONCE)
        rows = -(-len(factor) // count)

        def add_band(k: Array, result: Array) -> Array:  # The last one overlaps the one before.
            own_weights, own = window(weights, k * rows, rows), window(factor, k * rows, rows)
            return set_window(result, k * rows, of_band(own_weights, own, factor, *settings))

        return repeat(jnp.int32(count), add_band, jnp.zeros_like(jax.eval_shape(at_once, weights, factor, *settings)))

    large = with_derivative_of(at_once, by_form(in_turn, at_once))
    return lambda weights, *others: (large if weights.size > 2 * ENTRIES_AT_ONCE else at_once)(weights, *others)


@cache
def _row_sums_of(term: ChordTerm, roughly: bool) -> Callable[..., Array]:
    chords = _rough_chords if roughly else _chords
    return lambda weights, own, factor: jnp.sum(weights * term(*chords(own, factor)), axis=1)


def _arcsin_products(weights: Array, own: Array, factor: Array, floor: Array, smoothing: Array) -> Array:
    return product(weights * arcsin_slope(product(own, factor.T), floor, smoothing), factor)


def _chords(own: Array, factor: Array) -> tuple[Array, Array]:
    """Column by column, so that no n×n×rank array is formed."""

    def add(totals: tuple[Array, Array], columns: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (apart, together), (down, across) = totals, columns
        return (apart + (down[:, None] - across) ** 2, together + (down[:, None] + across) ** 2), None

    zero = jnp.zeros((len(own), len(factor)), factor.dtype)
    totals, _ = control.scan(add, (zero, zero), (own.T, factor.T), unroll=16)
    return totals


def _rough_chords(own: Array, factor: Array) -> tuple[Array, Array]:
    """Rows that are equal or opposite but for rounding have a chord of 0."""
    cosines, noise_level = product(own, factor.T), 4 * jnp.finfo(factor.dtype).eps
    cosines = jnp.where(jnp.abs(cosines) > 1 - noise_level, jnp.sign(cosines), cosines)
    return 2 - 2 * cosines, 2 + 2 * cosines


class _Sweep(NamedTuple):
    """The chains as flat arrays, one replica after another, and the thresholds of the replica whose turn it is."""

    spins: Array
    fields: Array
    limits: Array


@partial(kernel, in_place=1)
def _native_sweep(
    couplings: DenseCouplings, chains: Chains, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> Chains:
    """Sequential Metropolis on each row: test a block, take its first accepted flip, and go on from the next spin."""
    n, live, size = couplings.n, couplings.live, min(BLOCK, couplings.n)
    last_start, streams = np.int32(n - size), noise.stream_offsets(len(chains.spins))

    def sweep_one(replica: Array, sweep: _Sweep) -> _Sweep:
        offset = replica * n

        def draw(block: Array, limits: Array) -> Array:
            start = lax.min(block * size, last_start)
            drawn = flip_thresholds(temperature, key, (size,), item(streams, replica) + start.astype(np.uint32))
            if warmth is not None:
                drawn *= window(warmth, start, size)
            if bias is not None:  # Each spin is visited once, so it still has its old value on its turn.
                drawn -= window(sweep.spins, offset + start, size) * window(bias.ravel(), offset + start, size)
            return set_window(limits, start, drawn)

        limits = repeat(_pieces(live, size), draw, sweep.limits)

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            position, _, _ = carry
            return position < live

        def test_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            position, spins, fields = carry
            start = lax.min(position, last_start)
            index = start + lax.iota(np.int32, size)
            gains = window(spins, offset + start, size) * window(fields, offset + start, size)
            first = jnp.min(jnp.where((gains > window(limits, start, size)) & (index >= position), index, live))

            def flip(arrays: tuple[Array, Array]) -> tuple[Array, Array]:
                spins, fields = arrays
                spins = set_item(spins, offset + first, -item(spins, offset + first))
                return spins, couplings._add_several(fields, [first], [2 * item(spins, offset + first)], offset)

            return lax.min(first + 1, start + size), *when(first < live, flip, (spins, fields))

        _, spins, fields = control.while_loop(unfinished, test_block, (jnp.int32(0), sweep.spins, sweep.fields))
        return _Sweep(spins, fields, limits)

    start = _Sweep(chains.spins.ravel(), _kept_fields(chains).ravel(), jnp.zeros(n, chains.spins.dtype))
    end = repeat(jnp.int32(len(chains.spins)), sweep_one, start)
    return Chains(end.spins.reshape(-1, n), end.fields.reshape(-1, n))


def _array_sweep(
    couplings: DenseCouplings, chains: Chains, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> Chains:
    """It draws the numbers of the native sweep, and so makes the same flips."""
    streams = noise.stream_offsets(len(chains.spins))

    def limits_of(start: Array, spins: Array) -> Array:
        size = len(spins)
        limits = flip_thresholds_at(temperature, key, streams + start.astype(np.uint32), size).T
        if warmth is not None:
            limits *= window(warmth, start, size)[:, None]
        if bias is not None:
            limits -= spins * window(bias.T, start, size)
        is_live = start + lax.iota(np.int32, size) < couplings.live
        return jnp.where(is_live[:, None], limits, jnp.inf)

    return _array_move(couplings, chains, array.sweep(couplings._exact_rows(), couplings.spins(chains), limits_of))


def _native_move(couplings: DenseCouplings, chains: Chains, spins: Array) -> Chains:
    return Chains(spins.T, _follow(couplings, _kept_fields(chains), spins.T - chains.spins))


def _array_move(couplings: DenseCouplings, chains: Chains, spins: Array) -> Chains:
    return Chains(spins.T, couplings._exact_rows().fields_of(spins).astype(spins.dtype).T)


def _native_refreshed(couplings: DenseCouplings, chains: Chains, step: Array) -> Chains:
    due = step % REFRESH_PERIOD == REFRESH_PERIOD - 1
    return control.cond(due, lambda: couplings.chains(couplings.spins(chains)), lambda: chains)


def _array_refreshed(couplings: DenseCouplings, chains: Chains, step: Array) -> Chains:
    """Every sweep and move computes the fields anew."""
    return chains


@kernel
def _follow(couplings: DenseCouplings, fields: Array, changes: Array) -> Array:
    """`fields + changes @ Q`, visiting only the rows of Q whose change is not zero, four at a time."""

    def follow_one(arrays: tuple[Array, Array]) -> Array:
        fields, change = arrays

        def collect(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            count, moved = found
            return count + (item(change, i) != 0), set_item(moved, count, i)

        count, moved = repeat(couplings.live, collect, (jnp.int32(0), jnp.zeros(couplings.n + 4, np.int32)))

        def add(group: Array, fields: Array) -> Array:
            places = [4 * group + k for k in range(4)]
            rows = [item(moved, place) for place in places]
            multiples = [item(change, row) * (place < count) for row, place in zip(rows, places, strict=True)]
            return couplings._add_several(fields, rows, multiples)

        return repeat(_pieces(count, 4), add, fields)

    return lax.map(follow_one, (fields, changes))


def _plain_matmul(couplings: DenseCouplings, block: Array) -> Array:
    return product(couplings.weights, block)


def _in_bytes(couplings: DenseCouplings, block: Array) -> Array:
    assert couplings.packed is not None
    rounded = jnp.rint(127 * block).astype(np.int8)
    sums = jnp.dot(couplings.packed.integers, rounded, preferred_element_type=np.int32)
    return sums.astype(block.dtype) * (couplings.packed.unit / 127)


def _by_rows(couplings: DenseCouplings, block: Array) -> Array:
    return _follow(couplings, jnp.zeros_like(block.T), block.T).T


_matmul_in_bytes = with_derivative_of(_plain_matmul, _in_bytes)
_matmul_by_rows = with_derivative_of(_plain_matmul, by_form(_by_rows, _plain_matmul))
_sweep = by_form(_native_sweep, _array_sweep)
_move = by_form(_native_move, _array_move)
_refreshed = by_form(_native_refreshed, _array_refreshed)
