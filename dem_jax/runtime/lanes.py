"""Many factors in one state, since a single one would leave an accelerator idle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dem_jax.algorithms import Algorithm
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings


class Lanes(NamedTuple):
    """An algorithm under `vmap`. Starts, states and factors have the lanes on their first axis."""

    method: Algorithm[Any]

    @property
    def has_factor(self) -> bool:
        return True

    @property
    def can_converge(self) -> bool:
        return self.method.can_converge

    def init(self, key: Array, couplings: Couplings, starts: Array) -> object:
        return jax.vmap(self.method.init, (0, None, 0))(_keys(key, starts), couplings, starts)

    def step(self, key: Array, couplings: Couplings, states: object, progress: Array) -> object:
        step_each = jax.vmap(self.method.step, (0, None, 0, None))
        return step_each(_keys(key, states), couplings, states, progress)

    def sample(self, key: Array, couplings: Couplings, states: object) -> Array:
        """The samples of one lane after another, as columns."""
        sample_each = jax.vmap(self.method.sample, (0, None, 0), out_axes=1)
        return sample_each(_keys(key, states), couplings, states).reshape(couplings.n, -1)

    def factor(self, states: object) -> Array:
        return jax.vmap(self.method.factor)(states)

    def converged(self, states: object) -> Array:
        return jnp.all(jax.vmap(self.method.converged)(states))


def _keys(key: Array, lanes: object) -> Array:
    count = len(jax.tree.leaves(lanes)[0])
    return jax.vmap(noise.fold, (None, 0))(key, jnp.arange(count))
