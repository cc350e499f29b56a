"""Sparse couplings in tiles, for CPUs. Every operation is linear in the number of entries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.kernels import noise
from dem_jax.kernels.base import Chains, couplings_kind, flip_thresholds
from dem_jax.kernels.listed import ListedCouplings, Term, arcsin_term, linear_term
from dem_jax.kernels.loops import item, kernel, repeat, set_window, take, when, window, with_derivative_of
from dem_jax.kernels.tiles import Tiles

MAX_TILED_RANK = 128
"""Above it, the row products of a tile would be a large reduction, which a kernel cannot hold."""
CACHED_FLOATS = 2**21
"""A block larger than this is out of the cache, and worth prefetching."""

Finish = Callable[[Array, Array, Array], Array]
"""(the rows of a tile, the sums of their terms, the first row's number) ↦ the rows to write."""


@couplings_kind
@dataclass(frozen=True, eq=False)
class TiledCouplings(ListedCouplings):
    """Listed couplings that hold the same matrix in tiles too. Their chains are in the order of the tiles.

    Attributes:
        order: the rows as the tiles have them, or None if that is their own order.
        position: the inverse of `order`.
        tile_weights: the weights, laid out as `tiles.neighbours`.
    """

    tiles: Tiles
    order: Array | None
    position: Array | None
    tile_weights: Array = field(init=False)

    def _derived(self) -> dict[str, Array | None]:
        flat = jnp.zeros(self.tiles.neighbours.size, self.dtype).at[self.tiles.places].add(self.weights)
        return {"tile_weights": flat.reshape(self.tiles.neighbours.shape)}

    def _inward(self, block: Array) -> Array:
        return block if self.order is None else take(block, self.order)

    def _outward(self, block: Array) -> Array:
        return block if self.position is None else take(block, self.position)

    def matmul(self, block: Array) -> Array:
        return _matmul(self, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        if factor.shape[1] > MAX_TILED_RANK:
            return super().arcsin_matmul(factor, floor, smoothing)
        return _arcsin_matmul(self, factor, floor, smoothing)

    def chains(self, spins: Array) -> Chains:
        return Chains(self._inward(spins))

    def spins(self, chains: Chains) -> Array:
        return self._outward(chains.spins)

    def sweep(self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None) -> Chains:
        temperature = jnp.asarray(temperature, chains.spins.dtype)
        bias = None if bias is None else self._inward(bias)
        return Chains(_sweep(self.tiles, self.tile_weights, chains.spins, temperature, noise.words(key), bias))


def _visit(tiles: Tiles, tile_weights: Array, source: Array | None, out: Array, term: Term, finish: Finish) -> Array:
    """Tile by tile, set `out[i] = finish(source[i], sum over j of term(source[i], source[j], Q[i, j]), start)`.

    With no `source`, `out` is the source too, and each tile sees what earlier ones wrote.
    """
    slots, lanes = tiles.neighbours.shape[1:]

    def visit_tile(t: Array, out: Array) -> Array:
        values = out if source is None else source
        start, is_hub = item(tiles.start, t), t < tiles.hubs
        own = window(values, start, lanes)
        row_of_lane = own if term is linear_term else jnp.where(is_hub, window(values, lax.min(t, tiles.hubs), 1), own)

        def add_group(g: Array, total: Array) -> Array:
            neighbours, weights = item(tiles.neighbours, g), item(tile_weights, g)
            if CACHED_FLOATS < values.size < 2**31:
                weights = _after_fetching(values, neighbours, weights, g >= 0)
            for slot in range(slots):
                total += term(row_of_lane, take(values, neighbours[slot]), weights[slot][:, None])
            return total

        zero = jnp.zeros((lanes, out.shape[1]), out.dtype)
        total = lax.fori_loop(item(tiles.first, t), item(tiles.first, t + 1), add_group, zero)
        total = when(is_hub, _sum_of_lanes, total)
        old = own if source is None else window(out, start, lanes)
        return set_window(out, start, jnp.where(item(tiles.owns, t)[:, None], finish(own, total, start), old))

    return repeat(tiles.used, visit_tile, out)


def _sum_of_lanes(total: Array) -> Array:
    """Written out, since XLA would hand a wide reduction to a library."""
    return (
        jnp.broadcast_to(sum(jnp.split(total[1:], len(total) - 1), total[:1]), total.shape) if total[1:].size else total
    )


def _after_fetching(values: Array, rows: Array, weights: Array, always: Array) -> Array:
    """`weights`, after one tight gather has brought `rows` of `values` into the cache, so that their misses overlap."""
    firsts = take(values.ravel(), rows.ravel() * values.shape[1]).reshape(rows.shape)
    return when(always, lambda weights: jnp.where(jnp.isnan(firsts), firsts.astype(weights.dtype), weights), weights)


def _just_the_sum(own: Array, total: Array, start: Array) -> Array:
    return total


@kernel
def _tiled_matmul(tiles: Tiles, weights: Array, block: Array) -> Array:
    return _visit(tiles, weights, block, jnp.zeros_like(block), linear_term, _just_the_sum)


@kernel
def _tiled_arcsin_matmul(tiles: Tiles, weights: Array, factor: Array, floor: Array, smoothing: Array) -> Array:
    return _visit(tiles, weights, factor, jnp.zeros_like(factor), arcsin_term(floor, smoothing), _just_the_sum)


@partial(kernel, in_place=2)
def _sweep(tiles: Tiles, weights: Array, spins: Array, temperature: Array, key: Array, bias: Array | None) -> Array:
    def metropolis(own: Array, fields: Array, start: Array) -> Array:
        if bias is not None:
            fields += window(bias, start, len(own))
        limits = flip_thresholds(temperature, key, own.shape, start * own.shape[1])
        return lax.select(own * fields > limits, -own, own)

    return _visit(tiles, weights, None, spins, linear_term, metropolis)


def _matmul_by_tiles(c: TiledCouplings, block: Array) -> Array:
    return c._outward(_tiled_matmul(c.tiles, c.tile_weights, c._inward(block)))


def _arcsin_matmul_by_tiles(c: TiledCouplings, factor: Array, floor: Array, smoothing: Array) -> Array:
    return c._outward(_tiled_arcsin_matmul(c.tiles, c.tile_weights, c._inward(factor), floor, smoothing))


_matmul = with_derivative_of(ListedCouplings.matmul, _matmul_by_tiles)
_arcsin_matmul = with_derivative_of(ListedCouplings.arcsin_matmul, _arcsin_matmul_by_tiles)
