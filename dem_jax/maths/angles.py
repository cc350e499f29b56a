"""Rank 2 in angles: row i of the factor is (cos φ_i, sin φ_i)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dem_jax.kernels.convert import Matrix, with_rows
from dem_jax.kernels.sharding import any_sharding


def to_factor(angles: Array) -> Array:
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def to_angles(factor: Array) -> Array:
    return jnp.arctan2(factor[..., 1], factor[..., 0])


def turning(factor: Array) -> Array:
    """The tangent along which each row's angle rises at unit speed."""
    return jnp.stack([-factor[..., 1], factor[..., 0]], axis=-1)


@any_sharding
def angle_expectation(Q: Matrix, angles: ArrayLike) -> Array:
    """Φ at rank 2, where it is piecewise affine in the angles.

        Φ = Σ Q_ij (1 - (2/π) dist(φ_i, φ_j)),  with the circular distance in [0, π]

    In the paper, this is Equation 8 in the special case k = 2 of Section 3.3.

    Args:
        Q: the matrix, (n, n).
        angles: φ in radians, (n,).

    Returns:
        The mean energy of a cut of the circle by a random line through its centre, a scalar.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> float(maths.angle_expectation(1 - jnp.eye(2), jnp.array([0, jnp.pi])))
        -2.0
    """
    couplings, angles = with_rows(Q, angles, "angles")
    first, second = couplings.ends(angles)
    turns = (first - second) / (2 * math.pi)
    return jnp.sum(couplings.weights * (1 - 4 * jnp.abs(turns - jnp.round(turns)))) + couplings.trace


@any_sharding
def best_circle_cut(Q: Matrix, angles: ArrayLike) -> Array:
    """The best of all roundings at rank 2.

        argmin over θ of s'Qs,  with s_i = sign sin(φ_i - θ)

    As the line at θ turns through π it passes each point once, and that spin flips. When it passes i, the spins passed
    earlier have flipped and the others have not, which gives every energy change from one pass over the couplings.
    Points at the same angle are passed one at a time, so cuts between them count too.

    In the paper, this is the enumeration of the circle's partitions in Section 3.3.

    Args:
        Q: the matrix, (n, n).
        angles: φ in radians, (n,).

    Returns:
        Spins of ±1, (n,).

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> maths.best_circle_cut(1 - jnp.eye(2), jnp.array([0.1, 0.2])).tolist()
        [-1.0, 1.0]
    """
    couplings, angles = with_rows(Q, angles, "angles")
    half_turns = jnp.floor(angles / math.pi)
    spins = 1 - 2 * (half_turns % 2)
    order = jnp.argsort(angles - half_turns * math.pi)
    turn = jnp.zeros_like(order).at[order].set(jnp.arange(couplings.n, dtype=order.dtype))
    (own_turn, other_turn), (_, other) = couplings.ends(turn), couplings.ends(spins)
    changes = -spins * couplings.row_sums(couplings.weights * jnp.where(other_turn > own_turn, other, -other))
    return jnp.where(turn <= jnp.argmin(jnp.cumsum(changes[order])), -spins, spins)
