"""Annealing by moves that keep the constraints. Its inner loop is in `kernels/ladder.py`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Defaults, Real, algorithm
from dem_jax.algorithms.constrained import SearchesWithinRows
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.ladder import Ladder, climb, start_ladder
from dem_jax.kernels.misses import least_missing
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    ladder: Ladder
    progress: Array
    steps: Array
    options: "exchange | None" = None


@algorithm
class exchange(SearchesWithinRows[State]):
    """Annealing by moves within one-hot and choose-k groups, and by exchanges in permutations.

        take a move with probability min(1, exp(-(ΔE + Σ_k price_k Δmiss_k) / T))

    The groups always hold. Any other row may break at a price, which rises until it holds. Temperatures are steered by
    the *rate*: the moves that are taken, level ones aside, for each time that a group tries all its members. One
    replica cools from `rate` to `final_rate`. Several share that range as a ladder, and swap rungs.

    It is not in the paper.

    Args:
        constraints: from `maths.as_constraints`. `solve` takes them from the problem.
        replicas: rungs of the ladder.
        rate: at the hot end.
        final_rate: at the cold end.

    Returns:
        An algorithm whose samples are each replica's best, (n, replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms, maths
        >>> one_of_four = algorithms.exchange(constraints=maths.as_constraints([[1, 1, 1, 1]], -2, -2))
        >>> path = jnp.eye(4, k=1).at[0, 1].set(3)
        >>> algorithms.run(one_of_four, jax.random.key(0), path, steps=5).spins.tolist()
        [-1.0, 1.0, -1.0, -1.0]
    """

    constraints: SpinConstraints | None = option(tuple)
    replicas: int = option(int, static=True, least=1)
    rate: Real = option(float, 8.0, above=0)
    final_rate: Real = option(float, 0.03, above=0)

    def default_steps(self, n: int) -> int:
        return max(200, min(n, 2000))

    def numbers_held(self, n: int, entries: int) -> int:
        return 16 * n * self.replicas

    def report(self, state: State) -> dict[str, float]:
        return dict(zip(("moves_tried", "moves_taken"), state.ladder.counts.tolist(), strict=True))

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"replicas": 1}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        zero = jnp.zeros((), couplings.dtype)
        return State(start_ladder(couplings, self._constraints_on(couplings), start.T, key), zero, zero)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        rungs = len(state.ladder.order)
        positions = (jnp.array([0, rungs - 1], couplings.dtype) + progress) / rungs
        rates = self.rate * (self.final_rate / self.rate) ** positions
        # Steer hard at first, since the scale is unknown, and then only as hard as the schedule needs.
        gain = jnp.clip(20 * (progress - state.progress) + 4 / (state.steps + 1), 0.01, 0.5)
        ladder = climb(couplings, self._constraints_on(couplings).within_groups, state.ladder, key, rates, gain)
        return State(ladder, progress, state.steps + 1)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return least_missing(state.ladder.replicas.record)
