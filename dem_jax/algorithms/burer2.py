"""The rank-2 heuristic of Burer, Monteiro and Zhang."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dem_jax.algorithms.builtin import Builtin, Defaults, Real, Whole, algorithm
from dem_jax.kernels import control, noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.forms import by_form
from dem_jax.maths.angles import best_circle_cut
from dem_jax.maths.objective import energy
from dem_jax.model.options import option
from dem_jax.model.scales import Scales

TERMS_AT_ONCE = 2**24
"""A cut has a term for each entry of Q. The array form cuts as many replicas together as have this many in all."""


class Cuts(NamedTuple):
    spins: Array
    energy: Array

    def or_lower(self, other: "Cuts") -> "Cuts":
        lower = other.energy < self.energy
        return Cuts(jnp.where(lower, other.spins, self.spins), jnp.where(lower, other.energy, self.energy))


class Angles(NamedTuple):
    """Held as cosines and sines, so that one product serves all replicas."""

    cosines: Array
    sines: Array
    velocity: Array


class State(NamedTuple):
    angles: Angles
    recent: Cuts  # the best since the last fresh start
    best: Cuts
    failures: Array
    steps: Array
    options: "burer2 | None" = None


@algorithm
class burer2(Builtin[State]):
    """Burer's rank-2 relaxation, with exact rounding and perturbed restarts. A baseline.

        minimise Σ Q_ij cos(φ_i - φ_j) over the angles φ

    After each `period` of descent it takes the best cut of the circle, and perturbs the replica's best cut into new
    angles. Options left at None follow from Q.

    In the paper, this is Equation 7.

    Args:
        replicas: independent searches.
        step_size: the step in angle, in units of one over the row's norm.
        momentum: the share of the velocity that a step keeps.
        period: steps between cuts.
        perturbation: how far the angles of a cut are shaken, as a share of π.
        patience: cuts without a gain before a fresh start.

    Returns:
        An algorithm whose samples are the best cut of each replica, (n, replicas).

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> method = algorithms.burer2(period=20)
        >>> float(algorithms.run(method, jax.random.key(0), 1 - jnp.eye(6), steps=100).energy)
        -6.0
    """

    replicas: int = option(int, static=True, least=1)
    step_size: Real = option(float, above=0)
    momentum: Real = option(float, 0.8, least=0, below=1)
    period: Whole = option(int, 60, least=1)
    perturbation: Real = option(float, 0.2, least=0)
    patience: Whole = option(int, 10, least=1)

    visits_every_entry = True

    def default_steps(self, n: int) -> int:
        return 1200

    def numbers_held(self, n: int, entries: int) -> int:
        return 16 * n * self.replicas + 4 * entries

    def _defaults(self, scales: Scales, warm: bool) -> Defaults:
        return {
            "replicas": 4 if scales.dense else 16,
            "step_size": scales.xp.minimum(0.5, 2.4 / (3 + scales.stiffness)),
        }

    def _init(self, key: Array, couplings: Couplings, start: Array) -> State:
        best, failures = Cuts(start, energy(couplings, start)), jnp.zeros(start.shape[1], jnp.int32)
        return State(_shaken(key, start, self.perturbation), best, best, failures, jnp.int32(0))

    def _step(self, key: Array, couplings: Couplings, state: State, progress: Array) -> State:
        cosines, sines, velocity = state.angles
        pull_x, pull_y = jnp.split(couplings.matmul(jnp.hstack([cosines, sines])), 2, axis=1)
        slope = (cosines * pull_y - sines * pull_x) * couplings.row_steps
        velocity = self.momentum * velocity - self.step_size * slope
        shrink = lax.rsqrt((cosines**2 + sines**2) * (1 + velocity**2))
        turned = Angles((cosines - velocity * sines) * shrink, (sines + velocity * cosines) * shrink, velocity)
        state = state._replace(angles=turned, steps=state.steps + 1)

        def cut_and_perturb(state: State) -> State:
            cuts = _best_cuts(couplings, state.angles)
            failures = jnp.where(cuts.energy < state.recent.energy, 0, state.failures + 1)
            recent, fresh = state.recent.or_lower(cuts), failures >= self.patience
            return state._replace(
                angles=_shaken(key, recent.spins, jnp.where(fresh, 1.0, self.perturbation)),
                recent=Cuts(recent.spins, jnp.where(fresh, jnp.inf, recent.energy)),
                best=state.best.or_lower(cuts),
                failures=jnp.where(fresh, 0, failures),
            )

        return control.cond(state.steps % self.period == 0, cut_and_perturb, lambda state: state, state)

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return state.best.or_lower(_best_cuts(couplings, state.angles)).spins


def _shaken(key: Array, spins: Array, amount: Real) -> Angles:
    angles = jnp.pi * ((1 - spins) / 2 + amount * (2 * noise.uniform(key, spins.shape) - 1))
    return Angles(jnp.cos(angles), jnp.sin(angles), jnp.zeros_like(angles))


def _best_cuts(couplings: Couplings, angles: Angles) -> Cuts:
    spins = _circle_cuts(couplings, jnp.arctan2(angles.sines, angles.cosines).T).T
    return Cuts(spins, energy(couplings, spins))


def _cut_in_turn(couplings: Couplings, angles: Array) -> Array:
    return lax.map(partial(best_circle_cut, couplings), angles)


def _cut_together(couplings: Couplings, angles: Array) -> Array:
    cut, at_once = partial(best_circle_cut, couplings), max(TERMS_AT_ONCE // couplings.weights.size, 1)
    return jax.vmap(cut)(angles) if at_once >= len(angles) else lax.map(cut, angles, batch_size=at_once)


_circle_cuts = by_form(_cut_in_turn, _cut_together)
