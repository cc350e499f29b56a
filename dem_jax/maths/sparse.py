"""Sparse couplings. Every operation is linear in the number of entries, and none forms an n×n array."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.maths.base import Chains, Couplings, arcsin_slope, flip_thresholds
from dem_jax.maths.loops import item, kernel, set_item, set_window, take, when, window, with_derivative_of
from dem_jax.maths.tiles import Tiles

MAX_TILED_RANK = 128
"""Above it, the row products of a tile would be a large reduction, which a kernel cannot hold."""
CACHED_FLOATS = 2**21
"""A block larger than this is out of the cache, and worth prefetching."""

Layout = tuple[Tiles, Tiles | None]
Term = Callable[[Array, Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseCouplings(Couplings):
    """`weights`, `cols` and `pointers` are the matrix in CSR form; `layout` is the same matrix in tiles.

    `order` lists the rows as the tiles have them and `position` undoes it. Both are None if the two orders agree.
    """

    rows: Array
    cols: Array
    pointers: Array
    layout: Layout
    order: Array | None
    position: Array | None

    def _inward(self, block: Array) -> Array:
        return block if self.order is None else take(block, self.order)

    def _outward(self, block: Array) -> Array:
        return block if self.position is None else take(block, self.position)

    def matmul(self, block: Array) -> Array:
        return _matmul(self, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        if factor.shape[1] > MAX_TILED_RANK:
            return _by_entries(self, factor, _arcsin_term(floor, smoothing))
        return _arcsin_matmul(self, factor, floor, smoothing)

    def ends(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.rows), take(values, self.cols)

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.n, indices_are_sorted=True)

    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        def add(entry: Array, fields: Array) -> Array:
            j = item(self.cols, entry)
            return set_item(fields, j, item(fields, j) + times * item(self.weights, entry))

        return lax.fori_loop(item(self.pointers, index), item(self.pointers, index + 1), add, fields)

    def chains(self, spins: Array) -> Chains:
        return Chains(spins, None)

    def move(self, chains: Chains, spins: Array) -> Chains:
        return Chains(spins, None)

    def sweep(self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None) -> Chains:
        temperature = jnp.asarray(temperature, chains.spins.dtype)
        bias = None if bias is None else self._inward(bias)
        return Chains(self._outward(_sweep(self.layout, self._inward(chains.spins), temperature, key, bias)), None)


def _visit(layout: Layout, source: Array | None, out: Array, term: Term, finish: Term) -> Array:
    """Tile by tile, set `out[i] = finish(source[i], sum over j of term(source[i], source[j], Q[i, j]), start)`.

    With no `source`, `out` is the source too, and each tile sees what earlier ones wrote.
    """

    def run(tiles: Tiles, out: Array) -> Array:
        height, (slots, lanes) = tiles.live.shape[1], tiles.neighbours.shape[1:]

        def tile(t: Array, out: Array) -> Array:
            values = out if source is None else source
            start = item(tiles.start, t)
            own = window(values, start, height)

            def group(g: Array, total: Array) -> Array:
                neighbours, weights = item(tiles.neighbours, g), item(tiles.weights, g)
                if CACHED_FLOATS < values.size < 2**31:
                    weights = _after_fetching(values, neighbours, weights, g >= 0)
                for slot in range(slots):
                    total += term(own, take(values, neighbours[slot]), weights[slot][:, None])
                return total

            zero = jnp.zeros((lanes, out.shape[1]), out.dtype)
            total = lax.fori_loop(item(tiles.first, t), item(tiles.first, t + 1), group, zero)
            if height != lanes:
                total = sum(jnp.split(total[1:], lanes - 1), total[:1])
            old = own if source is None else window(out, start, height)
            return set_window(out, start, jnp.where(item(tiles.live, t)[:, None], finish(own, total, start), old))

        return lax.fori_loop(np.int32(0), np.int32(len(tiles.start)), tile, out)

    ordinary, hubs = layout
    return run(ordinary, out if hubs is None else run(hubs, out))


def _after_fetching(values: Array, rows: Array, weights: Array, always: Array) -> Array:
    """`weights`, after one tight gather has brought `rows` of `values` into the cache, so that their misses overlap."""
    firsts = take(values.ravel(), rows.ravel() * values.shape[1]).reshape(rows.shape)
    return when(always, lambda weights: jnp.where(jnp.isnan(firsts), firsts.astype(weights.dtype), weights), weights)


def _linear(own: Array, other: Array, weight: Array) -> Array:
    return weight * other


def _total(own: Array, total: Array, start: Array) -> Array:
    return total


def _arcsin_term(floor: Array, smoothing: Array) -> Term:
    def term(own: Array, other: Array, weight: Array) -> Array:
        return weight * arcsin_slope(jnp.sum(own * other, axis=1, keepdims=True), floor, smoothing) * other

    return term


@kernel
def _tiled_matmul(layout: Layout, block: Array) -> Array:
    return _visit(layout, block, jnp.zeros_like(block), _linear, _total)


@kernel
def _tiled_arcsin_matmul(layout: Layout, factor: Array, floor: Array, smoothing: Array) -> Array:
    return _visit(layout, factor, jnp.zeros_like(factor), _arcsin_term(floor, smoothing), _total)


@kernel
def _sweep(layout: Layout, spins: Array, temperature: Array, key: Array, bias: Array | None) -> Array:
    def metropolis(own: Array, fields: Array, start: Array) -> Array:
        if bias is not None:
            fields += window(bias, start, len(own))
        limits = flip_thresholds(temperature, key, own.shape, start * own.shape[1])
        return lax.select(own * fields > limits, -own, own)

    return _visit(layout, None, spins, _linear, metropolis)


def _by_entries(couplings: SparseCouplings, block: Array, term: Term) -> Array:
    return couplings.row_sums(term(*couplings.ends(block), couplings.weights[:, None]))


_matmul = with_derivative_of(
    lambda c, block: _by_entries(c, block, _linear),
    lambda c, block: c._outward(_tiled_matmul(c.layout, c._inward(block))),
)
_arcsin_matmul = with_derivative_of(
    lambda c, factor, floor, smoothing: _by_entries(c, factor, _arcsin_term(floor, smoothing)),
    lambda c, factor, floor, smoothing: c._outward(_tiled_arcsin_matmul(c.layout, c._inward(factor), floor, smoothing)),
)
