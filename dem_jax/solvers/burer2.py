"""The rank-2 heuristic of Burer, Monteiro and Zhang.

Minimise Σ Q_ij cos(φ_i - φ_j) for `period` steps, take the best cut of the circle, perturb the replica's best cut
into new angles, and repeat. After `patience` cuts without a gain the replica starts afresh. The angles are held as
cosines and sines side by side, so that one product serves all replicas.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dem_jax.maths import noise
from dem_jax.maths.angles import best_circle_cut
from dem_jax.maths.base import Couplings
from dem_jax.maths.objective import energy
from dem_jax.solvers import options as common
from dem_jax.solvers.base import Kernels, Solver, Tick
from dem_jax.solvers.model import Model
from dem_jax.solvers.options import option


@dataclass(frozen=True, eq=False)
class Options(common.Options):
    step_size: float = option(None, "the step in angle, in units of one over the row's norm", "traced", above=0)
    momentum: float = option(0.8, "the share of the velocity that a step keeps", "traced", least=0, below=1)
    period: int = option(60, "steps between cuts", "traced", least=1)
    perturbation: float = option(0.2, "how far the angles of a cut are shaken, as a share of π", "traced", least=0)
    patience: int = option(10, "cuts without a gain before a fresh start", "traced", least=1)


class Best(NamedTuple):
    spins: Array
    energy: Array

    def updated(self, other: "Best", where: Array) -> "Best":
        return Best(jnp.where(where, other.spins, self.spins), jnp.where(where, other.energy, self.energy))


class State(NamedTuple):
    cosines: Array
    sines: Array
    velocity: Array
    recent: Best  # since the last fresh start
    best: Best
    failures: Array


def resolve(model: Model, options: Options) -> Options:
    replicas = options.workers * (4 if model.dense else 16)
    return options.filled(steps=1200, replicas=replicas, step_size=min(0.5, 2.4 / (3 + model.stiffness)))


def _shaken(spins: Array, amount: Array | float, key: Array) -> tuple[Array, Array, Array]:
    angles = jnp.pi * ((1 - spins) / 2 + amount * (2 * noise.uniform(key, spins.shape) - 1))
    return jnp.cos(angles), jnp.sin(angles), jnp.zeros_like(angles)


def _cut(couplings: Couplings, state: State) -> Best:
    spins = lax.map(jax.tree_util.Partial(best_circle_cut, couplings), jnp.arctan2(state.sines, state.cosines).T).T
    return Best(spins, energy(couplings, spins))


def init(couplings: Couplings, options: Options, key: Array, start: Array) -> State:
    best = Best(start, energy(couplings, start))
    return State(*_shaken(start, options.perturbation, key), best, best, jnp.zeros(start.shape[1], jnp.int32))


def step(couplings: Couplings, options: Options, state: State, tick: Tick) -> State:
    cosines, sines = state.cosines, state.sines
    pull_x, pull_y = jnp.split(couplings.matmul(jnp.hstack([cosines, sines])), 2, axis=1)
    slope = (cosines * pull_y - sines * pull_x) * couplings.row_steps
    velocity = options.momentum * state.velocity - options.step_size * slope
    shrink = lax.rsqrt((cosines**2 + sines**2) * (1 + velocity**2))
    turned = (cosines - velocity * sines) * shrink, (sines + velocity * cosines) * shrink
    state = state._replace(cosines=turned[0], sines=turned[1], velocity=velocity)

    def perturb(state: State) -> State:
        cut = _cut(couplings, state)
        gained = cut.energy < state.recent.energy
        recent, failures = state.recent.updated(cut, gained), jnp.where(gained, 0, state.failures + 1)
        fresh = failures >= options.patience
        return State(
            *_shaken(recent.spins, jnp.where(fresh, 1.0, options.perturbation), tick.key),
            Best(recent.spins, jnp.where(fresh, jnp.inf, recent.energy)),
            state.best.updated(cut, cut.energy < state.best.energy),
            jnp.where(fresh, 0, failures),
        )

    return lax.cond((tick.number + 1) % options.period == 0, perturb, lambda state: state, state)


def sample(couplings: Couplings, options: Options, state: State, key: Array) -> Array:
    cut = _cut(couplings, state)
    return state.best.updated(cut, cut.energy < state.best.energy).spins


SOLVER = Solver(
    "burer2",
    "Burer's rank-2 relaxation, with exact rounding and perturbed restarts. A baseline.",
    Options,
    resolve,
    Kernels(init, step, sample),
    lambda model, options: 16 * model.n * options.replicas + 4 * model.entries,
)
