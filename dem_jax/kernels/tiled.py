"""Sparse couplings in tiles, for CPUs. Every operation is linear in the number of entries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, narrow, noise
from dem_jax.kernels.array.blocks import Term
from dem_jax.kernels.base import Chains, Packed, couplings_kind, flip_thresholds
from dem_jax.kernels.control import when
from dem_jax.kernels.draws import Draws, staggered
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.listed import WIDEST_IN_A_KERNEL, ListedCouplings, arcsin_term, array_sweep, linear_term
from dem_jax.kernels.loops import item, kernel, repeat, set_window, sum_of_rows, take, window, with_derivative_of
from dem_jax.kernels.tiles import Tiles
from dem_jax.kernels.trees import replaced

CACHED_FLOATS = 2**21
"""A block larger than this is out of the cache, and worth prefetching."""

Finish = Callable[[Array, Array, Array], Array]
"""(the rows of a tile, the sums of their terms, the tile's number) ↦ the rows to write."""


@couplings_kind
@dataclass(frozen=True, eq=False)
class TiledCouplings(ListedCouplings):
    """Listed couplings that hold the same matrix in tiles too. Their chains are in the order of the tiles.

    Attributes:
        order: the rows as the tiles have them, or None if that is their own order.
        position: the inverse of `order`.
        tile_weights: the weights, laid out as `tiles.neighbours`.
        packed: the same in narrow integers, where that is exact and the fields fit too.
    """

    tiles: Tiles
    order: Array | None
    position: Array | None
    tile_weights: Array = field(init=False)
    packed: Packed | None = field(init=False)

    def _derived(self) -> dict[str, object]:
        flat = jnp.zeros(self.tiles.neighbours.size, self.dtype).at[self.tiles.places].add(self.weights)
        return super()._derived() | {"tile_weights": flat.reshape(self.tiles.neighbours.shape), "packed": None}

    def unpacked(self) -> Self:
        return replaced(self, packed=None)

    def _inward(self, block: Array) -> Array:
        return block if self.order is None else take(block, self.order)

    def _outward(self, block: Array) -> Array:
        return block if self.position is None else take(block, self.position)

    def matmul(self, block: Array) -> Array:
        return _matmul(self, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        if factor.shape[1] > WIDEST_IN_A_KERNEL:
            return _arcsin_matmul_over_list(self, factor, floor, smoothing)
        return _arcsin_matmul(self, factor, floor, smoothing)

    def chains(self, spins: Array) -> Chains:
        return Chains(self._inward(spins))

    def narrow_chains(self, spins: Array) -> Chains:
        if self.packed is None:
            return self.chains(spins)
        return Chains(narrow.to_masks(self._inward(spins), self.packed.integers.dtype))

    def spins(self, chains: Chains) -> Array:
        return self._outward(super().spins(chains))

    def scored_sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> tuple[Chains, Array]:
        temperature = jnp.asarray(temperature, self.dtype)
        spins, energies = _sweep(self, chains.spins, temperature, noise.words(key), bias, warmth)
        return Chains(spins), energies


def _native_sweep(
    c: TiledCouplings, chains: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> tuple[Array, Array]:
    bias = None if bias is None else c._inward(bias)
    warmth = jnp.ones(c.n, c.dtype) if warmth is None else c._inward(warmth)
    if bias is None and c.packed is not None and c.packed.integers.dtype == chains.dtype:
        return narrow.sweep(c.tiles, c.packed, chains, temperature, key, warmth)
    spins = narrow.as_spins(chains, c.dtype)  # They are masks if other weights made them.
    spins, energies = _float_sweep(c.tiles, c.tile_weights, spins, temperature.astype(spins.dtype), key, bias, warmth)
    return narrow.stored_as(spins, chains.dtype), energies


def _array_sweep(
    c: TiledCouplings, chains: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> tuple[Array, Array]:
    swept, energies = array_sweep(c, c._outward(chains), temperature, key, bias, warmth)
    return c._inward(swept), energies


def _visit(
    tiles: Tiles, tile_weights: Array, source: Array | None, out: Array, term: Term, finish: Finish
) -> tuple[Array, Array]:
    """Tile by tile, set `out[i] = finish(source[i], sum over j of term(source[i], source[j], Q[i, j]), tile)`.

    With no `source`, `out` is the source too, and each tile sees what earlier ones wrote. Then the second value
    is, for each column, the sum over i of `out[i]` times its sum of terms.
    """
    slots, lanes = tiles.neighbours.shape[1:]

    def visit_tile(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        out, products = carry
        values = out if source is None else source
        start, is_hub = item(tiles.start, t), t < tiles.hubs
        own = window(values, start, lanes)
        row_of_lane = own if term is linear_term else jnp.where(is_hub, window(values, lax.min(t, tiles.hubs), 1), own)

        def add_group(g: Array, total: Array) -> Array:
            neighbours, weights = item(tiles.neighbours, g).astype(np.uint32), item(tile_weights, g)
            if CACHED_FLOATS < values.size < 2**31:
                weights = _after_fetching(values, neighbours, weights, g >= 0)
            for slot in range(slots):
                total += term(row_of_lane, take(values, neighbours[slot]), weights[slot][:, None])
            return total

        zero = jnp.zeros((lanes, out.shape[1]), out.dtype)
        total = control.fori_loop(item(tiles.first, t), item(tiles.first, t + 1), add_group, zero)
        total = when(is_hub, lambda total: jnp.broadcast_to(sum_of_rows(total), total.shape), total)
        old = own if source is None else window(out, start, lanes)
        owns = item(tiles.owns, t)[:, None]
        out = set_window(out, start, jnp.where(owns, finish(own, total, t), old))
        if source is None:
            products += sum_of_rows(jnp.where(owns, window(out, start, lanes) * total, 0))
        return out, products

    return repeat(tiles.used, visit_tile, (out, jnp.zeros(out.shape[1], out.dtype)))


def _after_fetching(values: Array, rows: Array, weights: Array, always: Array) -> Array:
    """`weights`, after one tight gather has brought `rows` of `values` into the cache, so that their misses overlap."""
    firsts = take(values.ravel(), rows.ravel() * values.shape[1]).reshape(rows.shape)
    return when(always, lambda weights: jnp.where(jnp.isnan(firsts), firsts.astype(weights.dtype), weights), weights)


def _just_the_sum(own: Array, total: Array, t: Array) -> Array:
    return total


@kernel
def _tiled_matmul(tiles: Tiles, weights: Array, block: Array) -> Array:
    return _visit(tiles, weights, block, jnp.zeros_like(block), linear_term, _just_the_sum)[0]


@kernel
def _tiled_arcsin_matmul(tiles: Tiles, weights: Array, factor: Array, floor: Array, smoothing: Array) -> Array:
    return _visit(tiles, weights, factor, jnp.zeros_like(factor), arcsin_term(floor, smoothing), _just_the_sum)[0]


@partial(kernel, in_place=2)
def _float_sweep(
    tiles: Tiles, weights: Array, spins: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array
) -> tuple[Array, Array]:
    lanes, replicas = tiles.owns.shape[1], spins.shape[1]
    draws = Draws.of(temperature, key, replicas)

    def metropolis(own: Array, fields: Array, t: Array) -> Array:
        start = item(tiles.start, t)
        if bias is None:
            limits = staggered(draws.stretch(tiles, t, replicas), lanes)
        else:  # Then the replicas act on each other, and must not share numbers.
            fields += window(bias, start, lanes)
            limits = flip_thresholds(temperature, key, own.shape, start * replicas)
        return lax.select(own * fields > limits * window(warmth, start, lanes)[:, None], -own, own)

    return _visit(tiles, weights, None, spins, linear_term, metropolis)


def _matmul_by_tiles(c: TiledCouplings, block: Array) -> Array:
    return c._outward(_tiled_matmul(c.tiles, c.tile_weights, c._inward(block)))


def _arcsin_matmul_by_tiles(c: TiledCouplings, factor: Array, floor: Array, smoothing: Array) -> Array:
    return c._outward(_tiled_arcsin_matmul(c.tiles, c.tile_weights, c._inward(factor), floor, smoothing))


def _matmul_over_list(c: TiledCouplings, block: Array) -> Array:
    return c.sum_over_list(linear_term, block)


def _arcsin_matmul_over_list(c: TiledCouplings, factor: Array, floor: Array, smoothing: Array) -> Array:
    return c.sum_over_list(arcsin_term(floor, smoothing), factor)


_sweep = by_form(_native_sweep, _array_sweep)
_matmul = with_derivative_of(_matmul_over_list, by_form(_matmul_by_tiles, ListedCouplings.matmul))
_arcsin_matmul = with_derivative_of(
    _arcsin_matmul_over_list, by_form(_arcsin_matmul_by_tiles, ListedCouplings.arcsin_matmul)
)
