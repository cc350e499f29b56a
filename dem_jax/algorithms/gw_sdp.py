"""The Goemans-Williamson relaxation on a low-rank factor, after Burer and Monteiro."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Defaults, Real, affordable_rounds, algorithm
from dem_jax.algorithms.factors import TakesCounts
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.maths.counting import Counts
from dem_jax.maths.geometry import project, retract
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    factor: Array
    slope: Array
    value: Array  # ⟨Q, FF'⟩ off the diagonal
    ceiling: Array  # a running mean of the values, which a step must stay below
    length: Array  # of the next step
    is_flat: Array
    steps: Array
    options: "gw_sdp | None" = None
    counts: Counts | None = None


@algorithm
class gw_sdp(TakesCounts[State]):
    """The Goemans-Williamson relaxation and rounding. A baseline, and the source of the bound.

        minimise ⟨Q, FF'⟩ over factors F with unit rows

    Above rank √(2n) the local minima are, for almost every Q, global. The descent is Riemannian, scaled by row, with
    Barzilai-Borwein steps; a step that would end above the recent values is refused and shortened.
    Options left at None follow from Q.

    In the paper, this is the relaxation of Section 5.1, which is there solved on the whole matrix.

    Args:
        rank: columns of the factor.
        rounds: roundings of each factor.
        step_size: the first step, in units of one over the row's norm.
        tolerance: stop at this gradient norm, relative to the row norms.
        constraints: counting rows, from `maths.as_constraints`. `solve` takes them from the problem.

    Returns:
        An algorithm whose state has a `factor`, (n, rank), and whose samples are its roundings, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.gw_sdp(rounds=100)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    rank: int = option(int, static=True, least=1)
    rounds: int = option(int, static=True, least=1)
    step_size: Real = option(float, 0.3, above=0)
    tolerance: Real = option(float, 1e-4, least=0)
    constraints: SpinConstraints | None = option(tuple)

    gains_from_length = False

    def default_steps(self, n: int) -> int:
        return 2000

    def converged(self, state: State) -> Array:
        return state.is_flat

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        rank = math.isqrt(2 * scales.n) + 2
        if not scales.dense:  # Sparse products are fastest at 32 columns, and sparse optima have low rank.
            rank = 32 if scales.n <= 200_000 else 8
        return {"rank": rank, "rounds": affordable_rounds(scales.n, 1000)}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        counts, length = self._counts_on(couplings), jnp.asarray(self.step_size)
        slope, value = _slope_and_value(couplings, counts, start)
        return State(start, slope, value, value, length, jnp.bool_(False), jnp.int32(0), counts=counts)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        scaling = couplings.row_steps
        factor = retract(state.factor, -state.length * scaling * state.slope)
        slope, value = _slope_and_value(couplings, state.counts, factor)
        unit = couplings.largest  # In this unit, squares neither overflow nor vanish.
        norms, weights = couplings.row_norms / unit, scaling * unit
        moved, turned = factor - state.factor, (slope - state.slope) / unit
        curvature = jnp.abs(jnp.sum(moved * turned)) + 1e-30
        long_step = jnp.sum(moved**2 * norms[:, None]) / curvature
        short_step = curvature / (jnp.sum(turned**2 * weights) + 1e-30)
        taken = state._replace(
            factor=factor,
            slope=slope,
            value=value,
            ceiling=0.9 * state.ceiling + 0.1 * value,
            length=jnp.clip(jnp.where(state.steps % 2 == 0, long_step, short_step), 1e-4, 1e3),
            is_flat=jnp.sum((slope / unit) ** 2 * weights) <= self.tolerance**2 * jnp.sum(norms),
        )
        refused = state._replace(length=state.length / 4)
        accept = value <= state.ceiling + 1e-6 * jnp.abs(state.ceiling)  # The slack is float32's error in the sum.
        return jax.tree.map(lambda new, old: jnp.where(accept, new, old), taken, refused)._replace(
            steps=state.steps + 1
        )


def _slope_and_value(couplings: Couplings, counts: Counts | None, factor: Array) -> tuple[Array, Array]:
    fields = couplings.matmul(factor)
    if counts is None:
        return project(factor, fields), jnp.sum(fields * factor)
    return project(factor, fields + counts.fields(factor)), jnp.sum(fields * factor) + counts.penalty(factor)
