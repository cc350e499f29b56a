"""Goemans-Williamson rounding."""

import jax.numpy as jnp
from jax import Array

from dem_jax.maths import noise


def signs(values: Array) -> Array:
    """±1 in the dtype of `values`. Unlike `sign`, zero gives a spin too."""
    return jnp.where(values >= 0, 1, -1).astype(values.dtype)


def round_factor(key: Array, factor: Array, rounds: int) -> Array:
    """`rounds` roundings sign(Fg) with g ~ N(0, I), as the columns of an n×rounds array of ±1."""
    return signs(factor @ noise.normal(key, (factor.shape[1], rounds)).astype(factor.dtype))
