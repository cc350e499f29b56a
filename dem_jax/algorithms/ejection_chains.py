"""Annealing on integers, which `auto` runs. Its inner loop is in `kernels/ejection.py`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, algorithm
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.ejection import Model, Pace, Walk, advance, start_walk
from dem_jax.model.options import option
from dem_jax.model.scales import Scales


class Schedule(NamedTuple):
    """How one anneal goes.

    Attributes:
        hot: the share of uphill moves that it accepts at first.
        cold: that share at last.
        heavier: the share by which a row's weight grows when mending it fails.
        lighter: the share by which one shrinks while all rows hold.
    """

    hot: Real
    cold: Real
    heavier: Real
    lighter: Real


SCHEDULES = (
    Schedule(0.1, 5e-4, 0.05, 0.02),  # It swings in and out of feasibility.
    Schedule(0.02, 1e-4, 0.01, 0.001),  # It is cool, and mostly stays feasible.
    Schedule(0.3, 0.01, 0.05, 0.02),  # It stays hot, for rough landscapes.
)
LOYALTY = 0.5
"""The share of anneals that are sure to take the schedule which last beat all earlier ones."""


class Champion(NamedTuple):
    """The best miss and energy of a walk and its forerunners, and the schedule that led there."""

    miss: Array
    energy: Array
    schedule: Array


class State(NamedTuple):
    walk: Walk
    champion: Champion
    is_loyal: Array  # to the champion's schedule
    drawn: Array  # the schedule that it takes otherwise
    heat: Array
    steps: Array
    options: "ejection_chains | None" = None


@algorithm
class ejection_chains(Builtin[State]):
    """Annealing on integers from 0, in which a move that breaks a row goes on to mend it.

        minimise x'Qx / 2 + Σ_j (linear_j + squares_j x_j) x_j + the prices of soft rows

    Its starts and samples are such integers. The temperature is steered so that a share of the
    uphill moves is accepted, and that share falls geometrically with the progress. Each run takes
    one of `SCHEDULES`. It inherits the weights of rows and the temperature from the run before,
    since a walk would stray far from a good start while it learnt them anew.

    Args:
        model: all but Q. The couplings must be listed, and in float64.
        replicas: a state holds one walk.
        heat: what the first acceptance is multiplied by, if it begins at the start that it is given.
        goes_on: whether it ignores that start if there was a run before, and begins where that ended.
        steps_to_cool: a shorter run could not undo its heat. So it accepts less, in proportion to
            the square of its length.
    """

    model: Model = option(tuple)
    replicas: int = option(int, 1, static=True, least=1, below=2)
    heat: Real = option(float, 1.0, above=0)
    goes_on: bool = option(bool, False)
    steps_to_cool: Real = option(float, 1.0, above=0)

    optional = ("model",)
    skips_padding = needs_a_cpu = over_integers = True

    def numbers_held(self, n: int, entries: int) -> int:
        return 24 * n

    def inheriting(self, state: State, earlier: State) -> State:
        before = earlier.walk
        state = state._replace(champion=earlier.champion)
        if not self.goes_on:
            walk = state.walk._replace(weights=before.weights, temperature=before.temperature)
            return state._replace(walk=walk)
        never = state.walk.best_miss
        walk = before._replace(best=before.x, best_miss=never, best_energy=never)
        return state._replace(walk=walk, heat=np.ones((), state.heat.dtype))  # type: ignore[arg-type]

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {}

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        walk = start_walk(couplings, self.model, start[:, 0])
        draws = noise.uniform(key, (2,))
        return State(
            walk=walk,
            champion=Champion(walk.best_miss, walk.best_energy, jnp.int32(0)),
            is_loyal=draws[0] < LOYALTY,
            drawn=(draws[1] * len(SCHEDULES)).astype(np.int32),
            heat=jnp.asarray(self.heat),
            steps=jnp.int32(0),
        )

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        number = jnp.where(state.is_loyal, state.champion.schedule, state.drawn)
        schedule = Schedule(*jnp.array(SCHEDULES, couplings.dtype)[number])
        steps = state.steps + 1
        length = steps / progress  # Of the whole run, as far as one can tell yet.
        hot = schedule.hot * state.heat * jnp.minimum(length / self.steps_to_cool, 1) ** 2
        acceptance = hot ** (1 - progress) * jnp.minimum(schedule.cold, hot) ** progress
        pace = Pace(*map(jnp.asarray, (acceptance, schedule.heavier, schedule.lighter)))
        walk = advance(couplings, self.model, state.walk, key, pace)
        return state._replace(walk=walk, champion=_champion(state, walk, number), steps=steps)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return state.walk.best[:, None]


def _champion(before: State, walk: Walk, schedule: Array) -> Champion:
    """A schedule gets no credit for the first step, whose best may be another search's start."""
    champion = before.champion
    has_gained = walk.is_better_than(champion.miss, champion.energy)
    return Champion(
        jnp.where(has_gained, walk.best_miss, champion.miss),
        jnp.where(has_gained, walk.best_energy, champion.energy),
        jnp.where(has_gained & (before.steps > 0), schedule, champion.schedule),
    )
