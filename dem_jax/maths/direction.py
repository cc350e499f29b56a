"""The steepest direction of Φ, kinks included: the difference-of-convex iteration around the cone program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.convert import Matrix, with_rows
from dem_jax.kernels.sharding import any_sharding
from dem_jax.maths.angles import to_factor, turning
from dem_jax.maths.cone_program import SOLVED, Cost, Solution, minimize_convex_part
from dem_jax.maths.derivative import concave_gradient, dc_minimize, local_model, model_derivative
from dem_jax.maths.geometry import project, random_tangent, row_dots


class Direction(NamedTuple):
    """What a direction step found.

    Attributes:
        direction: a tangent of the factor, or a change of the angles. It is zero if Clarabel gave no answer.
        slope: the derivative of Φ along it, which is negative where it descends.
        status: 0 if every program was solved, 1 if Clarabel failed, and 2 if it ran out of time.
        cost: the `calls` to Clarabel, their `cones` and `failures`, and with a time limit their seconds.
    """

    direction: Array
    slope: Array
    status: Array
    cost: Cost


@any_sharding
def socp_direction(
    Q: Matrix,
    factor: ArrayLike,
    previous: ArrayLike | None = None,
    *,
    key: Array | None = None,
    boundary: Array | float = 1e-4,
    dc_iterations: Array | int = 1,
    seconds: Array | float | None = None,
) -> Direction:
    """The direction step of exact DEM, by a second-order cone program that Clarabel solves on the host.

        minimise  linear(D) + convex(D) + ⟨∂concave(D₀), D⟩  over tangent D with ‖D‖ ≤ 1

    The three parts are those of `directional_derivative`. It works under `jit` and `vmap`, but has no gradient.

    In the paper, this is Algorithm 5.

    Args:
        Q: the matrix, (n, n).
        factor: F, (n, rank), with unit rows.
        previous: D₀, (n, rank), such as the last step's direction. By default it is zero.
        key: a JAX key, which chooses the supergradient where D₀ leaves a choice. By default it is a fixed one.
        boundary: pairs with |X_ij| ≥ 1 - `boundary` count as equal or opposite.
        dc_iterations: how many programs to solve, each with the last one's answer as D₀.
        seconds: a time limit for Clarabel.

    Returns:
        The `direction`, (n, rank), of unit length or zero; the `slope` of Φ along it; a `status`, which is 0 if all
        went well; and the `cost`.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> Q = jnp.array([[0.0, -1, 1], [-1, 0, 0], [1, 0, 0]])  # The first two rows do best to stay together.
        >>> found = maths.socp_direction(Q, jnp.array([[1.0, 0], [1, 0], [0, 1]]))
        >>> int(found.cost.cones), round(float(found.slope), 2), jnp.allclose(*found.direction[:2], atol=1e-3).item()
        (1, -1.56, True)
    """
    couplings, factor = with_rows(Q, factor, "factor")
    start = project(factor, _given_or_zero(previous, factor))
    return _steepest(couplings, factor, None, start, key, boundary, dc_iterations, seconds)


@any_sharding
def lp_direction(
    Q: Matrix,
    angles: ArrayLike,
    previous: ArrayLike | None = None,
    *,
    key: Array | None = None,
    boundary: Array | float = 1e-4,
    dc_iterations: Array | int = 1,
    seconds: Array | float | None = None,
) -> Direction:
    """The direction step at rank 2, in angles, by a linear program that Clarabel solves on the host.

        minimise  linear(δ) + convex(δ) + ⟨∂concave(δ₀), δ⟩  over |δ_i| ≤ 1

    In the paper, this is the linear program at the end of Section 3.3.

    Args:
        Q: the matrix, (n, n).
        angles: φ in radians, (n,).
        previous: δ₀, (n,). By default it is zero.
        key: as for `socp_direction`.
        boundary: as for `socp_direction`.
        dc_iterations: as for `socp_direction`.
        seconds: as for `socp_direction`.

    Returns:
        What `socp_direction` does, with δ as the `direction`, (n,).

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> maths.lp_direction(1 - jnp.eye(2), jnp.array([0.0, 1.0])).direction.round(3).tolist()
        [-1.0, 1.0]
    """
    couplings, angles = with_rows(Q, angles, "angles")
    normals = turning(to_factor(angles))
    start = _given_or_zero(previous, angles)[:, None] * normals
    found = _steepest(couplings, to_factor(angles), normals, start, key, boundary, dc_iterations, seconds)
    return found._replace(direction=jnp.sum(found.direction * normals, axis=1))


def _given_or_zero(previous: ArrayLike | None, like: Array) -> Array:
    given = jnp.zeros_like(like) if previous is None else jnp.asarray(previous, like.dtype)
    if given.shape != like.shape:
        raise ValueError(f"previous must have the shape {like.shape}, not {given.shape}")
    return given


def _steepest(
    couplings: Couplings,
    factor: Array,
    normals: Array | None,
    start: Array,
    key: Array | None,
    boundary: Array | float,
    dc_iterations: Array | int,
    seconds: Array | float | None,
) -> Direction:
    """With `normals`, the one unit tangent of each row at rank 2, the direction is bounded by a box and not a ball."""
    model = local_model(couplings, factor, boundary)
    tie_break = random_tangent(noise.fold(jnp.zeros(2, np.uint32) if key is None else key, 0), factor)

    def linearise(last: Solution) -> tuple[Array, Solution]:
        return project(factor, model.gradient + concave_gradient(couplings, model, last.direction, tie_break)), last

    def minimise(linearised: tuple[Array, Solution]) -> Solution:
        linear, last = linearised
        left = None if seconds is None else jnp.asarray(seconds - last.cost.clarabel_seconds)
        if normals is None:
            found = minimize_convex_part(couplings, model, factor, linear, left)
        else:
            found = minimize_convex_part(couplings, model, factor, row_dots(linear, normals), left, box=True)
            found = found._replace(direction=found.direction * normals)
        return Solution(found.direction, jnp.maximum(last.status, found.status), last.cost.plus(found.cost))

    found = dc_minimize(linearise, minimise, Solution(start, jnp.int32(SOLVED), Cost.nothing()), dc_iterations)
    return Direction(
        found.direction, model_derivative(couplings, model, found.direction).total, found.status, found.cost
    )
