"""What `dem_exact` and `dem_angle` share: their options, and the line search along a direction."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.algorithms.builtin import Real, RoundsAFactor, Whole, algorithm
from dem_jax.core.options import option
from dem_jax.kernels.base import Couplings
from dem_jax.maths.cone_program import FAILED, SOLVED, Cost
from dem_jax.maths.direction import Direction

PATIENCE = 3
"""Steps in a row without progress before a run has converged. Each tries another supergradient at the concave kinks."""
HALVINGS = 16


class State(NamedTuple):
    factor: Array
    point: Array  # what the descent moves: the factor itself, or its angles
    value: Array  # Φ there
    direction: Array  # of the last step, in the shape of `point`
    length: Array  # of the last step
    stalls: Array
    cost: Cost
    options: "ExactDescent | None" = None


class Trial(NamedTuple):
    length: Array
    value: Array


@algorithm
class ExactDescent(RoundsAFactor[State]):
    """Steepest descent on Φ itself. A subclass says what a point is, and how to find a direction from it."""

    rank: int = option(int, static=True, least=1)
    rounds: int = option(int, static=True, least=1)
    step_size: Real = option(float, above=0)
    line_search: bool = option(bool, True, static=True)
    dc_iterations: Whole = option(int, 1, least=1)
    boundary: Real = option(float, 1e-4, least=1e-10, below=1)
    tolerance: Real = option(float, 1e-4, least=0)
    seconds: Real | None = option(float, least=0)

    find_direction: ClassVar[Callable[..., Direction]]
    optional = ("seconds",)
    calls_host = True
    visits_every_entry = True
    gains_from_length = False

    @abstractmethod
    def _moved(self, point: Array, change: Array) -> Array: ...

    @abstractmethod
    def _value(self, couplings: Couplings, point: Array) -> Array: ...

    @abstractmethod
    def _factor_at(self, point: Array) -> Array: ...

    def default_steps(self, n: int) -> int:
        """Later steps gain little and cost the most: m rows that have merged bring up to m²/2 cones."""
        return 100

    def numbers_held(self, n: int, entries: int) -> int:
        return super().numbers_held(n, entries) + 8 * entries

    def converged(self, state: State) -> Array:
        return state.stalls >= PATIENCE

    def report(self, state: State) -> dict[str, float]:
        cost = Cost(*map(float, state.cost))
        counts = {"clarabel_calls": cost.calls, "clarabel_failures": cost.failures, "cones": cost.cones}
        seconds = {"assembly_seconds": float(cost.assembly_seconds), "clarabel_seconds": float(cost.clarabel_seconds)}
        return {name: round(float(count)) for name, count in counts.items()} | seconds

    def _start_at(self, couplings: Couplings, point: Array, direction: Array) -> State:
        value, length = self._value(couplings, point), jnp.asarray(self.step_size)
        return State(self._factor_at(point), point, value, direction, length, jnp.int32(0), Cost.nothing())

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        """A failed program or line search keeps the old point."""
        limits = {"boundary": self.boundary, "dc_iterations": self.dc_iterations, "seconds": self.seconds}
        found = type(self).find_direction(couplings, state.point, state.direction, key=key, **limits)
        flat = self.tolerance * jnp.linalg.norm(couplings.row_norms) * jnp.linalg.norm(found.direction)
        descends = (found.status == SOLVED) & (found.slope < -flat)

        def tried(length: Array) -> Trial:
            return Trial(length, self._value(couplings, self._moved(state.point, length * found.direction)))

        if self.line_search:
            longest = jnp.minimum(2 * state.length, self.step_size)

            def too_long(trial: Trial) -> Array:
                falls_enough = trial.value < state.value + 0.2 * trial.length * found.slope
                return descends & ~falls_enough & (trial.length > longest * 0.5**HALVINGS)

            trial = lax.while_loop(too_long, lambda trial: tried(trial.length / 2), tried(longest))
            taken = descends & (trial.value < state.value)
        else:
            trial, taken = tried(jnp.asarray(self.step_size)), descends
        point = jnp.where(taken, self._moved(state.point, trial.length * found.direction), state.point)
        return State(
            factor=self._factor_at(point),
            point=point,
            value=jnp.where(taken, trial.value, state.value),
            direction=jnp.where(taken, found.direction, 0),
            length=jnp.where(taken, trial.length, state.length),
            stalls=jnp.where(taken, 0, state.stalls + ((found.status == SOLVED) | (found.status == FAILED))),
            cost=state.cost.plus(found.cost),
        )
