"""Limited-memory BFGS without a line search, in the compact form of Byrd, Nocedal and Schnabel.

Optax's version keeps the pairs of negative curvature that a line search would rule out, and then points uphill. DEM's
objective is not convex and its value costs more than its gradient, so here such a pair is skipped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.kernels.precision import product

LEAST_COSINE = 1e-4
"""A pair is kept only if the move and the change of slope are at least this well aligned."""
LEAST_CURVATURE = 1e-12
"""Less than this is rounding error, for slopes of about unit size."""
SHORT_LENGTH = 0.01
"""A shorter one doubles while no pair is kept. Its moves could be too small to measure, and it would never change."""


class Memory(NamedTuple):
    """The latest moves s and changes of slope y, as rows of two rings.

    Attributes:
        curvatures: s'y of each pair.
        inverse: of the triangle of S'Y, in which a move meets its own change and the later ones.
        length: of a step along the preconditioned slope, by the latest pair.
        offered: how many pairs there have been.
    """

    moves: Array
    changes: Array
    curvatures: Array
    inverse: Array
    length: Array
    offered: Array


def empty_memory(point: Array, pairs: int, length: float) -> Memory:
    ring, square = jnp.zeros((pairs, point.size), point.dtype), jnp.zeros((pairs, pairs), point.dtype)
    return Memory(ring, ring, square[0], square, jnp.asarray(length, point.dtype), jnp.int32(0))


def remembered(memory: Memory, move: Array, change: Array, scaling: Array) -> Memory:
    """With this pair in place of the oldest. `scaling` is the diagonal preconditioner."""
    curvature, turn = jnp.sum(move * change), jnp.sum(change**2 * scaling)
    is_kept = (curvature > LEAST_CURVATURE) & (curvature**2 > LEAST_COSINE**2 * turn * jnp.sum(move**2 / scaling))
    slot = lax.rem(memory.offered, jnp.int32(len(memory.curvatures)))
    moves, changes = memory.moves.at[slot].set(move.ravel()), memory.changes.at[slot].set(change.ravel())

    is_new = jnp.arange(len(moves)) == slot
    older = jnp.where(is_new[:, None] | is_new, 0, memory.inverse)
    overlaps = product(older, product(moves, change.ravel()))
    column = (is_new - overlaps) * is_kept / jnp.where(is_kept, curvature, 1)
    as_before = jnp.where(memory.length < SHORT_LENGTH, 2 * memory.length, memory.length)
    length = jnp.where(is_kept, curvature / jnp.where(is_kept, turn, 1), as_before)
    curvatures = jnp.where(is_new, curvature, memory.curvatures)
    return Memory(moves, changes, curvatures, older + column[:, None] * is_new, length, memory.offered + 1)


def direction(memory: Memory, slope: Array, scaling: Array) -> Array:
    """The quasi-Newton step, which always points downhill."""
    weights = product(memory.inverse, product(memory.moves, slope.ravel()))
    rest = (memory.length * scaling * (slope - product(weights, memory.changes).reshape(slope.shape))).ravel()
    corrections = product(memory.curvatures * weights - product(memory.changes, rest), memory.inverse)
    return -(rest + product(corrections, memory.moves)).reshape(slope.shape)
