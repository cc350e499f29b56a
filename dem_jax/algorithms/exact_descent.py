"""What `dem_exact` and `dem_angle` share: their options, and the line search along a direction."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms.builtin import Real, Whole, algorithm
from dem_jax.algorithms.factors import RoundsAFactor
from dem_jax.kernels import control
from dem_jax.kernels.base import Couplings
from dem_jax.maths.cone_program import FAILED, SOLVED, Cost
from dem_jax.maths.direction import Direction
from dem_jax.maths.groups import Regrouping, gather
from dem_jax.model.options import option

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
    leaders: Array | None = None  # for each row, the first of the rows that it has merged with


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
    merge_rows: bool = option(bool, True, static=True)

    find_direction: ClassVar[Callable[..., Direction]]
    find_merged_direction: ClassVar[Callable[..., tuple[Direction, Regrouping]]]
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

    @abstractmethod
    def _point_at(self, factor: Array) -> Array: ...

    def default_steps(self, n: int) -> int:
        """A cap far above what convergence takes. A fixed step never converges."""
        return 10_000 + 100 * n if self.line_search else 100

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
        state = State(self._factor_at(point), point, value, direction, length, jnp.int32(0), Cost.nothing())
        return state._replace(leaders=jnp.arange(couplings.n, dtype=jnp.int32) if self.merge_rows else None)

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        limits = {"key": key, "boundary": self.boundary, "dc_iterations": self.dc_iterations, "seconds": self.seconds}
        if state.leaders is None:
            found = type(self).find_direction(couplings, state.point, state.direction, **limits)
            return self._along(couplings, state, found)
        found, groups = type(self).find_merged_direction(
            couplings, state.point, state.direction, state.leaders, **limits
        )
        return self._regrouped(couplings, self._along(couplings, state, found), groups)

    def _along(self, couplings: Couplings, state: State, found: Direction) -> State:
        """The state after a step in this direction. A failed program or line search keeps the old point."""
        size = couplings.scale * jnp.sqrt(couplings.live.astype(couplings.dtype))
        flat = self.tolerance * size * jnp.linalg.norm(found.direction)
        descends = (found.status == SOLVED) & (found.slope < -flat)

        def tried(length: Array) -> Trial:
            return Trial(length, self._value(couplings, self._moved(state.point, length * found.direction)))

        if self.line_search:
            # A search can fail because its steps are too short for the digits of Φ, so the next is a full one.
            longest = jnp.where(state.stalls > 0, self.step_size, jnp.minimum(2 * state.length, self.step_size))

            def too_long(trial: Trial) -> Array:
                falls_enough = trial.value < state.value + 0.2 * trial.length * found.slope
                return descends & ~falls_enough & (trial.length > longest * 0.5**HALVINGS)

            trial = control.while_loop(too_long, lambda trial: tried(trial.length / 2), tried(longest))
            taken = descends & (trial.value < state.value)
        else:
            trial, taken = tried(jnp.asarray(self.step_size)), descends
        point = jnp.where(taken, self._moved(state.point, trial.length * found.direction), state.point)
        return state._replace(
            factor=self._factor_at(point),
            point=point,
            value=jnp.where(taken, trial.value, state.value),
            direction=jnp.where(taken, found.direction, 0),
            length=jnp.where(taken, trial.length, state.length),
            stalls=jnp.where(taken, 0, state.stalls + ((found.status == SOLVED) | (found.status == FAILED))),
            cost=state.cost.plus(found.cost),
        )

    def _regrouped(self, couplings: Couplings, state: State, groups: Regrouping) -> State:
        """The state with each new group gathered at one point, unless that would raise Φ."""
        parted = state._replace(leaders=groups.parted)

        def gathered() -> State:
            point = self._point_at(gather(state.factor, groups.joined))
            value = self._value(couplings, point)
            joined = state._replace(factor=self._factor_at(point), point=point, value=value, leaders=groups.joined)
            joined = joined._replace(stalls=jnp.where(value < state.value, 0, state.stalls))
            return control.cond(value <= state.value, lambda: joined, lambda: parted)

        return control.cond(jnp.any(groups.joined != groups.parted), gathered, lambda: parted)
