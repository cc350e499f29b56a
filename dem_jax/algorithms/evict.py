"""Annealing over independent sets, which `auto` runs on a conflict graph. Its loop is in `kernels/evictions.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, algorithm
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.evictions import Conflicts, Record, advance
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

VISITS = 40_000
"""A step is as many sweeps as offer about this many vertices to join."""


class State(NamedTuple):
    is_member: Array  # (replicas, n)
    records: Record
    options: "evict | None" = None


@algorithm
class evict(Builtin[State]):
    """Annealing in which a vertex joins the set and evicts its neighbours, which are then banned for a moment.

        v joins with probability min(1, exp((w_v - Σ of w_u over the members u beside v) / T))

    It reads only `conflicts`. Spin k is +1 if vertex k is chosen, and the spin after the last vertex stands for +1.

    Args:
        conflicts: the graph.
        replicas: independent searches.
        temperature: T at the start, as a share of a member's mean reward.
        final_temperature: T at the end; it falls geometrically.
        levelling: at 1, a bonus for each edge cancels the advantage that vertices with few conflicts have. That
            leads to sets which lie among vertices with many.
    """

    conflicts: Conflicts = option(tuple)
    replicas: int = option(int, static=True, least=1)
    temperature: Real = option(float, 0.3, above=0)
    final_temperature: Real = option(float, 0.1, above=0)
    levelling: Real = option(float, 0.0, least=0)

    optional = ("conflicts",)
    skips_padding = needs_a_cpu = True

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * self.replicas

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {"replicas": 1}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        wanted = (start == start[self.conflicts.used]).T
        return State(wanted, Record(jnp.zeros_like(wanted), jnp.zeros(len(wanted), np.float32)))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        used, _, rewards, degrees = self.conflicts
        share = self.temperature ** (1 - progress) * self.final_temperature**progress
        mean_degree = jnp.sum(degrees) / used
        unit = jnp.minimum(2.0**16, 2.0**29 / (jnp.max(degrees) + 1)) / jnp.max(rewards)  # No sum of lures overflows.

        def step_one(key: Array, is_member: Array, record: Record) -> tuple[Array, Record]:
            size = jnp.maximum(jnp.sum(record.is_member), 1)
            temperature = share * record.value / size
            # Each further edge makes a vertex less often free to join, by a factor of about exp(-crowding).
            crowding = size / (used - mean_degree)
            bonus = jnp.clip(
                self.levelling * temperature * crowding * (degrees - mean_degree), -rewards / 2, rewards / 2
            )
            lures = jnp.maximum(jnp.rint(unit * (rewards + bonus)), 1).astype(np.int32)
            sweeps = jnp.clip(VISITS // used, 8, 100)
            return advance(self.conflicts, is_member, record, lures, unit * temperature, key, sweeps)

        keys = jax.vmap(noise.fold, (None, 0))(key, jnp.arange(len(state.is_member)))
        return State(*jax.lax.map(lambda each: step_one(*each), (keys, state.is_member, state.records)))

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        is_up = state.records.is_member | (jnp.arange(couplings.n) == self.conflicts.used)
        return jnp.where(is_up.T, 1, -1).astype(couplings.dtype)
