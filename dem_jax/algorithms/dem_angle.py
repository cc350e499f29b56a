"""Exact DEM at rank 2, in angles."""

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Defaults, algorithm
from dem_jax.algorithms.exact_descent import ExactDescent, State
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.maths.angles import angle_expectation, best_circle_cut, to_angles, to_factor
from dem_jax.maths.direction import lp_direction
from dem_jax.maths.groups import merged_lp_direction
from dem_jax.model.scales import Scales


@algorithm
class dem_angle(ExactDescent):
    """The paper's exact DEM at rank 2, by linear programs and exact rounding. For studying the method.

        δ = lp_direction(Q, φ, the last δ),  φ ← φ + ηδ

    The paper leaves the direction unbounded; it is a linear program only under the box |δ_i| ≤ 1, which is used here.
    Options left at None follow from Q.

    In the paper, this is the special case k = 2 in Section 3.3.

    Args:
        rank: 2, or left out.
        rounds: plays no part, since one sweep finds the best cut of the circle.
        step_size: η: the length of a fixed step, or the longest that the search tries.
        line_search: backtrack until Φ falls; if false, take the paper's fixed step.
        dc_iterations: difference-of-convex iterations for each direction.
        boundary: ε: rows with |X_ij| ≥ 1 - ε count as equal or opposite.
        tolerance: stop when the slope along the direction is flatter than this.
        seconds: a time limit for Clarabel in each step. There is none by default.
        merge_rows: treat rows that have merged as one. If false, each step solves the paper's program on all rows.

    Returns:
        An algorithm whose state has the angles as `point`, (n,), the `factor`, (n, 2), and its Φ as `value`.
        Its one sample is the best cut, (n, 1).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.dem_angle()
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=20).energy)
        -6.0
    """

    find_direction = staticmethod(lp_direction)
    find_merged_direction = staticmethod(merged_lp_direction)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_rank(self.rank or 2)

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"rank": 2, "rounds": 1, "step_size": 1.0 if self.line_search else 0.02}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        _check_rank(start.shape[1])
        return self._start_at(couplings, to_angles(start), noise.normal_table(key, couplings.n, 1, start.dtype)[:, 0])

    def _moved(self, point: Array, change: Array) -> Array:
        return (point + change) % (2 * jnp.pi)

    def _value(self, couplings: Couplings, point: Array) -> Array:
        return angle_expectation(couplings, point)

    def _factor_at(self, point: Array) -> Array:
        return to_factor(point)

    def _point_at(self, factor: Array) -> Array:
        return to_angles(factor)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return best_circle_cut(couplings, state.point)[:, None]


def _check_rank(rank: int) -> None:
    if rank != 2:
        raise ValueError(f"dem_angle works at rank 2 only, not rank {rank}; dem_exact takes any rank")
