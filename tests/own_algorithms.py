"""Algorithms as a user would write them, from public names only."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dem_jax import algorithms, maths


class Kicks(NamedTuple):
    spins: jax.Array
    steps: jax.Array


def _kick_and_descend(key, Q, state, progress):
    kicked = jnp.where(jax.random.bernoulli(key, 0.3, state.spins.shape), -state.spins, state.spins)
    lower = maths.descend(Q, kicked)
    better = maths.energy(Q, lower) <= maths.energy(Q, state.spins)
    return Kicks(jnp.where(better, lower, state.spins), state.steps + 1.0)


iterated_descent = algorithms.Algorithm(
    lambda key, Q: Kicks(jax.random.rademacher(key, (Q.n, 4), Q.dtype), 0),
    _kick_and_descend,
    lambda key, Q, state: state.spins,
    name="iterated_descent",
)


def _first_factor(key, Q, start=None):
    return maths.random_factor(key, Q.n, 3, Q.dtype) if start is None else start


def _gradient_step(key, Q, factor, progress):
    slope = maths.project(factor, maths.gradient(Q, factor, smoothing=1.01 - progress))
    return maths.retract(factor, -0.2 * slope / Q.scale)


plain_dem = algorithms.Algorithm(
    _first_factor,
    _gradient_step,
    lambda key, Q, factor: maths.round_factor(key, factor, 32),
    factor=lambda factor: factor,
    name="plain_dem",
)
