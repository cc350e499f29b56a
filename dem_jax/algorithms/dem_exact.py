"""The paper's exact DEM."""

from jax import Array

from dem_jax.algorithms.builtin import Defaults, affordable_rounds, algorithm
from dem_jax.algorithms.exact_descent import ExactDescent, State
from dem_jax.kernels.base import Couplings
from dem_jax.maths.direction import socp_direction
from dem_jax.maths.geometry import random_tangent, retract
from dem_jax.maths.groups import merged_socp_direction
from dem_jax.maths.objective import expectation
from dem_jax.model.scales import Scales


@algorithm
class dem_exact(ExactDescent):
    """The paper's exact DEM, with a cone program for each step. Slow; for studying the method.

        D = socp_direction(Q, F, the last D),  F ← normalise(F + ηD)

    That is the step with `merge_rows=False`. By default the same program is solved among the directions that move each
    group of merged rows whole, which needs far fewer cones.

    The paper stops when ‖D‖ is small, but ‖D‖ = 1 whenever any descent exists, so this stops on the derivative along
    D. Its fixed step can raise Φ, so a line search is the default. A run goes on until it converges, and by then its
    rows are usually all equal or opposite. Options left at None follow from Q.

    In the paper, this is Algorithm 6.

    Args:
        rank: columns of the factor; 10 by default.
        rounds: roundings of each factor.
        step_size: η: the length of a fixed step, or the longest that the search tries.
        line_search: backtrack until Φ falls; if false, take the paper's fixed step, which never converges.
        dc_iterations: difference-of-convex iterations for each direction.
        boundary: ε: rows with |X_ij| ≥ 1 - ε count as equal or opposite.
        tolerance: stop when the slope along the direction is flatter than this.
        seconds: a time limit for Clarabel in each step. There is none by default.
        merge_rows: treat rows that have merged as one. If false, each step solves the paper's program on all rows.

    Returns:
        An algorithm whose state has a `factor`, (n, rank), and its Φ as `value`. Its samples are the factor's
        roundings, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.dem_exact(rank=3)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=20).energy)
        -6.0
    """

    find_direction = staticmethod(socp_direction)
    find_merged_direction = staticmethod(merged_socp_direction)

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        per_row = 1.0 if self.line_search else 0.02  # ‖D‖ = 1 is shared among the rows.
        return {"rank": 10, "rounds": affordable_rounds(scales.n, 1000), "step_size": per_row * scales.live**0.5}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        return self._start_at(couplings, start, random_tangent(key, start))

    def _moved(self, point: Array, change: Array) -> Array:
        return retract(point, change)

    def _value(self, couplings: Couplings, point: Array) -> Array:
        return expectation(couplings, point)

    def _factor_at(self, point: Array) -> Array:
        return point

    def _point_at(self, factor: Array) -> Array:
        return factor
