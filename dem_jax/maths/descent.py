"""Batched one-flip descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dem_jax.kernels import control
from dem_jax.kernels.base import Chains
from dem_jax.kernels.convert import Matrix, check_rows, coerce
from dem_jax.kernels.sharding import any_sharding

LEVEL_SWEEPS = 6
MAX_SWEEPS = 1000
"""Rounding error can make a level flip look like a gain in both directions, so the descent needs a cap."""


class _Descent(NamedTuple):
    chains: Chains
    sweeps: Array
    moving: Array


@any_sharding
def descend(Q: Matrix, spins: ArrayLike) -> Array:
    """Flip single spins until no flip lowers s'Qs.

        s_i ← -s_i  while  s_i Σ_(j≠i) Q_ij s_j > 0

    The first few sweeps also take level flips. With integer weights those are common, and open further descent.

    It is not in the paper.

    Args:
        Q: the matrix, (n, n).
        spins: one start, (n,), or several as columns, (n, count).

    Returns:
        Local minima, in the shape of `spins`.

    Example:
        >>> import jax.numpy as jnp
        >>> from dem_jax import maths
        >>> maths.descend(1 - jnp.eye(2), jnp.array([1, 1])).tolist()
        [-1.0, 1.0]
    """
    couplings, start = lax.stop_gradient((coerce(Q), jnp.asarray(spins)))
    check_rows(couplings, start.shape, "spins")
    key = jnp.zeros(2, jnp.uint32)
    barely_warm = jnp.maximum(1e-20 * couplings.largest, 1000 * jnp.finfo(couplings.dtype).tiny)

    def sweep(descent: _Descent) -> _Descent:
        chains = couplings.sweep(descent.chains, jnp.where(descent.sweeps < LEVEL_SWEEPS, barely_warm, 0.0), key)
        moving = jnp.any(chains.spins != descent.chains.spins) & (descent.sweeps < MAX_SWEEPS)
        return _Descent(chains, descent.sweeps + 1, moving)

    chains = couplings.narrow_chains(start.astype(couplings.dtype).reshape(couplings.n, -1))
    end = control.while_loop(lambda descent: descent.moving, sweep, _Descent(chains, jnp.int32(0), jnp.bool_(True)))
    return couplings.spins(end.chains).reshape(start.shape)
