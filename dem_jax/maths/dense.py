"""Dense couplings. Products go to XLA. A single flip adds one row of Q to the fields, so a refused one is cheap."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.maths.base import Chains, Couplings, arcsin_slope, flip_thresholds
from dem_jax.maths.loops import item, kernel, set_item, when, window

BLOCK = 32
"""Spins whose flips are tested at once."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseCouplings(Couplings):
    """`weights` is the n×n matrix. It also equals `unit * packed`, in narrow integers where that is exact."""

    packed: Array
    unit: Array

    def matmul(self, block: Array) -> Array:
        return self.weights @ block

    def coarse_matmul(self, block: Array) -> Array:
        if self.packed.dtype != np.int8:
            return self.matmul(block)
        product = jnp.dot(self.packed, jnp.rint(127 * block).astype(np.int8), preferred_element_type=np.int32)
        return product.astype(block.dtype) * (self.unit / 127)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        return (self.weights * arcsin_slope(factor @ factor.T, floor, smoothing)) @ factor

    def chords(self, factor: Array) -> tuple[Array, Array]:
        def add(totals: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
            return (totals[0] + (column[:, None] - column) ** 2, totals[1] + (column[:, None] + column) ** 2), None

        zero = jnp.zeros(self.weights.shape, factor.dtype)  # Column by column, so that no n×n×rank array is formed.
        return lax.scan(add, (zero, zero), factor.T, unroll=4)[0]

    def weighted_matmul(self, weights: Array, block: Array) -> Array:
        return weights @ block

    def ends(self, values: Array) -> tuple[Array, Array]:
        return values[:, None], values[None]

    def row_sums(self, values: Array) -> Array:
        return values.sum(axis=1)

    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        return fields + (times * self.unit) * item(self.packed, index).astype(fields.dtype)

    def chains(self, spins: Array) -> Chains:
        return Chains(spins, self.matmul(spins))

    def move(self, chains: Chains, spins: Array) -> Chains:
        return Chains(spins, _follow(self, self.fields(chains).T, (spins - chains.spins).T).T)

    def sweep(self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None) -> Chains:
        spins = chains.spins.T
        limits = flip_thresholds(jnp.asarray(temperature, spins.dtype), key, spins.shape)
        if bias is not None:
            limits -= spins * bias.T  # Each spin is visited once, so it still has this value on its turn.
        spins, fields = _sweep(self, spins, self.fields(chains).T, limits)
        return Chains(spins.T, fields.T)


@kernel
def _sweep(couplings: DenseCouplings, spins: Array, fields: Array, limits: Array) -> tuple[Array, Array]:
    """Sequential Metropolis on each row: test a block, take its first accepted flip, and go on from the next spin."""
    n = couplings.n
    size = min(BLOCK, n)

    def replica(arrays: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        before, fields, limits = arrays

        def block(carry: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            position, (spins, fields) = carry
            start = lax.min(position, np.int32(n - size))
            index = start + lax.iota(np.int32, size)
            accepted = window(before, start, size) * window(fields, start, size) > window(limits, start, size)
            first = jnp.min(jnp.where(accepted & (index >= position), index, n))

            def flip(state: tuple[Array, Array]) -> tuple[Array, Array]:
                value = -item(before, first)
                return set_item(state[0], first, value), couplings.add_row(state[1], first, 2 * value)

            return lax.min(first + 1, start + size), when(first < n, flip, (spins, fields))

        return lax.while_loop(lambda carry: carry[0] < n, block, (jnp.int32(0), (before, fields)))[1]

    return lax.map(replica, (spins, fields, limits))


@kernel
def _follow(couplings: DenseCouplings, fields: Array, changes: Array) -> Array:
    """`fields + changes @ Q`, visiting only the rows of Q whose change is not zero, four at a time."""

    def replica(arrays: tuple[Array, Array]) -> Array:
        fields, change = arrays

        def collect(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            return found[0] + (item(change, i) != 0), set_item(found[1], found[0], i)

        empty = (jnp.int32(0), jnp.zeros(couplings.n + 4, np.int32))
        count, moved = lax.fori_loop(jnp.int32(0), jnp.int32(couplings.n), collect, empty)

        def add(group: Array, fields: Array) -> Array:
            for k in range(4):
                row = item(moved, 4 * group + k)
                fields = couplings.add_row(fields, row, item(change, row) * (4 * group + k < count))
            return fields

        return lax.fori_loop(jnp.int32(0), (count + 3) >> 2, add, fields)

    return lax.map(replica, (fields, changes))
