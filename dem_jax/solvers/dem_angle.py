"""Exact DEM at rank 2, in angles. Φ is piecewise affine there, and each direction comes from a linear program.

The paper leaves the direction unbounded; it is a linear program only under the box |δ_i| ≤ 1, which is used here.
The answer is the best cut of the circle, found by one sweep, so `rounds` plays no part.
"""

import jax.numpy as jnp
from jax import Array

from dem_jax.maths.angles import angle_expectation, best_circle_cut, to_angles, to_factor
from dem_jax.maths.base import Couplings
from dem_jax.solvers import exact_descent
from dem_jax.solvers.base import Kernels, Solver, Tick, factor_floats, replicas_for_tiny
from dem_jax.solvers.exact_descent import ExactOptions as Options
from dem_jax.solvers.exact_descent import State
from dem_jax.solvers.model import Model


def resolve(model: Model, options: Options) -> Options:
    if options.rank not in (None, 2):
        raise ValueError(f"dem_angle works at rank 2 only, not rank {options.rank}; dem_exact takes any rank")
    return options.filled(
        rank=2,
        steps=exact_descent.STEPS,
        replicas=replicas_for_tiny(model),
        rounds=1,
        step_size=1.0 if options.line_search else 0.02,
    )


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    angles = to_angles(start)
    return exact_descent.start_state(options, key, angles, start, angle_expectation(couplings, angles))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    factor = to_factor(state.point)
    normals = jnp.stack([-factor[:, 1], factor[:, 0]], axis=1)
    found = exact_descent.descent_direction(couplings, options, factor, state.direction, tick, normals)
    turn = jnp.sum(found[0] * normals, axis=1)
    return exact_descent.advance(
        couplings,
        options,
        state,
        found,
        moved=lambda length: (state.point + length * turn) % (2 * jnp.pi),
        value_at=lambda angles: angle_expectation(couplings, angles),
    )


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    return best_circle_cut(couplings, state.point)[:, None]


def factor_of(state: State) -> Array:
    return to_factor(state.point)


SOLVER = Solver(
    "dem_angle",
    "The paper's exact DEM at rank 2, by linear programs and exact rounding. For studying the method.",
    Options,
    resolve,
    Kernels(init, step, sample, factor_of, exact_descent.converged, exact_descent.report, calls_host=True),
    lambda model, options: factor_floats(model, options) + 8 * model.entries * options.replicas,
    stretches=False,
)
