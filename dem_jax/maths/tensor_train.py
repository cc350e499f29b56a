"""A distribution over bit strings in tensor-train form.

With cores G of shape (n, 2, rank, rank), p(x) is proportional to 1' |G[0, x_0]| |G[1, x_1]| ... |G[n-1, x_{n-1}]| 1.
Absolute values keep it non-negative under unconstrained gradient steps. Every partial product is rescaled as it is
formed, so long trains neither overflow nor underflow.
"""

import jax.numpy as jnp
from jax import Array

from dem_jax.kernels import control, noise


def _positive(cores: Array) -> Array:
    return jnp.abs(cores) + 1e-12


def _tails(cores: Array) -> tuple[Array, Array]:
    """For each core, the rescaled sum over all later bits; and the logarithm of the sum over all bits."""

    def absorb(tail: Array, core: Array) -> tuple[Array, tuple[Array, Array]]:
        longer = jnp.sum(core * tail, axis=(0, 2))
        return longer / longer.sum(), (tail, longer.sum())

    tails: Array
    sums: Array
    _, (tails, sums) = control.scan(absorb, jnp.ones(cores.shape[-1], cores.dtype), cores, reverse=True)
    return tails, jnp.log(sums).sum()


def _extend(heads: Array, core: Array) -> Array:
    """Each row of `heads` times both slices of the core: (2, count, rank)."""
    return jnp.sum(heads[None, :, :, None] * core[:, None], axis=2)


def log_likelihood(cores: Array, bits: Array) -> Array:
    """log p(x) for each column of the boolean n×count array `bits`."""
    cores = _positive(cores)

    def absorb(heads: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
        both = _extend(heads, site[0])
        longer = jnp.where(site[1][:, None], both[1], both[0])
        return longer / longer.sum(axis=1, keepdims=True), longer.sum(axis=1)

    _, sums = control.scan(absorb, jnp.ones((bits.shape[1], cores.shape[-1]), cores.dtype), (cores, bits))
    return jnp.log(sums).sum(axis=0) - _tails(cores)[1]


def sample(key: Array, cores: Array, count: int) -> Array:
    """`count` exact samples, as the columns of a boolean array: each bit is drawn given the bits before it."""
    cores = _positive(cores)

    def draw(heads: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        core, tail, uniform = site
        both = _extend(heads, core)
        odds = jnp.sum(both * tail, axis=2)
        bit = uniform * (odds[0] + odds[1]) < odds[1]
        longer = jnp.where(bit[:, None], both[1], both[0])
        return longer / longer.sum(axis=1, keepdims=True), bit

    sites = (cores, _tails(cores)[0], noise.uniform(key, (len(cores), count)))
    return control.scan(draw, jnp.ones((count, cores.shape[-1]), cores.dtype), sites)[1]
