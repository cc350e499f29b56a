"""The inner loop of `algorithms.weighted_tabu`: the best allowed flip, by the energy plus a price on each row's miss.

What each flip would add to the price is kept up to date for sparse rows, and worked out afresh for dense ones.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.loops import item, kernel, repeat, set_item, set_window, window
from dem_jax.kernels.misses import Record, add_to, miss, over_entries, row_values, typical_change
from dem_jax.kernels.rows import AllRows, ListedRows, SpinConstraints
from dem_jax.kernels.sets import IndexSet
from dem_jax.kernels.walks import NEVER, place_of_least

BLOCK = 64
PRICE_RANGE = 1e6
"""Prices stay within this factor of what a flip typically does to the energy."""


class Pace(NamedTuple):
    """At each move, the prices of broken rows are multiplied by `growth`, or if none is broken, all by `decay`."""

    growth: Array
    decay: Array
    tenure: Array


class PricedWalk(NamedTuple):
    """In a batch, each field has the replicas along its first axis.

    Attributes:
        free_at: the move from which each spin may flip again.
        values: of the rows.
        prices: of a unit of each row's miss.
        scale: what a flip typically does to the energy.
    """

    spins: Array
    fields: Array
    free_at: Array
    energy: Array
    values: Array
    prices: Array
    scale: Array
    record: Record


class _Walking(NamedTuple):
    """`level` multiplies all prices, so that they can fall together. `surcharges`, for sparse rows, lacks it."""

    walk: PricedWalk
    broken: IndexSet
    level: Array
    surcharges: Array
    scores: Array


def start_priced_walks(couplings: Couplings, constraints: SpinConstraints, spins: Array) -> PricedWalk:
    """A walk from each row of `spins`."""
    rows, fixed = constraints.all_rows, constraints.fixed
    spins = jnp.where(fixed == 0, spins, fixed.astype(spins.dtype))
    fields, values = couplings.matmul(spins.T).T, _values(rows.listed, spins)
    energies = jnp.sum((spins - spins[0]) * (fields + fields[0]), axis=1)
    misses = jnp.maximum(jnp.maximum(values - rows.limits.upper, rows.limits.lower - values), 0)
    is_free = (fixed == 0) & (lax.iota(np.int32, couplings.n) < couplings.live)
    free_at = jnp.broadcast_to(jnp.where(is_free, np.int32(0), np.int32(NEVER)), spins.shape)
    scale = jnp.full_like(energies, typical_change(couplings, fields[0], fixed))
    record = Record(spins, jnp.sum(misses * rows.limits.units, axis=1), energies)
    return PricedWalk(spins, fields, free_at, energies, values, scale[:, None] / rows.limits.sizes, scale, record)


@kernel
def _values(rows: ListedRows, spins: Array) -> Array:
    return lax.map(partial(row_values, rows), spins)


@kernel
def advance_priced_walks(
    couplings: Couplings, rows: AllRows, walks: PricedWalk, paces: Pace, keys: Array, moves: Array, free_count: Array
) -> PricedWalk:
    """Make `moves` moves in each walk. `free_count` spins are not fixed."""

    def advance_one(arrays: tuple[PricedWalk, Pace, Array]) -> PricedWalk:
        walk, pace, key = arrays
        move = partial(_move, couplings, rows, pace, key, free_count)
        end = repeat(moves * (free_count > 0), move, _set_out(rows, walk))
        free_at = jnp.where(end.walk.free_at == NEVER, NEVER, end.walk.free_at - moves)
        return end.walk._replace(free_at=jnp.maximum(free_at, 0), prices=_settled_prices(rows, end))

    return lax.map(advance_one, (walks, paces, keys))


def _set_out(rows: AllRows, walk: PricedWalk) -> _Walking:
    def add_row(row: Array, carry: tuple[IndexSet, Array]) -> tuple[IndexSet, Array]:
        broken, surcharges = carry
        value = item(walk.values, row)
        broken = broken.updated(row, miss(rows.limits, row, value) > 0)
        return broken, _surcharged(rows, walk.spins, row, value, item(walk.prices, row), surcharges)

    zeros = jnp.zeros_like(walk.fields)
    broken, surcharges = repeat(rows.limits.total, add_row, (IndexSet.empty(len(walk.values)), zeros))
    return _Walking(walk, broken, jnp.ones_like(walk.energy), surcharges, zeros)


def _settled_prices(rows: AllRows, end: _Walking) -> Array:
    """The prices at their level and within their range, each moved a little towards their mean."""
    sizes, count, scale = rows.limits.sizes, rows.limits.total, end.walk.scale

    def add(row: Array, total: Array) -> Array:
        return total + item(end.walk.prices, row) * item(sizes, row)

    mean = repeat(count, add, jnp.zeros_like(scale)) / lax.max(count, np.int32(1)).astype(scale.dtype)
    level = jnp.clip(end.level * mean, scale / PRICE_RANGE, scale * PRICE_RANGE) / jnp.where(mean > 0, mean, 1)
    return level * (0.995 * end.walk.prices + 0.005 * mean / sizes)


def _surcharged(rows: AllRows, spins: Array, row: Array, value: Array, price: Array, surcharges: Array) -> Array:
    """`surcharges` plus `price` times what flipping each variable would add to this row's miss."""
    now = miss(rows.limits, row, value)

    def add(j: Array, coefficient: Array, surcharges: Array) -> Array:
        return add_to(surcharges, j, price * (miss(rows.limits, row, value - item(spins, j) * coefficient) - now))

    return over_entries(rows.listed.by_row, row, add, surcharges)


