"""Row weighting for large sparse rows, which `auto` runs on a model's core. Its loop is in `kernels/focused.py`."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Whole, algorithm
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.focused import Walk, advance_walks, start_walks
from dem_jax.kernels.listed import ListedCouplings
from dem_jax.kernels.rows import ListedRows
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

LEAST_WORK, WORK_A_LINE = 200_000, 30
"""The entries that a step visits: this many, and so many more for each variable and each row."""


class State(NamedTuple):
    walks: Walk
    age: Array  # the steps since each walk restarted
    gained_at: Array  # its age when its goal last fell
    patience: Array
    options: "focused_walk | None" = None


@algorithm
class focused_walk(Builtin[State]):
    """Local search that looks only at the variables of one broken row, or at those that would lower the energy.

    It keeps its energy below that of its best feasible point, and mends the rows that this breaks. A row gains weight
    for as long as it stays broken. A walk that has long gained nothing is trapped, and forgets weights and goal.

    Args:
        rows: the constraints. The couplings must be listed.
        replicas: independent searches.
        tenure: the most moves for which a flipped spin is tabu.
        patience: the steps without a gain before the first restart. It doubles with each.
    """

    rows: ListedRows = option(tuple)
    replicas: int = option(int, static=True, least=1)
    tenure: Whole = option(int, 4, least=1)
    patience: Whole = option(int, 50, least=1)

    optional = ("rows",)
    skips_padding = needs_a_cpu = True

    def numbers_held(self, n: int, entries: int) -> int:
        return 24 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"replicas": 1}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        walks = start_walks(cast(ListedCouplings, couplings), self.rows, start.T)
        return State(walks, walks.clock, walks.clock, walks.clock + self.patience)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        before, age, replicas = state.walks, state.age + 1, len(state.age)
        keys = jax.vmap(noise.fold, (None, 0))(key, jnp.arange(replicas))
        work = LEAST_WORK + WORK_A_LINE * jnp.minimum(self.rows.variables + self.rows.limits.total, 10**7)
        tenures = jnp.full(replicas, self.tenure, np.float32)
        walks = advance_walks(cast(ListedCouplings, couplings), self.rows, before, keys, tenures, work)

        gained_at = jnp.where(
            (walks.goal < before.goal) | (walks.record.miss < before.record.miss), age, state.gained_at
        )
        is_trapped = age > 3 * gained_at + state.patience
        walks = walks._replace(
            weights=jnp.where(is_trapped[:, None], 1 / self.rows.limits.sizes, walks.weights),
            goal=jnp.where(is_trapped, jnp.inf, walks.goal),
            rate=jnp.where(is_trapped, 0, walks.rate),
        )
        return State(walks, ~is_trapped * age, ~is_trapped * gained_at, state.patience * (1 + is_trapped))

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return state.walks.record.spins.T
