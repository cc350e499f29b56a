"""The expected energy of the Goemans-Williamson rounding, and its gradient. `factor` is F, and X = FF'."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dem_jax.kernels.base import Couplings, safe_sqrt
from dem_jax.kernels.convert import Matrix, check_rows, coerce, with_rows
from dem_jax.kernels.sharding import any_sharding
from dem_jax.maths.geometry import row_dots

_ARCSIN_RATIO = (
    np.polynomial.Chebyshev.interpolate(lambda z: np.arcsin(np.sqrt(z)) / np.sqrt(z), 9, (0, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)
_LEAST_FLOOR = 1e-20
"""Under the root of 1 - X². The diagonal and the padding have X = 1 and no weight, and must not give 0 / 0."""


def _arcsin_of_root(squares: Array) -> Array:
    """arcsin √z on [0, ½]. XLA's arcsin does not vectorise; in float32 a polynomial is as exact, and much faster."""
    if squares.dtype != np.float32:
        return jnp.arcsin(safe_sqrt(squares))
    ratio = jnp.zeros_like(squares)
    for coefficient in _ARCSIN_RATIO[::-1]:
        ratio = ratio * squares + float(coefficient)
    return safe_sqrt(squares) * ratio


@any_sharding
def energy(Q: Matrix, spins: ArrayLike) -> Array:
    """The energy that every algorithm minimises.

        E(s) = s'Qs

    In the paper, this is the homogeneous form of Section 2.

    Args:
        Q: the matrix, (n, n).
        spins: ±1, as one vector, (n,), or as columns, (n, count).

    Returns:
        A scalar, or one energy for each column, (count,).

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> maths.energy(1 - jnp.eye(2), jnp.array([[1, 1], [1, -1]])).tolist()
        [2.0, -2.0]
    """
    couplings = coerce(Q)
    given = jnp.asarray(spins, couplings.dtype)
    check_rows(couplings, given.shape, "spins")
    block = given.reshape(couplings.n, -1)
    values = jnp.sum(block * couplings.matmul(block), axis=0) + couplings.trace
    return values.reshape(given.shape[1:])


@any_sharding
def expectation(Q: Matrix, factor: ArrayLike) -> Array:
    """The mean of s'Qs over the roundings s = sign(Fg), which is what DEM minimises.

        Φ(F) = (2/π) ⟨Q, arcsin X⟩

    arcsin loses half its digits near ±1, where descent takes most pairs. So this works from the shorter chord,
    arcsin X_ij = ±(π/2 - 2 arcsin(‖f_i ∓ f_j‖ / 2)), which does not.

    In the paper, this is Equation 8, which follows from Equation 11.

    Args:
        Q: the matrix, (n, n).
        factor: F, (n, rank). Its rows are scaled to unit length, which changes no rounding.

    Returns:
        Φ, a scalar. It has a gradient with respect to both arguments. That in F is the Riemannian one.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import maths
        >>> opposite = jnp.array([[1.0, 0.0], [-1.0, 0.0]])
        >>> float(maths.expectation(1 - jnp.eye(2), opposite))
        -2.0
        >>> jax.grad(maths.expectation)(1 - jnp.eye(2), opposite).tolist()
        [[1.0, -1.0], [-1.0, 1.0]]
    """
    couplings, factor = with_rows(Q, factor, "factor")
    squares = row_dots(factor, factor)
    return _expectation(couplings, factor * lax.rsqrt(jnp.where(squares > 0, squares, 1)))


def rough_expectation(couplings: Couplings, factor: Array) -> Array:
    """Φ for a history, in a third of the time. A pair that is a thousandth of a radian apart may be off by as much."""
    return couplings.sum_by_chords(_mean_product, factor, roughly=True) + couplings.trace


def _mean_product(apart: Array, together: Array) -> Array:
    """(2/π) arcsin X_ij, from the squares of the two chords."""
    near = apart <= together
    size = 1 - (4 / math.pi) * _arcsin_of_root(jnp.where(near, apart, together) / 4)
    return jnp.where(near, size, -size)


def _sum_over_pairs(couplings: Couplings, factor: Array) -> Array:
    return couplings.sum_by_chords(_mean_product, factor) + couplings.trace


_expectation = jax.custom_jvp(_sum_over_pairs)


@_expectation.defjvp
def _expectation_and_slope(point: tuple[Couplings, Array], change: tuple[Couplings, Array]) -> tuple[Array, Array]:
    """Φ is linear in Q. In F, `gradient` is two products, where differentiating the chords is many."""
    (couplings, factor), (of_couplings, of_factor) = point, change
    value, by_couplings = jax.jvp(lambda varied: _sum_over_pairs(varied, factor), (couplings,), (of_couplings,))
    slope = gradient(couplings, factor, clip=4 * float(jnp.finfo(factor.dtype).eps))
    return value, by_couplings + jnp.sum(slope * of_factor)


@any_sharding
def smoothed_expectation(Q: Matrix, factor: ArrayLike, smoothing: Array | float) -> Array:
    """The mean energy of the noisy rounding sign(Fg + σz), with independent normal z and (1 + σ²)² = 1 + e.

        Φ_e(F) = (2/π) ⟨Q, arcsin(X / √(1 + e))⟩  off the diagonal

    As e grows it becomes a multiple of the SDP objective ⟨Q, X⟩; at e = 0 it is Φ.

    It is not in the paper.

    Args:
        Q: the matrix, (n, n).
        factor: F, (n, rank), with unit rows.
        smoothing: e, above 0.

    Returns:
        Φ_e, a scalar.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> opposite = jnp.array([[1.0, 0.0], [-1.0, 0.0]])
        >>> round(float(maths.smoothed_expectation(1 - jnp.eye(2), opposite, 1.0)), 4)
        -1.0
    """
    couplings, factor = with_rows(Q, factor, "factor")
    apart, together = couplings.chords(factor)
    sines = (together - apart) / (4 * jnp.sqrt(1 + jnp.asarray(smoothing, factor.dtype)))
    return (2 / math.pi) * jnp.sum(couplings.weights * jnp.arcsin(sines)) + couplings.trace


@any_sharding
def gradient(Q: Matrix, factor: ArrayLike, clip: Array | float = 1e-6, smoothing: Array | float = 0.0) -> Array:
    """The Euclidean gradient of Φ, or of Φ_e, with respect to the factor.

        G = (4/π) (Q / √(1 - X² + e)) F,  with X clipped to ±(1 - ε)

    `project` makes it the Riemannian gradient. The paper's DEM-RC prints the factor 2/π, which is half the gradient
    and only rescales the step.

    In the paper, this is G of Section 4.1, with the clipping of Algorithm 7.

    Args:
        Q: the matrix, (n, n).
        factor: F, (n, rank), with unit rows.
        clip: ε.
        smoothing: e.

    Returns:
        G, (n, rank).

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> print((maths.gradient(1 - jnp.eye(2), jnp.eye(2)) * jnp.pi).round(3))
        [[0. 4.]
         [4. 0.]]
    """
    couplings, factor = with_rows(Q, factor, "factor")
    floor = jnp.maximum(jnp.asarray(clip * (2 - clip), factor.dtype), _LEAST_FLOOR)
    return (4 / math.pi) * couplings.arcsin_matmul(factor, floor, jnp.asarray(smoothing, factor.dtype))
