"""Goemans-Williamson rounding."""

import jax.numpy as jnp
from jax import Array

from dem_jax.kernels import noise
from dem_jax.kernels.precision import product
from dem_jax.kernels.sharding import any_sharding


def signs(values: Array) -> Array:
    """±1 in the dtype of `values`. Unlike `sign`, zero gives a spin too."""
    return jnp.where(values >= 0, 1, -1).astype(values.dtype)


@any_sharding
def round_factor(key: Array, factor: Array, rounds: int) -> Array:
    """Cut the rows of a factor by random hyperplanes.

        s = sign(Fg),  g ~ N(0, I)

    In the paper, this is the procedure of Section 5.1, and the end of Algorithm 7.

    Args:
        key: a JAX key.
        factor: F, (n, rank).
        rounds: how many hyperplanes to draw.

    Returns:
        Spins of ±1, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import maths
        >>> opposite = jnp.array([[1.0, 0.0], [-1.0, 0.0]])
        >>> maths.round_factor(jax.random.key(0), opposite, 3).sum(axis=0).tolist()
        [0.0, 0.0, 0.0]
    """
    factor = jnp.asarray(factor)
    return signs(product(factor, noise.normal(key, (factor.shape[1], rounds)).astype(factor.dtype)))
