"""Annealed DEM: descend the smoothed expectation Φ_e while e falls from the SDP's side towards Φ. Not in the paper.

    V ← project(momentum · V - step_size · √e · (Q / √(1 - X² + e)) F / ‖Q_i‖ + noise)
    F ← normalise(F + V)

The curvature of Φ_e grows as 1/√e, hence the √e. The noise fades out over the run. Roundings of one factor differ by
clusters, so by default they are polished and fused. Under a time limit, runs from a fresh factor alternate with runs
from the best answer, re-embedded.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.maths import noise
from dem_jax.maths.base import Couplings
from dem_jax.maths.geometry import project, retract, used_columns
from dem_jax.maths.objective import gradient
from dem_jax.solvers.base import Kernels, Plan, Solver, Stage, Tick, affordable_rounds, factor_floats, round_state
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import FactorOptions, option


@dataclass(frozen=True, eq=False)
class Options(FactorOptions):
    polish: bool = option(True, "finish every sample by one-flip descent")
    fuse: bool = option(True, "fold the samples into the best by cluster fusion")
    smoothing: float = option(0.6, "e at the start", "traced", least=1e-7)
    final_smoothing: float = option(0.002, "e at the end; it falls geometrically", "traced", least=1e-7)
    step_size: float = option(None, "the step, in units of √e over the row's norm", "traced", above=0)
    momentum: float = option(0.98, "the share of the velocity that a step keeps", "traced", least=0, below=1)
    noise: float = option(0.02, "the deviation of the random kick at the start", "traced", least=0)


class State(NamedTuple):
    factor: Array
    velocity: Array


def resolve(model: Model, options: Options) -> Options:
    return options.filled(
        rank=options.start_rank or 4,
        steps=1000,
        replicas=options.workers,
        rounds=affordable_rounds(model, 32),
        step_size=min(0.4, 2.4 / (3 + model.stiffness)),
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    return State(start, jnp.zeros_like(start))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    factor = state.factor
    smoothing = options.smoothing * (options.final_smoothing / options.smoothing) ** tick.progress
    slope = gradient(couplings, factor, 0.0, smoothing) * (math.pi / 4) * couplings.row_steps
    kick = (noise.uniform(tick.key, factor.shape[::-1]).T - 0.5) * math.sqrt(12) * used_columns(factor)
    velocity = options.momentum * state.velocity - options.step_size * jnp.sqrt(smoothing) * slope
    velocity = project(factor, velocity + options.noise * (1 - tick.progress) * kick)
    return State(retract(factor, velocity), velocity)


def plan(model: Model, given: Options) -> Plan:
    options = resolve(model, given)
    middle = options.smoothing**0.75 * options.final_smoothing**0.25
    again = dataclasses.replace(options, smoothing=middle, steps=options.steps // 5)
    stages = (Stage(SOLVER, options, share=5), Stage(SOLVER, again, "best", spare=True))
    return Plan(stages if options.factor is None else stages[:1])


SOLVER = Solver(
    "dem_annealed",
    "DEM with annealed smoothing and cluster fusion. The strongest on lattices and very sparse graphs.",
    Options,
    resolve,
    Kernels(init, step, round_state, factor=lambda state: state.factor),
    factor_floats,
    plan,
)
