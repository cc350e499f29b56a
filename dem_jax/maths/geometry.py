"""The manifold of factors: n×rank matrices whose rows have unit length, a product of n spheres."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from dem_jax.kernels import noise
from dem_jax.kernels.sharding import any_sharding


def row_dots(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return jnp.sum(first * second, axis=-1, keepdims=True)


def normalize_rows(matrix: Array) -> Array:
    """Scale each row, which must not be zero, to unit length."""
    return matrix * lax.rsqrt(row_dots(matrix, matrix))


@any_sharding
def random_factor(key: Array, n: int, rank: int, dtype: DTypeLike = float) -> Array:
    """A factor whose rows are independent and uniform on the sphere.

        f_i = g_i / ‖g_i‖,  g_i ~ N(0, I)

    In the paper, this is the initialisation of Algorithm 7.

    Args:
        key: a JAX key.
        n: the number of rows.
        rank: the number of columns.
        dtype: the precision. As in `jax.random`, it is float32 unless JAX is in x64 mode.

    Returns:
        The factor, (n, rank).

    Example:
        >>> import jax
        >>> from dem_jax import maths
        >>> maths.random_factor(jax.random.key(0), 5, 3).shape
        (5, 3)
    """
    return normalize_rows(noise.normal(key, (rank, n)).T.astype(dtype))


@any_sharding
def project(factor: Array, vector: Array) -> Array:
    """The Riemannian projection on the tangent space at `factor`.

        d_i = v_i - (v_i · f_i) f_i

    In the paper, this is the projection in Algorithm 7.

    Args:
        factor: F, (n, rank), with unit rows.
        vector: V, (n, rank).

    Returns:
        D, (n, rank), each of whose rows is perpendicular to that of F.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> maths.project(jnp.array([[1.0, 0.0]]), jnp.array([[3.0, 4.0]])).tolist()
        [[0.0, 4.0]]
    """
    return vector - row_dots(vector, factor) * factor


@any_sharding
def retract(factor: Array, tangent: Array) -> Array:
    """Step along a tangent, and return to the manifold.

        f_i ← (f_i + d_i) / ‖f_i + d_i‖

    In the paper, this is the step and the normalisation in Algorithms 6 and 7.

    Args:
        factor: F, (n, rank), with unit rows.
        tangent: D, (n, rank).

    Returns:
        The new factor, (n, rank).

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> print(maths.retract(jnp.array([[1.0, 0.0]]), jnp.array([[0.0, 0.75]])).round(3))
        [[0.8 0.6]]
    """
    return normalize_rows(factor + tangent)


def used_columns(factor: Array) -> Array:
    """Which columns are not all zero. A start may have columns of zeros, which must stay so."""
    return jnp.any(factor != 0, axis=0)


def random_tangent(key: Array, factor: Array) -> Array:
    """A Gaussian tangent vector, within the columns that the factor uses."""
    n, rank = factor.shape
    return project(factor, noise.normal_table(key, n, rank, factor.dtype) * used_columns(factor))
