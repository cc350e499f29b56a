"""The inner loop of tabu search: take the best flip that is allowed, and update the fields by one row of Q."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.control import when
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.loops import item, kernel, repeat, set_item, window

BLOCK = 32
NEVER = np.iinfo(np.int32).max


class Walk(NamedTuple):
    """A run between restarts. In a batch, each field has the replicas along its first axis.

    Attributes:
        spins: where the walk is.
        fields: Q times `spins`.
        free_at: the move from which each spin may flip again.
        excess: the energy above that of `best`, over 4. A difference keeps more digits than a total.
        best: the lowest spins of this walk.
        clock: the moves so far.
        gained_at: the move that reached `best`.
        tenure: the most moves for which a flipped spin is tabu.
    """

    spins: Array
    fields: Array
    free_at: Array
    excess: Array
    best: Array
    clock: Array
    gained_at: Array
    tenure: Array


def start_walks(couplings: Couplings, spins: Array, tenures: Array) -> Walk:
    """A walk from each row of `spins`. Padding could flip for free, so it is tabu for good."""
    zero = jnp.zeros(len(spins), np.int32)
    free_at = jnp.where(lax.broadcasted_iota(np.int32, spins.shape, 1) < couplings.live, np.int32(0), np.int32(NEVER))
    return Walk(spins, couplings.matmul(spins.T).T, free_at, zero.astype(spins.dtype), spins, zero, zero, tenures)


def _allowed_changes(walk: Walk, slack: Array, part: Callable[[Array], Array]) -> Array:
    """For a part of the spins, a quarter of what each flip adds to the energy.

    That is infinite if the flip is tabu, unless it beats the best of the walk.
    """
    change = -part(walk.spins) * part(walk.fields)
    allowed = (part(walk.free_at) <= walk.clock) | (change < -slack - walk.excess)
    return jnp.where(allowed, change, jnp.inf)


def best_flip(walk: Walk, live: Array, slack: Array, draws: Array) -> Array:
    """The index of the best flip that is allowed, by native loops."""

    def changes(start: Array, count: int) -> Array:
        return _allowed_changes(walk, slack, lambda values: window(values, start, count))

    return place_of_least(changes, len(walk.spins), live, draws)


def array_best_flip(walk: Walk, live: Array, slack: Array, draws: Array) -> Array:
    """`best_flip` by two reductions. Among equals it takes the first from a random place on."""
    n, index = len(walk.spins), lax.iota(np.int32, len(walk.spins))
    changes = jnp.where(index < live, _allowed_changes(walk, slack, lambda values: values), jnp.inf)
    first = (draws[0] * live).astype(np.int32)
    turns = jnp.where(index < first, index + n, index)
    return jnp.min(jnp.where(changes == changes.min(), turns, 2 * n)) % n


def place_of_least(changes: Callable[[Array, int], Array], n: int, live: Array, draws: Array) -> Array:
    """Where `changes(start, count)` is least: first the least in each lane of a block, then its place.

    Two uniform `draws` choose the lane and the block at which the search for it begins, which breaks ties at random.
    """
    size = min(BLOCK, n)
    blocks, last_start = lax.div(live + (size - 1), np.int32(size)), lax.max(live - size, np.int32(0))

    def start_of(block: Array) -> Array:
        return lax.min(block * size, last_start)

    def lower(block: Array, least: Array) -> Array:
        change = changes(start_of(block), size)
        return jnp.where(change < least, change, least)

    least = repeat(blocks, lower, jnp.full(size, jnp.inf, changes(last_start, 1).dtype))
    lanes, first_lane = lax.iota(np.int32, size), (draws[0] * size).astype(np.int32)
    # Integer minima vectorise and float ones do not; these integers are in the order of the floats.
    bits = lax.bitcast_convert_type(least.astype(np.float32) + np.float32(1e-30), np.int32)
    ranks = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    lane = jnp.min(jnp.where(ranks == ranks.min(), jnp.where(lanes < first_lane, lanes + size, lanes), 2 * size))
    lane = jnp.where(lane >= size, lane - size, lane)
    block = control.while_loop(
        lambda block: changes(start_of(block) + lane, 1)[0] > item(least, lane),
        lambda block: jnp.where(block + 1 < blocks, block + 1, 0),
        (draws[1] * blocks).astype(np.int32),
    )
    return start_of(block) + lane


def _draws(walk: Walk, key: Array) -> Array:
    """Two numbers to break ties, and one for the tenure."""
    return noise.uniform(key, (3,), 3 * walk.clock)


def _flipped(spins: Array, i: Array) -> Array:
    return set_item(spins, i, -item(spins, i))


def _after_flip(walk: Walk, i: Array, draws: Array, live: Array, slack: Array) -> Walk:
    """The rest of a move, for a walk whose spins and fields have the flip of i already. `best` is left as it is."""
    excess = walk.excess + item(walk.spins, i) * item(walk.fields, i)  # A flip leaves its own field.
    clock, gained = walk.clock + 1, excess < -slack
    tenure = lax.min(1 + (draws[2] * walk.tenure).astype(np.int32), lax.max(live - 2, np.int32(0)))
    return walk._replace(
        free_at=set_item(walk.free_at, i, clock + tenure),
        excess=jnp.where(gained, 0, excess),
        clock=clock,
        gained_at=jnp.where(gained, clock, walk.gained_at),
    )


@kernel
def _native_advance(couplings: Couplings, walks: Walk, keys: Array, moves: Array, slack: Array) -> Walk:
    def advance_one(arrays: tuple[Walk, Array]) -> Walk:
        start, key = arrays

        def move(_: Array, walk: Walk) -> Walk:
            draws = _draws(walk, key)
            i = best_flip(walk, couplings.live, slack, draws)
            spins = _flipped(walk.spins, i)  # XLA would copy an array whose old value is read late, so read the new.
            fields = couplings.add_row(walk.fields, i, 2 * item(spins, i))
            walk = _after_flip(walk._replace(spins=spins, fields=fields), i, draws, couplings.live, slack)
            gained = walk.gained_at == walk.clock
            return walk._replace(best=when(gained, lambda best: jnp.where(gained, spins, best), walk.best))

        return repeat(moves, move, start)

    return lax.map(advance_one, (walks, keys))


def _array_advance(couplings: Couplings, walks: Walk, keys: Array, moves: Array, slack: Array) -> Walk:
    def move_all(_: Array, walks: Walk) -> Walk:
        draws = jax.vmap(_draws)(walks, keys)
        chosen = jax.vmap(array_best_flip, (0, None, None, 0))(walks, couplings.live, slack, draws)
        spins = jax.vmap(_flipped)(walks.spins, chosen)
        fields = couplings.add_rows(walks.fields, chosen, 2 * jax.vmap(item)(spins, chosen))
        walks = walks._replace(spins=spins, fields=fields)
        walks = jax.vmap(_after_flip, (0, 0, 0, None, None))(walks, chosen, draws, couplings.live, slack)
        gained = walks.gained_at == walks.clock
        return walks._replace(best=jnp.where(gained[:, None], spins, walks.best))

    return repeat(moves, move_all, walks)


advance_walks = by_form(_native_advance, _array_advance)
"""(couplings, walks, keys, moves, slack) ↦ the walks after that many moves each.

An energy counts as lower only if it is so by more than `slack`.
"""
