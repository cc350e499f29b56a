"""A walk over the independent sets of a graph, in which a vertex joins and evicts its neighbours."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.control import when
from dem_jax.kernels.draws import Draws
from dem_jax.kernels.loops import item, kernel, repeat, set_item, window

BLOCK = 32
"""Vertices that are tested at once."""
MEMBER = np.int32(2**31 - 1)
LONGEST_BAN = 3
"""In sweeps. Without a ban, most moves only undo the one before."""


class Lists(NamedTuple):
    """A graph in CSR form."""

    pointers: Array | np.ndarray
    neighbours: Array | np.ndarray

    def add_to_neighbours(self, values: Array, vertex: Array, amount: Array) -> Array:
        def add(entry: Array, values: Array) -> Array:
            other = item(self.neighbours, entry)
            return set_item(values, other, item(values, other) + amount)

        return control.fori_loop(item(self.pointers, vertex), item(self.pointers, vertex + 1), add, values)

    def member_beside(self, vertex: Array, free_at: Array) -> Array:
        """One of the vertex's neighbours that is a member, or the length of `free_at` if none is."""
        end = item(self.pointers, vertex + 1)

        def goes_on(entry: Array) -> Array:
            return (entry < end) & (item(free_at, item(self.neighbours, entry)) != MEMBER)

        entry = control.while_loop(goes_on, lambda entry: entry + 1, item(self.pointers, vertex))
        return jnp.where(entry < end, item(self.neighbours, entry).astype(np.int32), len(free_at))


class Table(NamedTuple):
    """A graph as a matrix of bytes, with the methods of `Lists`."""

    adjacent: Array | np.ndarray

    def add_to_neighbours(self, values: Array, vertex: Array, amount: Array) -> Array:
        return values + amount * item(self.adjacent, vertex).astype(values.dtype)

    def member_beside(self, vertex: Array, free_at: Array) -> Array:
        def is_one(start: Array) -> Array:
            row = lax.dynamic_slice(self.adjacent, (vertex, start), (1, BLOCK), allow_negative_indices=False)
            return (row[0] != 0) & (window(free_at, start, BLOCK) == MEMBER)

        return _first(is_one, jnp.int32(0), jnp.int32(len(free_at)), len(free_at))


class Conflicts(NamedTuple):
    """A graph with a reward for each vertex. The vertices from `used` on, at least a block of them, are padding."""

    used: Array | np.ndarray
    graph: Lists | Table
    rewards: Array | np.ndarray
    degrees: Array | np.ndarray


class Walk(NamedTuple):
    """An independent set.

    Attributes:
        free_at: the sweep from which each vertex may join, or `MEMBER`.
        gains: each vertex's lure, less those of the members that it would evict.
        value: the sum of the members' rewards.
    """

    free_at: Array
    gains: Array
    value: Array


class Record(NamedTuple):
    is_member: Array
    value: Array


def _first(holds: Callable[[Array], Array], start: Array, end: Array, otherwise: int) -> Array:
    """The first vertex from `start` that `holds` marks, which is asked about a block at a time."""

    def test_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, _ = carry
        return start + BLOCK, jnp.min(jnp.where(holds(start), start + lax.iota(np.int32, BLOCK), otherwise))

    def goes_on(carry: tuple[Array, Array]) -> Array:
        start, found = carry
        return (start < end) & (found == otherwise)

    return control.while_loop(goes_on, test_block, (start, jnp.int32(otherwise)))[1]


def _joined(conflicts: Conflicts, lures: Array, walk: Walk, vertex: Array, ban_until: Array) -> Walk:
    """The vertex has members beside it for as long as its gain is below its lure, which spares a search for none."""
    graph, lure = conflicts.graph, item(lures, vertex)

    def is_blocked(walk: Walk) -> Array:
        return item(walk.gains, vertex) < lure

    def evict(walk: Walk) -> Walk:
        other = graph.member_beside(vertex, walk.free_at)
        gains = graph.add_to_neighbours(walk.gains, other, item(lures, other))
        return Walk(set_item(walk.free_at, other, ban_until), gains, walk.value - item(conflicts.rewards, other))

    return _added(conflicts, lures, control.while_loop(is_blocked, evict, walk), vertex)


def _added(conflicts: Conflicts, lures: Array, walk: Walk, vertex: Array) -> Walk:
    gains = conflicts.graph.add_to_neighbours(walk.gains, vertex, -item(lures, vertex))
    return Walk(
        set_item(walk.free_at, vertex, jnp.asarray(MEMBER)), gains, walk.value + item(conflicts.rewards, vertex)
    )


@kernel
def advance(
    conflicts: Conflicts, wanted: Array, record: Record, lures: Array, temperature: Array, key: Array, sweeps: Array
) -> tuple[Array, Record]:
    """Offer each vertex in turn to join, `sweeps` times, by Metropolis's rule on the sum of the members' `lures`.

    Lures are whole numbers above zero, so that the gains stay exact. The walk starts from those of the
    `wanted` vertices that fit, and the members at its end are returned.
    """
    size = len(wanted)
    draws = Draws.of(4 * temperature, key, size)  # They are made for spins, whose gains are quarters.
    limits = jnp.floor(jnp.maximum(draws.table, -(2.0**30))).astype(np.int32)

    def enter(vertex: Array, walk: Walk) -> Walk:
        is_free = item(walk.gains, vertex) == item(lures, vertex)
        return when(item(wanted, vertex) & is_free, lambda walk: _added(conflicts, lures, walk, vertex), walk)

    def sweep(now: Array, carry: tuple[Walk, Record]) -> tuple[Walk, Record]:
        walk, record = carry
        place = draws.place(now)

        def next_to_join(position: Array, walk: Walk) -> Array:
            def joins(start: Array) -> Array:
                is_drawn = window(walk.gains, start, BLOCK) > window(limits, place + start, BLOCK)
                return is_drawn & (window(walk.free_at, start, BLOCK) <= now)

            return _first(joins, position, jnp.asarray(conflicts.used), size)

        def move(carry: tuple[Array, Walk]) -> tuple[Array, Walk]:
            vertex, walk = carry
            ban = noise.bits(key, (now * size + vertex).astype(np.uint32)) % np.uint32(LONGEST_BAN)
            walk = _joined(conflicts, lures, walk, vertex, now + 1 + ban.astype(np.int32))
            return next_to_join(vertex + 1, walk), walk

        _, walk = control.while_loop(lambda carry: carry[0] < size, move, (next_to_join(jnp.int32(0), walk), walk))
        return walk, when(walk.value > record.value, lambda _: Record(walk.free_at == MEMBER, walk.value), record)

    is_padding = lax.iota(np.int32, size) >= conflicts.used
    walk = Walk(jnp.where(is_padding, MEMBER - 1, np.int32(0)), lures, jnp.float32(0))
    walk, record = repeat(sweeps, sweep, (repeat(conflicts.used, enter, walk), record))
    return walk.free_at == MEMBER, record
