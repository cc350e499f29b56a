"""Exact DEM: steepest descent on Φ itself, kinks included, with each direction from a second-order cone program.

The paper stops when ‖D‖ is small, but ‖D‖ = 1 whenever any descent exists, so this stops on the derivative along D.
Its fixed step can raise Φ, so a line search is the default.
"""

import math

from jax import Array

from dem_jax.maths.base import Couplings
from dem_jax.maths.geometry import retract
from dem_jax.maths.objective import expectation
from dem_jax.maths.rounding import round_factor
from dem_jax.solvers import exact_descent
from dem_jax.solvers.base import Kernels, Solver, Tick, affordable_rounds, factor_floats, replicas_for_tiny
from dem_jax.solvers.exact_descent import ExactOptions as Options
from dem_jax.solvers.exact_descent import State
from dem_jax.solvers.model import Model


def resolve(model: Model, options: Options) -> Options:
    per_row = 1.0 if options.line_search else 0.02  # ‖D‖ = 1 is shared among n rows.
    # Exact descent gathers the rows so closely that more roundings find nothing new, but another factor does.
    replicas = max(replicas_for_tiny(model), 4 if 64 < model.n <= 300 and options.factor is None else 1)
    rank, rounds = options.start_rank or 10, affordable_rounds(model, 1000)
    return options.filled(
        rank=rank,
        steps=exact_descent.STEPS,
        replicas=replicas,
        rounds=rounds,
        step_size=per_row * math.sqrt(model.n),
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    return exact_descent.start_state(options, key, start, start, expectation(couplings, start))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    found = exact_descent.descent_direction(couplings, options, state.point, state.direction, tick)
    return exact_descent.advance(
        couplings,
        options,
        state,
        found,
        moved=lambda length: retract(state.point, length * found[0]),
        value_at=lambda factor: expectation(couplings, factor),
    )


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return round_factor(key, state.point, options.rounds)


SOLVER = Solver(
    "dem_exact",
    "The paper's exact DEM, with a cone program for each step. Slow; for studying the method.",
    Options,
    resolve,
    Kernels(
        init, step, sample, lambda state: state.point, exact_descent.converged, exact_descent.report, calls_host=True
    ),
    lambda model, options: factor_floats(model, options) + 8 * model.entries * options.replicas,
    stretches=False,
)
