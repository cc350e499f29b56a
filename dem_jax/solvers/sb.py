"""Simulated bifurcation, ballistic and discrete (Goto et al., 2021).

    y ← y - dt (p x + c Q f(x)),    x ← x + dt y,    with inelastic walls at ±1,

where f is the identity (ballistic) or the sign (discrete), c is `coupling` over the row's norm, dt is `step_size`,
and p falls from 1 to 0. The equation printed in the paper is linear and diverges, so it is not used.
With `control` A, each spin has its own p, which falls slower by the factor 1 - A x²: spins at a wall stay mobile.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.maths import noise
from dem_jax.maths.base import Chains, Couplings
from dem_jax.maths.rounding import signs
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick, replicas_for_tiny
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    mode: str = option("discrete", "f: the sign or the identity", "static", choices=("discrete", "ballistic"))
    step_size: float = option(None, "dt", "traced", above=0)
    coupling: float = option(None, "c, in units of one over the row's norm", "traced", above=0)
    control: float = option(None, "A; 0 gives every spin the same linear schedule", "traced", least=0, below=1)
    amplitude: float = option(None, "how far out x starts along the starting spins", "traced", least=0)


class State(NamedTuple):
    position: Array
    velocity: Array
    pressure: Array
    chains: Chains | None  # the signs of the position, in discrete mode


def resolve(model: Model, options: Options) -> Options:
    discrete = options.mode == "discrete"
    options = options.filled(coupling=0.5 if discrete else 0.55, control=0.0 if discrete else 0.25)
    limit = 1.35 if discrete else 1.66  # The scheme is stable while dt² (1 + c λ) < 4.
    per_worker = 32 if not model.dense else 2 if discrete else 8
    return options.filled(
        steps=2000,
        replicas=options.workers * per_worker * replicas_for_tiny(model),
        step_size=min(1.25, limit / math.sqrt(1 + options.coupling * model.stiffness)),
        amplitude=0.05 if options.initial is None else 1.0,
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    position = jnp.minimum(options.amplitude, 1) * start
    velocity = 0.2 * noise.uniform(key, start.shape) - 0.1
    # The further out the start, the later in the schedule it belongs.
    pressure = jnp.full_like(start, 1 - 0.5 * jnp.minimum(options.amplitude, 1) ** 2)
    return State(position, velocity, pressure, couplings.chains(start) if options.mode == "discrete" else None)


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    position, velocity, pressure, chains = state
    fall = tick.increment / (1 - tick.progress + tick.increment)
    pressure = pressure * (1 - fall * (1 - options.control * position**2))
    if chains is None:
        fields = couplings.coarse_matmul(position)
    else:
        chains = couplings.refreshed(couplings.move(chains, signs(position)), tick.number)
        fields = couplings.fields(chains)
    velocity = velocity - options.step_size * (pressure * position + options.coupling * couplings.row_steps * fields)
    position = position + options.step_size * velocity
    return State(jnp.clip(position, -1, 1), jnp.where(jnp.abs(position) > 1, 0, velocity), pressure, chains)


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return signs(state.position)


SOLVER = Solver(
    "sb",
    "Simulated bifurcation. The strongest on large dense problems.",
    Options,
    resolve,
    Kernels(init, step, sample),
)
