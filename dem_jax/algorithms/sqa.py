"""Simulated quantum annealing, by path-integral Monte Carlo."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, algorithm, replicas_for_tiny
from dem_jax.kernels import noise
from dem_jax.kernels.base import Chains, Couplings
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class State(NamedTuple):
    """Column `k * replicas + r` of a half is slice 2k, or 2k + 1, of replica r."""

    even: Chains
    odd: Chains
    steps: Array
    options: "sqa | None" = None


@algorithm
class sqa(Builtin[State]):
    """Simulated quantum annealing with Trotter slices. A baseline.

        H = Σ_k E(s_k) / P - J Σ_k s_k·s_(k+1),  J = -(T/2) ln tanh(Γ / (PT))

    With P slices in a ring, the chain samples exp(-H / T) while the transverse field Γ falls linearly. A step is one
    Metropolis sweep of every slice. Even slices touch only odd ones, so each half moves as one block of columns.
    Options left at None follow from Q.

    In the paper, this is Equation 4.

    Args:
        replicas: independent rings.
        slices: P, the number of Trotter slices; even.
        temperature: T, in the units of the objective.
        field: Γ at the start, in the units of the objective.
        final_field: Γ at the end.

    Returns:
        An algorithm whose samples are all the slices, (n, slices · replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.sqa(slices=4)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    slices: int = option(int, 8, static=True, least=2)
    temperature: Real = option(float, energy=True, above=0)
    field: Real = option(float, energy=True, above=0)
    final_field: Real = option(float, energy=True, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slices % 2:
            raise ValueError(f"slices must be even, not {self.slices}")

    def numbers_held(self, n: int, entries: int) -> int:
        return 8 * n * self.replicas * self.slices

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        xp, typical = scales.xp, scales.typical_field
        field = (0.5 if warm else 1.5) * typical if self.field is None else self.field
        energy_scale = xp.where(scales.mixed_signs, typical, xp.minimum(typical, 12 * scales.small_coupling))
        return {
            "replicas": replicas_for_tiny(scales.n) if scales.dense else max(1, 64 // self.slices),
            "temperature": energy_scale / self.slices,
            "field": field,
            "final_field": 1e-3 * field,
        }

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        half = couplings.chains(jnp.tile(start, (1, self.slices // 2)))
        return State(half, half, jnp.int32(0))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        field = self.field * (1 - progress) + self.final_field * progress
        temperature = jnp.asarray(self.slices * self.temperature)  # Each slice sees P·H at temperature P·T.
        pull = temperature / 4 * jnp.log(jnp.tanh(jnp.maximum(field / temperature, 1e-30)))  # -P·J / 2

        def sweep(half: Chains, other_half: Chains, shift: int) -> Chains:
            others = couplings.spins(other_half)
            replicas = others.shape[1] // (self.slices // 2)
            bias = pull * (others + jnp.roll(others, shift * replicas, axis=1))
            return couplings.sweep(
                couplings.refreshed(half, state.steps), temperature, noise.fold(key, shift + 1), bias
            )

        even = sweep(state.even, state.odd, 1)
        return State(even, sweep(state.odd, even, -1), state.steps + 1)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return jnp.hstack([couplings.spins(state.even), couplings.spins(state.odd)])
