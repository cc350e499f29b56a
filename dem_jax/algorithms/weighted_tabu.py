"""Tabu search with self-adjusting prices on the rows. Its inner loop is in `kernels/weighting.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.algorithms.builtin import Defaults, Real, Whole, algorithm
from dem_jax.algorithms.constrained import SearchesWithinRows
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.misses import least_missing
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.kernels.walks import NEVER
from dem_jax.kernels.weighting import Pace, PricedWalk, advance_priced_walks, start_priced_walks
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

MOVES = 400
"""In a step."""
STEPS_AT_ONE_PACE = 8


class State(NamedTuple):
    walks: PricedWalk
    draws: Array  # for each replica's pace
    steps: Array
    options: "weighted_tabu | None" = None


@algorithm
class weighted_tabu(SearchesWithinRows[State]):
    """One-flip tabu search that crosses the constraints at a price. For knapsacks, coverings and any other rows.

        flip the spin of least ΔE + Σ_k price_k Δmiss_k among those that are not tabu

    A row's price grows at each move that leaves it broken, and all fall at each move that leaves none broken, so the
    walk follows the edge of the feasible set. The best pace differs among problems, so a walk draws a new one every few
    thousand moves: each of the three options below is the top of a range that spans a factor of ten or more.

    It is not in the paper.

    Args:
        constraints: from `maths.as_constraints`. `solve` takes them from the problem.
        replicas: independent searches.
        tenure: the most moves for which a flipped spin is tabu.
        growth: the share by which the price of a broken row grows in a move.
        decay: the share by which all prices fall at a feasible point.

    Returns:
        An algorithm whose samples are each replica's best, (n, replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms, maths
        >>> method = algorithms.weighted_tabu(constraints=maths.as_constraints([[1, 2, 3]], 0, 0))
        >>> abs(algorithms.run(method, jax.random.key(0), jnp.zeros((3, 3)), steps=1).spins.sum()).item()
        1.0
    """

    constraints: SpinConstraints | None = option(tuple)
    replicas: int = option(int, static=True, least=1)
    tenure: Whole = option(int, 25, least=1)
    growth: Real = option(float, 0.015, above=0, below=0.1)
    decay: Real = option(float, 0.15, above=0, below=1)

    def default_steps(self, n: int) -> int:
        return max(50, min(n // 2, 500))

    def numbers_held(self, n: int, entries: int) -> int:
        return 16 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"replicas": 1}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        walks = start_priced_walks(couplings, self._constraints_on(couplings), start.T)
        return State(walks, jnp.zeros((3, start.shape[1]), couplings.dtype), jnp.int32(0))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        replicas = state.draws.shape[1]
        fresh = noise.uniform(noise.fold(key, replicas), state.draws.shape).astype(couplings.dtype)
        draws = lax.select(state.steps % STEPS_AT_ONE_PACE == 0, fresh, state.draws)
        paces = Pace(1 + self.growth * 10 ** -draws[0], 1 - self.decay * 10 ** -draws[1], self.tenure * 12 ** -draws[2])
        keys = jax.vmap(noise.fold, (None, 0))(key, jnp.arange(replicas))
        rows, free_count = (
            self._constraints_on(couplings).all_rows,
            jnp.sum(state.walks.free_at[0] < NEVER, dtype=np.int32),
        )
        walks = advance_priced_walks(couplings, rows, state.walks, paces, keys, jnp.int32(MOVES), free_count)
        return State(walks, draws, state.steps + 1)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return least_missing(state.walks.record)


@algorithm
class independent_walks(weighted_tabu):
    """`weighted_tabu` whose replicas each give their own best, even if another's misses the rows by less."""

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return state.walks.record.spins.T
