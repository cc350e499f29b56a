"""The manifold of factors: n×rank matrices whose rows have unit length, a product of n spheres."""

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.maths import noise


def row_dots(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return jnp.sum(first * second, axis=-1, keepdims=True)


def normalize_rows(matrix: Array) -> Array:
    """Scale each row, which must not be zero, to unit length."""
    return matrix * lax.rsqrt(row_dots(matrix, matrix))


def random_factor(key: Array, n: int, rank: int) -> Array:
    """A factor whose rows are independent and uniform on the sphere."""
    return normalize_rows(noise.normal(key, (rank, n)).T)


def project(factor: Array, vector: Array) -> Array:
    """The Riemannian projection of `vector` on the tangent space at `factor`: v_i - (v_i · f_i) f_i."""
    return vector - row_dots(vector, factor) * factor


def retract(factor: Array, tangent: Array) -> Array:
    """The factor reached along `tangent`: (f_i + d_i) / ‖f_i + d_i‖."""
    return normalize_rows(factor + tangent)


def used_columns(factor: Array) -> Array:
    """Which columns are not all zero. A rank sweep pads with zero columns, and they must stay zero."""
    return jnp.any(factor != 0, axis=0)


def random_tangent(key: Array, factor: Array) -> Array:
    """A Gaussian tangent vector, within the columns that the factor uses."""
    return project(factor, noise.normal(key, factor.shape[::-1]).T.astype(factor.dtype) * used_columns(factor))
