"""Sweeps over a dense matrix, as products. Spins have one column for each replica."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control
from dem_jax.kernels.array.settling import settle
from dem_jax.kernels.precision import product

BLOCKS = 8
"""A sweep settles this many blocks of spins in turn. Larger blocks need fewer trips in all, and more arithmetic."""
ALIGNMENT = 64
"""A block has a multiple of this many spins, which suits an accelerator's matrix units."""


class Rows(NamedTuple):
    """Some rows of Q, as `unit * values`. If those are bytes, products with spins are quick and still exact."""

    values: Array
    unit: Array

    def fields_of(self, spins: Array) -> Array:
        """`rows @ spins`, for spins or their changes."""
        if self.values.dtype != np.int8:
            return product(self.values, spins.astype(self.unit.dtype)) * self.unit
        sums = jnp.matmul(self.values, spins.astype(np.int8), preferred_element_type=np.int32)
        return sums.astype(self.unit.dtype) * self.unit


def sweep(matrix: Rows, spins: Array, limits_of: Callable[[Array, Array], Array]) -> Array:
    """Visit the spins in their order. `limits_of(start, block)` gives the limits for the spins from `start`."""
    n = len(spins)
    size = min(n, ALIGNMENT * -(-n // (ALIGNMENT * BLOCKS)))

    def visit_block(spins: Array, first_unvisited: Array) -> tuple[Array, None]:
        start = lax.min(first_unvisited, np.int32(n - size))  # The last block may reach back into the one before.
        own = lax.dynamic_slice_in_dim(spins, start, size)
        is_unvisited = start + lax.iota(np.int32, size) >= first_unvisited
        limits = jnp.where(is_unvisited[:, None], limits_of(start, own), jnp.inf)

        rows = lax.dynamic_slice_in_dim(matrix.values, start, size)
        from_earlier = jnp.tril(lax.dynamic_slice_in_dim(rows, start, size, axis=1), -1)
        fields = Rows(rows, matrix.unit).fields_of(spins)
        settled = settle(own, fields, limits, Rows(from_earlier, matrix.unit).fields_of)
        return lax.dynamic_update_slice_in_dim(spins, settled.spins, start, axis=0), None

    swept, _ = control.scan(visit_block, spins.astype(np.int8), np.arange(0, n, size, dtype=np.int32))
    return swept.astype(spins.dtype)