def _scored(rows: AllRows, live: Array, clock: Array, walking: _Walking) -> Array:
    """What each flip would add to the energy and the price, or infinity if it is tabu."""
    walk, size = walking.walk, min(BLOCK, len(walking.scores))

    def score_block(block: Array, scores: Array) -> Array:
        start = lax.min(block * size, np.int32(len(scores) - size))
        spins = window(walk.spins, start, size)

        def add_dense_row(row: Array, total: Array) -> Array:
            value = item(walk.values, row)
            coefficients = lax.dynamic_slice(rows.dense, (row, start), (1, size), allow_negative_indices=False)[0]
            added = miss(rows.limits, row, value - spins * coefficients) - miss(rows.limits, row, value)
            return total + item(walk.prices, row) * added

        surcharges = repeat(rows.dense_count, add_dense_row, window(walking.surcharges, start, size))
        changes = walking.level * surcharges - 4 * spins * window(walk.fields, start, size)
        return set_window(scores, start, jnp.where(window(walk.free_at, start, size) <= clock, changes, jnp.inf))

    return repeat(lax.div(live + (size - 1), np.int32(size)), score_block, walking.scores)


def _move(
    couplings: Couplings, rows: AllRows, pace: Pace, key: Array, free_count: Array, clock: Array, walking: _Walking
) -> _Walking:
    walk, limits, draws = walking.walk, rows.limits, noise.uniform(key, (3,), 3 * clock)
    scores = _scored(rows, couplings.live, clock, walking)
    i = place_of_least(partial(window, scores), len(scores), couplings.live, draws)
    spins = when(i >= 0, lambda spins: set_item(spins, i, -item(spins, i)), walk.spins)  # The loop keeps it in place.
    fields = couplings.add_row(walk.fields, i, 2 * item(spins, i))
    energy = walk.energy + 4 * item(spins, i) * item(fields, i)
    tenure = lax.min(1 + (draws[2] * pace.tenure).astype(np.int32), lax.max(free_count - 2, np.int32(0)))

    def move_row(row: Array, coefficient: Array, carry: tuple[Array, IndexSet, Array]) -> tuple[Array, IndexSet, Array]:
        values, broken, surcharges = carry
        values = add_to(values, row, item(spins, i) * coefficient)
        after, price = item(values, row), item(walk.prices, row)
        before = after - item(spins, i) * coefficient
        was, now = miss(limits, row, before), miss(limits, row, after)

        def update(j: Array, own: Array, surcharges: Array) -> Array:
            step = item(spins, j) * own
            earlier = miss(limits, row, before - jnp.where(j == i, -step, step)) - was
            return add_to(surcharges, j, price * (miss(limits, row, after - step) - now - earlier))

        return values, broken.updated(row, now > 0), over_entries(rows.listed.by_row, row, update, surcharges)

    carry = (walk.values, walking.broken, walking.surcharges)
    values, broken, surcharges = over_entries(rows.listed.by_variable, i, move_row, carry)

    def raise_price(place: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        prices, surcharges, total = carry
        row = item(broken.members, place)
        prices = set_item(prices, row, item(prices, row) * pace.growth)
        value, rise = item(values, row), item(prices, row) * (1 - 1 / pace.growth)
        total += miss(limits, row, value) * item(limits.units, row)
        return prices, _surcharged(rows, spins, row, value, rise, surcharges), total

    prices, surcharges, total = repeat(broken.length, raise_price, (walk.prices, surcharges, jnp.zeros_like(energy)))
    level = jnp.where(broken.length == 0, jnp.maximum(walking.level * pace.decay, 1 / PRICE_RANGE), walking.level)
    free_at, record = set_item(walk.free_at, i, clock + 1 + tenure), walk.record.after(spins, total, energy)
    walk = PricedWalk(spins, fields, free_at, energy, values, prices, walk.scale, record)
    return _Walking(walk, broken, level, surcharges, scores)
