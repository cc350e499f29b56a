"""The Goemans-Williamson relaxation min ⟨Q, FF'⟩ on a low-rank factor (Burer and Monteiro), then rounding.

Above rank √(2n) the local minima are, for almost every Q, global. The descent is Riemannian, scaled by row, with
Barzilai-Borwein steps; a step that would end above the recent values is refused and shortened.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.maths.base import Couplings
from dem_jax.maths.geometry import project, retract
from dem_jax.solvers.base import Kernels, Solver, Tick, affordable_rounds, factor_floats, round_state
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import FactorOptions, option


@dataclass(frozen=True, eq=False)
class Options(FactorOptions):
    step_size: float = option(0.3, "the first step, in units of one over the row's norm", "traced", above=0)
    tolerance: float = option(1e-4, "stop at this gradient norm, relative to the row norms", "traced", least=0)


class State(NamedTuple):
    factor: Array
    slope: Array
    value: Array
    ceiling: Array  # a running mean of the values, which a step must stay below
    length: Array
    done: Array


def resolve(model: Model, options: Options) -> Options:
    rank = math.isqrt(2 * model.n) + 2
    if not model.dense:  # Sparse products are fastest at 32 columns, and sparse optima have low rank.
        rank = 32 if model.n <= 200_000 else 8
    return options.filled(
        rank=options.start_rank or rank, steps=2000, replicas=1, rounds=affordable_rounds(model, 1000)
    )


def _slope_and_value(couplings: Couplings, factor: Array) -> tuple[Array, Array]:
    fields = couplings.matmul(factor)
    return project(factor, fields), jnp.sum(fields * factor)


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    slope, value = _slope_and_value(couplings, start)
    return State(start, slope, value, value, jnp.asarray(options.step_size), jnp.bool_(False))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    scaling = couplings.row_steps
    factor = retract(state.factor, -state.length * scaling * state.slope)
    slope, value = _slope_and_value(couplings, factor)
    moved, turned = factor - state.factor, slope - state.slope
    curvature = jnp.abs(jnp.sum(moved * turned)) + 1e-30
    long, short = jnp.sum(moved**2 / scaling) / curvature, curvature / (jnp.sum(turned**2 * scaling) + 1e-30)
    length = jnp.clip(jnp.where(tick.number % 2 == 0, long, short), 1e-4, 1e3)
    done = jnp.sum(slope**2 * scaling) <= options.tolerance**2 * jnp.sum(couplings.row_norms)
    taken = State(factor, slope, value, 0.9 * state.ceiling + 0.1 * value, length, done)
    refused = state._replace(length=state.length / 4)
    accept = value <= state.ceiling + 1e-6 * jnp.abs(state.ceiling)  # The slack is float32's error in the sum.
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), taken, refused)


SOLVER = Solver(
    "gw_sdp",
    "The Goemans-Williamson relaxation and rounding. A baseline, and the source of the bound.",
    Options,
    resolve,
    Kernels(init, step, round_state, lambda state: state.factor, lambda state: state.done),
    factor_floats,
    stretches=False,
)
