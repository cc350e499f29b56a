"""Rank 2 in angles: row i of the factor is (cos φ_i, sin φ_i)."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from dem_jax.maths.couplings import coerce


def to_factor(angles: Array) -> Array:
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def to_angles(factor: Array) -> Array:
    return jnp.arctan2(factor[..., 1], factor[..., 0])


def angle_expectation(Q: Any, angles: Array) -> Array:
    """Φ = Σ Q_ij (1 - (2/π) dist(φ_i, φ_j)), with the circular distance in [0, π]. It is piecewise affine."""
    couplings = coerce(Q)
    first, second = couplings.ends(jnp.asarray(angles))
    turns = (first - second) / (2 * math.pi)
    return jnp.sum(couplings.weights * (1 - 4 * jnp.abs(turns - jnp.round(turns)))) + couplings.trace


def best_circle_cut(Q: Any, angles: Array) -> Array:
    """The spins of least energy among all cuts of the circle by a line through its centre.

    As the line turns through π it passes each point once, and that spin flips. When it passes i, the spins passed
    earlier have flipped and the others have not, which gives every energy change from one pass over the couplings.
    Points at the same angle are passed one at a time, so cuts between them count too.
    """
    couplings = coerce(Q)
    half_turns = jnp.floor(angles / math.pi)
    spins = (1 - 2 * (half_turns % 2)).astype(couplings.weights.dtype)
    order = jnp.argsort(angles - half_turns * math.pi)
    turn = jnp.zeros_like(order).at[order].set(jnp.arange(couplings.n, dtype=order.dtype))
    (own_turn, other_turn), (_, other) = couplings.ends(turn), couplings.ends(spins)
    changes = -spins * couplings.row_sums(couplings.weights * jnp.where(other_turn > own_turn, other, -other))
    return jnp.where(turn <= jnp.argmin(jnp.cumsum(changes[order])), -spins, spins)
