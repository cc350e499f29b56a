"""The SDP with triangle inequalities on a low-rank factor, as pure functions.

For any three spins and signs a, b and c, (a s_i + b s_j + c s_k)² ≥ 1. With X = FF' in place of ss', that reads

    excess = -1 - (ab X_ij + ac X_ik + bc X_jk) ≤ 0.

The factor descends the augmented Lagrangian while the prices γ ≥ 0 of the excesses rise. It all runs in float32, and
only suggests prices and a factor. The proof is made from them on the host.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.kernels.precision import product
from dem_jax.maths.geometry import project, retract

MOST_SPINS = 2048
STEPS = 50
"""In one call, and as many again at fixed prices."""
MOMENTUM = 0.9
STIFFNESS, PRICE_RATE = 1.5, 0.08
"""The weight of the squared excesses and the step of the prices, in typical couplings."""
BLOCK = 16
"""Third spins that are tried at once. The padded size must be a multiple of it."""
LEVELS = 2**16

Values: TypeAlias = Any
"""JAX arrays within `improve`, and NumPy arrays on the host."""


class Relaxation(NamedTuple):
    """One case, padded. Padding has no couplings, and its triangles have the signs 0.

    Attributes:
        live: the number of spins without the padding. At 0, nothing is done.
        couplings: symmetric, (n, n), with rows of about unit norm. The objective is half the sum of `couplings * X`.
        preconditioner: (n, n), about the inverse of the objective's curvature.
        factor: (n, rank).
        sides: (3, triangles): for each side of each triangle, its place in X as a flat array.
        signs: (3, triangles): ab, ac and bc.
        prices: (triangles,).
    """

    live: Values
    couplings: Values
    preconditioner: Values
    factor: Values
    sides: Values
    signs: Values
    prices: Values


class Improved(NamedTuple):
    """What `improve` gives for each case.

    Attributes:
        factor: to go on from.
        prices: to go on from.
        mean_prices: steadier ones, for a proof.
        witness: a factor that about minimises the Lagrangian at `mean_prices`.
        value: the Lagrangian there, which a proof can come near but not pass.
        excess: (n, n): for each i < j, the largest excess of a triangle with a third spin above j.
        third: (n, n): that spin.
    """

    factor: Values
    prices: Values
    mean_prices: Values
    witness: Values
    value: Values
    excess: Values
    third: Values


def improve(cases: Relaxation) -> Improved:
    """A set amount of work on each of a batch of cases. On a CPU, one case at a time stays in the cache."""
    return lax.map(_improve, cases)


def _improve(case: Relaxation) -> Improved:
    typical_coupling = lax.rsqrt(jnp.maximum(case.live, 1).astype(jnp.float32))

    def excesses(factor: Array) -> Array:
        products = product(factor, factor.T).ravel().at[case.sides].get(mode="promise_in_bounds")
        return -1 - jnp.sum(case.signs * products, axis=0)

    def priced(prices: Array) -> Array:
        added = jnp.zeros(case.couplings.size, prices.dtype).at[case.sides.ravel()]
        upper = added.add((case.signs * prices).ravel(), mode="promise_in_bounds").reshape(case.couplings.shape)
        return case.couplings - upper - upper.T

    def moved(matrix: Array, factor: Array, velocity: Array) -> tuple[Array, Array]:
        slope = project(factor, product(matrix, factor))
        velocity = project(factor, MOMENTUM * velocity - product(case.preconditioner, slope))
        return retract(factor, velocity), velocity

    def step(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, velocity, prices, mean = carry
        excess = typical_coupling * excesses(factor)
        prices = jnp.maximum(prices + PRICE_RATE * excess, 0)
        factor, velocity = moved(priced(jnp.maximum(prices + STIFFNESS * excess, 0)), factor, velocity)
        return factor, velocity, prices, mean + (prices - mean) * 2 / (number + 2)

    steps, at_rest = jnp.where(case.live > 0, STEPS, 0), jnp.zeros_like(case.factor)
    factor, _, prices, mean = lax.fori_loop(0, steps, step, (case.factor, at_rest, case.prices, case.prices))
    matrix = priced(mean)
    witness, _ = lax.fori_loop(0, steps, lambda _, pair: moved(matrix, *pair), (factor, at_rest))
    value = jnp.sum(witness * product(matrix, witness)) / 2 - jnp.sum(mean)
    return Improved(factor, prices, mean, witness, value, *_worst_triangles(product(factor, factor.T), case.live))


def _worst_triangles(products: Array, live: Array) -> tuple[Array, Array]:
    """XLA's argmax is slow, so the third spin's number rides in the low bits of a whole number."""
    spins = jnp.arange(len(products))

    def with_block(block: Array, worst: Array) -> Array:
        thirds = (BLOCK * block + jnp.arange(BLOCK))[:, None, None]
        rows = lax.dynamic_slice_in_dim(products, BLOCK * block, BLOCK)
        to_i, to_j = rows[:, :, None], rows[:, None, :]
        excess = jnp.maximum(jnp.abs(to_i + to_j) - products, jnp.abs(to_i - to_j) + products) - 1
        packed = (excess * LEVELS).astype(jnp.int32) * MOST_SPINS + thirds
        return jnp.maximum(worst, jnp.where((spins < thirds) & (thirds < live), packed, 0).max(axis=0))

    worst = lax.fori_loop(0, -(-live // BLOCK), with_block, jnp.zeros(products.shape, jnp.int32))
    return jnp.triu(worst // MOST_SPINS / LEVELS, 1), worst % MOST_SPINS
