"""What the searches with constraints share: the misses of rows, and the best answer so far."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.loops import Carry, item, repeat, set_item
from dem_jax.kernels.rows import Limits, ListedRows, Lists, SpinConstraints


class Record(NamedTuple):
    """The spins with the least total miss, and of those the least energy."""

    spins: Array
    miss: Array
    energy: Array

    def after(self, spins: Array, miss: Array, energy: Array) -> "Record":
        level = jnp.abs(miss - self.miss) <= 1e-6 * miss
        better = jnp.where(level, energy < self.energy, miss < self.miss)
        best = when(better, lambda best: jnp.where(better, spins, best), self.spins)
        return Record(best, jnp.where(better, miss, self.miss), jnp.where(better, energy, self.energy))


def least_missing(records: Record) -> Array:
    """The spins of a batch of records as columns. Any that misses by more than the best is replaced by it."""
    is_least = records.miss <= records.miss.min() * (1 + 1e-6)
    best = jnp.argmin(jnp.where(is_least, records.energy, jnp.inf))
    return jnp.where(is_least[:, None], records.spins, records.spins[best]).T


def miss(limits: Limits, row: Array, value: Array) -> Array:
    return jnp.maximum(jnp.maximum(value - item(limits.upper, row), item(limits.lower, row) - value), 0)


def over_entries(
    lists: Lists, line: Array, body: Callable[[Array, Array, Carry], Carry], carry: Carry, start: Array | None = None
) -> Carry:
    """`body(index, value, carry)` for each entry of one line, or for those from `start` on."""

    def visit(entry: Array, carry: Carry) -> Carry:
        return body(item(lists.indices, entry), item(lists.values, entry), carry)

    first = item(lists.pointers, line) if start is None else start
    return control.fori_loop(first, item(lists.pointers, line + 1), visit, carry)


def add_to(array: Array, index: Array, amount: Array) -> Array:
    return set_item(array, index, item(array, index) + amount)


def row_values(rows: ListedRows, spins: Array) -> Array:
    def add_variable(j: Array, values: Array) -> Array:
        is_set = (item(spins, j) + 1) / 2

        def add(row: Array, coefficient: Array, values: Array) -> Array:
            return add_to(values, row, is_set * coefficient)

        return over_entries(rows.by_variable, j, add, values)

    return repeat(rows.variables, add_variable, jnp.zeros_like(rows.limits.lower))


def total_miss(constraints: SpinConstraints, spins: Array) -> Array:
    """Of one vector of spins, in the units of the user's rows. It is in array form."""
    rows, bits = constraints.all_rows.listed, (spins + 1) / 2
    pointers, row_of_entry, coefficients = rows.by_variable
    owners = jnp.searchsorted(pointers[1:], jnp.arange(len(coefficients)), side="right", method="scan_unrolled")
    terms = coefficients * bits[jnp.minimum(owners, len(bits) - 1)]
    limits = rows.limits
    values, sizes = (jax.ops.segment_sum(each, row_of_entry, len(limits.lower)) for each in (terms, jnp.abs(terms)))
    fractions = jax.ops.segment_sum(jnp.abs(terms - jnp.rint(terms)), row_of_entry, len(limits.lower))
    rounding = jnp.where(fractions > 0, 4 * jnp.finfo(values.dtype).eps * sizes, 0)  # Whole numbers add up exactly.
    misses = jnp.maximum(values - limits.upper, limits.lower - values)
    unfixed = 2 * jnp.sum(constraints.fixed * spins < 0)
    return jnp.sum(jnp.where(misses > rounding, misses, 0) * limits.units) + unfixed.astype(values.dtype)


def typical_change(couplings: Couplings, fields: Array, fixed: Array) -> Array:
    """About what one flip does to the energy, and never zero."""
    is_free = (fixed == 0) & (lax.iota(np.int32, couplings.n) < couplings.live)
    change = 4 * jnp.sum(jnp.abs(fields) * is_free) / jnp.maximum(jnp.sum(is_free), 1).astype(fields.dtype)
    return jnp.where(change > 0, change, jnp.where(couplings.scale > 0, couplings.scale, 1))
