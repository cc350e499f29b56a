"""The path from the SDP to Φ, which is this project's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.algorithms.builtin import Defaults, Real, algorithm
from dem_jax.algorithms.factors import TakesCounts, scores
from dem_jax.kernels import control
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.maths import lbfgs
from dem_jax.maths.counting import Counts
from dem_jax.maths.geometry import project, retract, row_dots
from dem_jax.maths.rounding import signs
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

SDP_SHARE = 0.3
"""Of the run. The path leads to a good answer only from an SDP that has converged."""
PAIRS = 8
FIRST_LENGTH = 0.2
LONGEST_MOVE = 0.5
"""Of one row in one step. It stands in for a line search."""
LEAST_T = 1e-3
HIGH_DEGREE = 32
"""Past it the sparse product is most of a step, and that takes nearly twice as long at rank 4 as at rank 3."""


class State(NamedTuple):
    factor: Array
    slope: Array  # where the last step began
    move: Array  # that step
    memory: lbfgs.Memory
    scores: Array  # Fg at points along the way, as rows
    counts: Counts | None
    options: "dem_path | None" = None


@algorithm
class dem_path(TakesCounts[State]):
    """The SDP, and from there a path to Φ. The strongest on inverse problems and balanced cuts.

        minimise ⟨Q, arcsin(tX)⟩ / t  over X = FF',  while t rises from 0 to 1 / √(1 + e)

    At t = 0 that is the SDP, and at t = 1 a multiple of Φ. The descent is L-BFGS on the spheres, with each row scaled
    by its own field, so there is no step size to set. Half the roundings are taken along the way, since a factor that
    is still spread out may round better than the last. Options left at None follow from Q.

    L-BFGS is chaotic, and the true derivative of a long run overflows. So past 15 steps, `run` gives the factor the
    derivative of one plain step at its end, which is bounded.

    It is not in the paper.

    Args:
        rank: columns of the factor.
        rounds: roundings of each factor.
        final_smoothing: e.
        constraints: counting rows, from `maths.as_constraints`. `solve` takes them from the problem.

    Returns:
        An algorithm whose state has a `factor`, (n, rank), and whose samples are its roundings, (n, rounds).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms, maths
        >>> ring = -jnp.roll(jnp.eye(8), 1, axis=1)
        >>> halves = algorithms.dem_path(constraints=maths.as_constraints([[1] * 8], 0, 0))
        >>> out = algorithms.run(halves, jax.random.key(0), ring, steps=100)
        >>> float(out.energy), int(out.spins.sum())
        (-4.0, 0)
    """

    rank: int = option(int, static=True, least=1)
    rounds: int = option(int, 32, static=True, least=1)
    final_smoothing: Real = option(float, 0.002, least=1e-7)
    constraints: SpinConstraints | None = option(tuple)

    most_exact_steps = 15

    def default_steps(self, n: int) -> int:
        return 2000

    def numbers_held(self, n: int, entries: int) -> int:
        return super().numbers_held(n, entries) + 4 * PAIRS * n * self.rank

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"rank": 8 if scales.dense else 3 if scales.entries.size > HIGH_DEGREE * scales.n else 4}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        still, memory = jnp.zeros_like(start), lbfgs.empty_memory(start, PAIRS, FIRST_LENGTH)
        return State(start, still, still, memory, scores(key, start, self.rounds // 2).T, self._counts_on(couplings))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        factor, along = state.factor, jnp.maximum(progress - SDP_SHARE, 0) / (1 - SDP_SHARE)
        slope, scaling = self._slope_and_scaling(couplings, state, along)
        memory = lbfgs.remembered(state.memory, state.move, slope - state.slope, scaling)
        step = project(factor, lbfgs.direction(memory, slope, scaling))
        moved = retract(factor, step * lax.rsqrt(jnp.maximum(row_dots(step, step) / LONGEST_MOVE**2, 1)))

        kept = state.scores
        if len(kept):
            slot = jnp.minimum((along * len(kept)).astype(jnp.int32), len(kept) - 1)
            kept = kept.at[slot].set(scores(key, moved, 1)[:, 0])
        return State(moved, slope, moved - factor, memory, kept, state.counts)

    def _slope_and_scaling(self, couplings: Couplings, state: State, along: Array) -> tuple[Array, Array]:
        """The Riemannian slope in a unit that suits Q, and about the inverse of each row's curvature."""
        factor = state.factor
        fields = _fields(couplings, factor, along * lax.rsqrt(1 + self.final_smoothing))
        if state.counts is not None:
            fields += state.counts.fields(factor)
        unit = lax.stop_gradient(jnp.where(couplings.scale > 0, couplings.scale, 1))
        norms = jnp.where(couplings.row_norms > 0, couplings.row_norms, unit)[:, None]
        return project(factor, fields) / unit, 1 / ((norms + jnp.abs(row_dots(fields, factor))) / unit)

    def responding(self, couplings: Couplings, state: State) -> State:
        """Each row answers a change of its own field by one plain step, while the other rows stay where they are."""
        slope, scaling = self._slope_and_scaling(couplings, state, jnp.ones((), couplings.dtype))
        change = lax.stop_gradient(scaling) * (slope - lax.stop_gradient(slope))
        return state._replace(factor=state.factor - change)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        all_scores = jnp.hstack([scores(key, state.factor, self.rounds - len(state.scores)), state.scores.T])
        return signs(all_scores) if state.counts is None else state.counts.rounded(all_scores)


def _fields(couplings: Couplings, factor: Array, t: Array) -> Array:
    """(Q / √(1 - t²X²)) F, which is half the gradient. At t = 0 the plain product is twice as quick."""

    def on_the_way(couplings: Couplings, factor: Array, t: Array) -> Array:
        reach = 1 / jnp.maximum(t, LEAST_T)
        return reach * couplings.arcsin_matmul(factor, jnp.zeros_like(t), reach**2 - 1)

    def at_zero(couplings: Couplings, factor: Array, _: Array) -> Array:
        return couplings.matmul(factor)

    operands = (couplings, factor, t)  # Under `shard_map`, `control.cond` would have no reverse mode.
    return lax.cond(t > LEAST_T, on_the_way, at_zero, *control.varying_as(operands, operands))
