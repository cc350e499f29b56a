"""Sparse couplings as a list of entries, sorted by row. They can be built under `jit`, from a traced pattern.

Products are gathers and segment sums, which every backend has. On a CPU, the tiles of `tiled.py` are faster.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Chains, Couplings, arcsin_slope, couplings_kind, flip_thresholds
from dem_jax.kernels.loops import item, kernel, repeat, set_item, take

Term = Callable[[Array, Array, Array], Array]
"""(row i of a block, row j of it, Q_ij) ↦ what the entry adds to row i of a product."""


@couplings_kind
@dataclass(frozen=True, eq=False)
class ListedCouplings(Couplings):
    """`weights`, `cols` and `pointers` are the matrix in CSR form. Entries past the last pointer are padding."""

    rows: Array
    cols: Array
    pointers: Array

    def matmul(self, block: Array) -> Array:
        return self.sum_terms(linear_term, block)

    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        return self.sum_terms(arcsin_term(floor, smoothing), factor)

    def sum_terms(self, term: Term, block: Array) -> Array:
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

    def scored_sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> tuple[Chains, Array]:
        temperature = jnp.asarray(temperature, chains.spins.dtype)
        spins, energies = _sweep(self, chains.spins, temperature, noise.words(key), bias, warmth)
        return Chains(spins), energies


def linear_term(own: Array, other: Array, weight: Array) -> Array:
    return weight * other


def arcsin_term(floor: Array, smoothing: Array) -> Term:
    def term(own: Array, other: Array, weight: Array) -> Array:
        return weight * arcsin_slope(jnp.sum(own * other, axis=1, keepdims=True), floor, smoothing) * other

    return term


def from_entries(n: int, rows: Array, cols: Array, values: Array) -> ListedCouplings:
    """The couplings of a matrix given as entries in any order. Repeats add up, and those out of range are padding."""
    inside = (rows >= 0) & (rows < n) & (cols >= 0) & (cols < n)
    trace = jnp.sum(jnp.where(inside & (rows == cols), values, 0))

    # Each entry gives half its value to each direction. Unused ones go to row n, which sorts last.
    used = inside & (rows != cols)
    rows, cols = (jnp.where(used, index, n).astype(np.int32) for index in (rows, cols))
    halves, spare = jnp.where(used, values / 2, 0), jnp.full(1, n, np.int32)
    rows, cols = jnp.concatenate([rows, cols, spare]), jnp.concatenate([cols, rows, spare])
    halves = jnp.concatenate([halves, halves, jnp.zeros(1, halves.dtype)])
    rows, cols, order = lax.sort((rows, cols, lax.iota(np.int32, len(rows))), num_keys=2)

    differs = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
    place = jnp.cumsum(jnp.append(False, differs), dtype=np.int32)
    weights = jax.ops.segment_sum(halves[order], place, len(place), indices_are_sorted=True)
    rows, cols = (jnp.full_like(index, n).at[place].set(index) for index in (rows, cols))
    pointers = jnp.searchsorted(rows, jnp.arange(n + 1, dtype=np.int32)).astype(np.int32)
    return ListedCouplings(weights, trace, None, jnp.minimum(rows, n - 1), jnp.where(cols < n, cols, 0), pointers)


@kernel
def _sweep(
    couplings: ListedCouplings, spins: Array, temperature: Array, key: Array, bias: Array | None, warmth: Array | None
) -> tuple[Array, Array]:
    """Sequential Metropolis, one spin at a time, on all the replicas at once."""
    replicas = spins.shape[1]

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

    return repeat(couplings.live, visit, (spins, jnp.zeros(replicas, spins.dtype)))
