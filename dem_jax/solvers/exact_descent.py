"""The step that `dem_exact` and `dem_angle` share: a direction from the DC iteration, then a line search on Φ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.maths.base import Couplings
from dem_jax.maths.derivative import concave_gradient, dc_minimize, local_model, model_derivative
from dem_jax.maths.geometry import project, random_tangent
from dem_jax.solvers.base import Tick
from dem_jax.solvers.cone_program import FAILED, SOLVED, Tally, best_direction
from dem_jax.solvers.options import FactorOptions, option

STEPS = 100
"""Later steps gain little and cost the most: m rows that have merged bring up to m²/2 cones."""
PATIENCE = 3
"""Steps in a row without progress before a run has converged. Each tries another supergradient at the concave kinks."""
HALVINGS = 16


@dataclass(frozen=True, eq=False)
class ExactOptions(FactorOptions):
    step_size: float = option(
        None, "η: the length of a fixed step, or the longest that the search tries", "traced", above=0
    )
    line_search: bool = option(True, "backtrack until Φ falls; if false, take the paper's fixed step", "static")
    dc_iterations: int = option(1, "difference-of-convex iterations for each direction", "traced", least=1)
    boundary: float = option(
        1e-4, "ε: rows with |X_ij| ≥ 1 - ε count as equal or opposite", "traced", least=1e-10, below=1
    )
    tolerance: float = option(1e-4, "stop when the slope along the direction is flatter than this", "traced", least=0)


class State(NamedTuple):
    point: Array  # a factor, or angles
    value: Array  # Φ there
    direction: Array  # the last one, as a tangent of the factor
    length: Array  # of the last step
    stalls: Array
    tally: Array


def start_state(options: ExactOptions, key: Array, point: Array, factor: Array, value: Array) -> State:
    length = jnp.asarray(options.step_size, factor.dtype)
    return State(point, value, random_tangent(key, factor), length, jnp.int32(0), jnp.zeros(5, np.float32))


def descent_direction(
    couplings: Couplings,
    options: ExactOptions,
    factor: Array,
    previous: Array,
    tick: Tick,
    normals: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Return (tangent direction, derivative of Φ along it, Clarabel's status, tally).

    With `normals`, the one unit tangent of each row at rank 2, the direction is bounded by a box and not a ball.
    """
    model = local_model(couplings, factor, options.boundary)
    tie_break = random_tangent(tick.key, factor)

    def linearise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return project(factor, model.gradient + concave_gradient(couplings, model, carry[0], tie_break)), *carry[1:]

    def minimise(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        linear, status, tally = carry
        if normals is not None:
            linear = jnp.sum(linear * normals, axis=1, keepdims=True)
        seconds = tick.seconds - Tally(*tally).clarabel_seconds
        direction, outcome, cost = best_direction(couplings, model, factor, linear, seconds, box=normals is not None)
        return direction if normals is None else direction * normals, jnp.maximum(status, outcome), tally + cost

    start = (project(factor, previous), jnp.int32(SOLVED), jnp.zeros(5, np.float32))
    direction, status, tally = dc_minimize(linearise, minimise, start, options.dc_iterations)
    return direction, model_derivative(couplings, model, direction).total, status, tally


def advance(
    couplings: Couplings,
    options: ExactOptions,
    state: State,
    found: tuple[Array, Array, Array, Array],
    moved: Callable[[Array], Array],
    value_at: Callable[[Array], Array],
) -> State:
    """Step to `moved(length)` along what `descent_direction` found. A failed solve or search keeps the old point."""
    direction, slope, status, tally = found
    flat = options.tolerance * jnp.sqrt(jnp.sum(couplings.row_norms**2)) * jnp.linalg.norm(direction)
    descends = (status == SOLVED) & (slope < -flat)

    def trial(length: Array) -> tuple[Array, Array]:
        return length, value_at(moved(length))

    def enough(length: Array, value: Array) -> Array:
        return value < state.value + 0.2 * length * slope

    if options.line_search:
        first = jnp.minimum(2 * state.length, options.step_size)
        length, value = lax.while_loop(
            lambda pair: descends & ~enough(*pair) & (pair[0] > first * 0.5**HALVINGS),
            lambda pair: trial(pair[0] / 2),
            trial(first),
        )
        taken = descends & (value < state.value)
    else:
        length, value = trial(state.length)
        taken = descends
    return State(
        jnp.where(taken, moved(length), state.point),
        jnp.where(taken, value, state.value),
        jnp.where(taken, direction, 0),
        jnp.where(taken, length, state.length),
        jnp.where(taken, 0, state.stalls + ((status == SOLVED) | (status == FAILED))),
        state.tally + tally,
    )


def converged(state: State) -> Array:
    return state.stalls >= PATIENCE


def report(state: State) -> dict[str, Any]:
    tally = Tally(*np.asarray(state.tally).tolist())
    counts = {"clarabel_calls": tally.calls, "clarabel_failures": tally.failures, "cones": tally.cones}
    seconds = {"assembly_seconds": tally.assembly_seconds, "clarabel_seconds": tally.clarabel_seconds}
    return {name: round(count) for name, count in counts.items()} | seconds
