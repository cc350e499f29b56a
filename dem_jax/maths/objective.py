"""The expected energy of the Goemans-Williamson rounding, and its gradient.

`Q` is couplings from `as_couplings`, or a plain square array. `factor` is F, with unit rows, and X = FF'.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.maths.couplings import coerce

_ARCSIN_RATIO = (
    np.polynomial.Chebyshev.interpolate(lambda z: np.arcsin(np.sqrt(z)) / np.sqrt(z), 9, (0, 0.5))
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def safe_sqrt(squares: Array) -> Array:
    """The square root, with a zero derivative in place of infinity at zero."""
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _arcsin_of_root(squares: Array) -> Array:
    """arcsin √z on [0, ½]. XLA's arcsin does not vectorise; in float32 a polynomial is as exact, and much faster."""
    if squares.dtype != np.float32:
        return jnp.arcsin(safe_sqrt(squares))
    ratio = jnp.zeros_like(squares)
    for coefficient in _ARCSIN_RATIO[::-1]:
        ratio = ratio * squares + float(coefficient)
    return safe_sqrt(squares) * ratio


def energy(Q: Any, spins: Array) -> Array:
    """s'Qs for a vector of spins, or for each column of a matrix."""
    couplings = coerce(Q)
    block = jnp.asarray(spins, couplings.weights.dtype).reshape(couplings.n, -1)
    values = jnp.sum(block * couplings.matmul(block), axis=0) + couplings.trace
    return values.reshape(jnp.shape(spins)[1:])


def expectation(Q: Any, factor: Array) -> Array:
    """Φ(F) = (2/π) ⟨Q, arcsin X⟩, the mean of s'Qs over the roundings s = sign(Fg).

    arcsin loses half its digits near ±1, where descent takes most pairs. So this works from the shorter chord,
    arcsin X_ij = ±(π/2 - 2 arcsin(‖f_i ∓ f_j‖ / 2)), which does not.
    """
    couplings = coerce(Q)
    apart, together = couplings.chords(jnp.asarray(factor))
    near = apart <= together
    sizes = 1 - (4 / math.pi) * _arcsin_of_root(jnp.where(near, apart, together) / 4)
    return jnp.sum(couplings.row_sums(couplings.weights * jnp.where(near, sizes, -sizes))) + couplings.trace


def smoothed_expectation(Q: Any, factor: Array, smoothing: Array | float) -> Array:
    """Φ_e(F) = (2/π) ⟨Q, arcsin(X / √(1 + e))⟩ off the diagonal, for e = `smoothing` > 0.

    It is the mean energy of the rounding sign(Fg + σz) with independent normal z and (1 + σ²)² = 1 + e.
    As e grows it becomes a multiple of the SDP objective ⟨Q, X⟩; at e = 0 it is Φ.
    """
    couplings = coerce(Q)
    apart, together = couplings.chords(jnp.asarray(factor))
    sines = (together - apart) / (4 * jnp.sqrt(1 + smoothing))
    return (2 / math.pi) * jnp.sum(couplings.weights * jnp.arcsin(sines)) + couplings.trace


def gradient(Q: Any, factor: Array, clip: Array | float = 1e-6, smoothing: Array | float = 0.0) -> Array:
    """The Euclidean gradient (4/π) (Q / √(1 - X² + e)) F, with X clipped to ±(1 - `clip`).

    `project` makes it the Riemannian gradient of Φ, or of Φ_e when e = `smoothing` is positive.
    The paper's DEM-RC prints the factor 2/π, which is half the gradient and only rescales the step.
    """
    factor = jnp.asarray(factor)
    floor, smoothing = jnp.asarray(clip * (2 - clip), factor.dtype), jnp.asarray(smoothing, factor.dtype)
    return (4 / math.pi) * coerce(Q).arcsin_matmul(factor, floor, smoothing)
