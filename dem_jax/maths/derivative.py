"""The exact directional derivative of Φ, and the difference-of-convex iteration that minimises it.

For a tangent direction D, each pair i < j adds

    (4/π) Q_ij (f_i·d_j + f_j·d_i) / √(1 - X_ij²)    if |X_ij| < 1,
    -(4/π) Q_ij σ ‖d_i - σ d_j‖                       if X_ij = σ = ±1.

The second is convex in D when Q_ij σ < 0, and concave otherwise. The paper's summary equation and the X_ij = +1
branch of its cone program have other signs; these agree with finite differences.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dem_jax.kernels import control
from dem_jax.kernels.base import Couplings, safe_sqrt
from dem_jax.kernels.convert import Matrix, with_rows
from dem_jax.kernels.sharding import any_sharding
from dem_jax.maths.geometry import project

Point = TypeVar("Point")
Slope = TypeVar("Slope")


class Derivative(NamedTuple):
    """The three parts of a directional derivative."""

    linear: Array
    convex: Array
    concave: Array

    @property
    def total(self) -> Array:
        return self.linear + self.convex + self.concave


TIED = 1e-4
"""If two rows part more slowly than this share of a direction's largest entry, float32 cannot tell which way."""


class LocalModel(NamedTuple):
    """Φ to first order at a factor: ⟨gradient, D⟩ + ½ Σ kinks_ij ‖d_i - sides_ij d_j‖ over both directions of a pair.

    Attributes:
        gradient: the Riemannian gradient of the interior pairs.
        kinks: -(4/π) Q_ij σ on boundary pairs and zero elsewhere, laid out as the couplings' weights.
        sides: σ, the sign of X_ij.
    """

    gradient: Array
    kinks: Array
    sides: Array


def local_model(couplings: Couplings, factor: Array, tolerance: Array | float) -> LocalModel:
    """Split the pairs into interior ones and those with |X_ij| ≥ 1 - `tolerance`."""
    apart, together = couplings.chords(factor)
    sides = jnp.where(apart <= together, 1, -1).astype(factor.dtype)
    boundary = jnp.minimum(apart, together) <= 2 * tolerance
    weights = (4 / math.pi) * couplings.weights
    slopes = jnp.where(boundary, 0, 2 * weights * lax.rsqrt(jnp.where(boundary, 1, apart * together)))
    gradient = project(factor, couplings.weighted_matmul(slopes, factor))
    return LocalModel(gradient, jnp.where(boundary, -weights * sides, 0), sides)


def _separations(couplings: Couplings, model: LocalModel, direction: Array) -> Array:
    """‖d_i - σ d_j‖ for each entry."""
    return safe_sqrt(jnp.where(model.sides > 0, *couplings.chords(direction)))


def model_derivative(couplings: Couplings, model: LocalModel, direction: Array) -> Derivative:
    terms = model.kinks * _separations(couplings, model, direction) / 2
    return Derivative(jnp.sum(model.gradient * direction), jnp.maximum(terms, 0).sum(), jnp.minimum(terms, 0).sum())


@any_sharding
def directional_derivative(
    Q: Matrix, factor: ArrayLike, direction: ArrayLike, tolerance: Array | float = 1e-6
) -> Derivative:
    """The one-sided derivative of Φ, kinks included.

        Φ'(F; D) = lim (Φ(retract(F, tD)) - Φ(F)) / t,  as t falls to 0

    In the paper, this is Equation 10, in the three parts that Section 4.1 lists after it.

    Args:
        Q: the matrix, (n, n).
        factor: F, (n, rank), with unit rows.
        direction: D, (n, rank), tangent at F.
        tolerance: pairs with |X_ij| ≥ 1 - `tolerance` count as equal or opposite.

    Returns:
        Its `linear`, `convex` and `concave` parts as functions of D, and their `total`. Each is a scalar.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> equal, apart = jnp.array([[1.0, 0.0], [1.0, 0.0]]), jnp.array([[0.0, 1.0], [0.0, 0.0]])
        >>> parts = maths.directional_derivative(1 - jnp.eye(2), equal, apart)
        >>> float(parts.linear), round(float(parts.concave) * jnp.pi, 4)
        (0.0, -4.0)
    """
    couplings, factor = with_rows(Q, factor, "factor")
    return model_derivative(couplings, local_model(couplings, factor, tolerance), jnp.asarray(direction, factor.dtype))


def concave_gradient(couplings: Couplings, model: LocalModel, direction: Array, tie_break: Array) -> Array:
    """A supergradient of the concave part at `direction`.

    Where d_i - σ d_j vanishes, zero would be valid but would never leave the kink. The unit vector along the
    separation of the tangent `tie_break` is used there.
    """

    def along(vector: Array, lengths: Array, chosen: Array) -> Array:
        weights = jnp.where(chosen, jnp.minimum(model.kinks, 0) / jnp.where(chosen, lengths, 1), 0)
        return couplings.row_sums(weights)[:, None] * vector - couplings.weighted_matmul(weights * model.sides, vector)

    lengths, tie_lengths = _separations(couplings, model, direction), _separations(couplings, model, tie_break)
    tied = lengths <= TIED * jnp.max(jnp.abs(direction))
    return along(direction, lengths, ~tied) + along(tie_break, tie_lengths, tied & (tie_lengths > 0))


@any_sharding
def dc_minimize(
    subgradient: Callable[[Point], Slope],
    minimize_convex: Callable[[Slope], Point],
    start: Point,
    iterations: Array | int,
) -> Point:
    """The paper's iteration for min g(x) - h(x) with convex g and h. It never raises g - h.

        y ∈ ∂h(x),  x ← argmin g(x) - ⟨y, x⟩

    In the paper, this is Algorithm 4.

    Args:
        subgradient: x ↦ y.
        minimize_convex: y ↦ the next x.
        start: the first x, any pytree.
        iterations: how many times to apply the two.

    Returns:
        The last x, in the form of `start`.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> x = maths.dc_minimize(lambda x: 4 * x, lambda y: jnp.cbrt(y / 4), 0.1, 30)  # x⁴ - 2x²
        >>> round(float(x), 4)
        1.0
    """
    return control.fori_loop(0, iterations, lambda _, x: minimize_convex(subgradient(x)), start)
