"""Simulated quantum annealing by path-integral Monte Carlo. A step is one Metropolis sweep of every slice.

With P slices in a ring, temperature T and transverse field Γ, the chain samples exp(-H / T) for

    H = Σ_k E(s_k) / P - J Σ_k s_k·s_(k+1),    J = -(T/2) ln tanh(Γ / (PT)),

while Γ falls linearly. Even slices touch only odd ones, so each half moves as one block of columns.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.maths import noise
from dem_jax.maths.base import Chains, Couplings
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick, replicas_for_tiny
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    slices: int = option(8, "P, the number of Trotter slices; even", "static", least=2)
    temperature: float = option(None, "T, in the units of the objective", "energy", above=0)
    field: float = option(None, "Γ at the start, in the units of the objective", "energy", above=0)
    final_field: float = option(None, "Γ at the end", "energy", above=0)


class State(NamedTuple):
    """Column `k * replicas + r` of a half is slice 2k, or 2k + 1, of replica r."""

    even: Chains
    odd: Chains


def resolve(model: Model, options: Options) -> Options:
    if options.slices % 2:
        raise ValueError(f"slices must be even, not {options.slices}")
    typical = model.typical_field
    options = options.filled(field=(1.5 if options.initial is None else 0.5) * typical)
    return options.filled(
        steps=1000,
        replicas=options.workers * (replicas_for_tiny(model) if model.dense else max(1, 64 // options.slices)),
        temperature=(typical if model.mixed_signs else min(typical, 12 * model.small_coupling)) / options.slices,
        final_field=1e-3 * options.field,
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    half = couplings.chains(jnp.tile(start, (1, options.slices // 2)))
    return State(half, half)


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    field = options.field * (1 - tick.progress) + options.final_field * tick.progress
    temperature = jnp.asarray(options.slices * options.temperature)  # Each slice sees P·H at temperature P·T.
    pull = temperature / 4 * jnp.log(jnp.tanh(jnp.maximum(field / temperature, 1e-30)))  # -P·J / 2
    replicas = state.even.spins.shape[1] // (options.slices // 2)

    def sweep(half: Chains, other: Chains, shift: int) -> Chains:
        bias = pull * (other.spins + jnp.roll(other.spins, shift * replicas, axis=1))
        return couplings.sweep(
            couplings.refreshed(half, tick.number), temperature, noise.fold(tick.key, shift + 1), bias
        )

    even = sweep(state.even, state.odd, 1)
    return State(even, sweep(state.odd, even, -1))


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return jnp.hstack([state.even.spins, state.odd.spins])


SOLVER = Solver(
    "sqa",
    "Simulated quantum annealing with Trotter slices. A baseline.",
    Options,
    resolve,
    Kernels(init, step, sample),
    lambda model, options: 8 * model.n * options.replicas * options.slices,
)
