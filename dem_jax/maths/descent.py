"""Batched one-flip descent."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.maths.base import Chains
from dem_jax.maths.couplings import coerce

LEVEL_SWEEPS = 6
MAX_SWEEPS = 1000
"""Rounding error can make a level flip look like a gain in both directions, so the descent needs a cap."""


def descend(Q: Any, spins: Array) -> Array:
    """Flip single spins in each column of `spins` until no flip lowers s'Qs.

    The first few sweeps also take level flips. With integer weights those are common, and open further descent.
    """
    couplings = coerce(Q)
    block = jnp.asarray(spins, couplings.weights.dtype).reshape(couplings.n, -1)
    key = jnp.zeros(2, jnp.uint32)

    def sweep(carry: tuple[Array, Array, Chains]) -> tuple[Array, Array, Chains]:
        count, _, chains = carry
        after = couplings.sweep(chains, jnp.where(count < LEVEL_SWEEPS, 1e-20, 0.0), key)
        return count + 1, jnp.any(after.spins != chains.spins) & (count < MAX_SWEEPS), after

    start = (jnp.int32(0), jnp.bool_(True), couplings.chains(block))
    return lax.while_loop(lambda carry: carry[1], sweep, start)[2].spins.reshape(jnp.shape(spins))
