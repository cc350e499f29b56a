"""Four ways to train through a solver, on one task. Run nothing else meanwhile.

    python experiments/learning.py

A *teacher* is a hidden matrix of 32 spins. An example is a vector of fields, and the spins of least energy under the
teacher and those fields. A student matrix learns from such examples, and is judged by the share of spins that DEM gets
wrong with it on unseen ones. Each way's learning rate was chosen on the teachers 0 and 1.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from support import summaries, tables

from dem_jax import algorithms, maths

N, EXAMPLES, UNSEEN, BATCH, UPDATES = 32, 1000, 500, 32, 400
Loss = Callable[[Array, Array, Array], Array]
"""Of a key, Q and the right spins."""


def with_fields(matrix: Array, fields: Array) -> Array:
    """The fields couple to one more spin, the last."""
    return jnp.block([[matrix, fields[:, None]], [fields[None], jnp.zeros((1, 1))]])


def solved(method: algorithms.Algorithm, steps: int, key: Array, Q: Array) -> Array:
    spins = algorithms.run(method, key, Q, steps, polish=True).spins
    return spins * spins[-1]


@functools.partial(jax.jit, static_argnums=1)
def examples(teacher: int, count: int, key: Array) -> tuple[Array, Array]:
    normal = jax.random.normal(jax.random.key(teacher), (N, N))
    matrix, fields = (normal + normal.T) / (2 * N) ** 0.5, jax.random.normal(key, (count, N))
    return fields, jax.vmap(lambda own: solved(algorithms.tabu(), 5, key, with_fields(matrix, own)))(fields)


def through_the_factor(method: algorithms.Algorithm, steps: int, last: int | None) -> Loss:
    def loss(key: Array, Q: Array, right: Array) -> Array:
        factor = algorithms.run(method, key, Q, steps, gradient_steps=last).state.factor
        return jnp.mean((factor @ factor[-1] - right) ** 2)

    return loss


TRAINING = algorithms.dem_path(rank=4, rounds=8)


def energy_loss(key: Array, Q: Array, right: Array) -> Array:
    return maths.energy(Q, right) - algorithms.run(TRAINING, key, Q, 20, polish=True).energy


def perturbed(key: Array, Q: Array, right: Array) -> Array:
    def least_energy(Q: Array) -> Array:
        return algorithms.run(TRAINING, key, Q, 20, polish=True).energy

    noise = optax.perturbations.Normal()
    smoothed = optax.perturbations.make_perturbed_fun(least_energy, num_samples=8, sigma=0.05, noise=noise)
    return maths.energy(Q, right) - smoothed(key, Q)


WAYS: dict[str, tuple[Loss, float]] = {
    "unrolling 50 steps of `dem_rc`": (through_the_factor(algorithms.dem_rc(rank=4, rounds=1), 50, None), 0.01),
    "the last 10 of them": (through_the_factor(algorithms.dem_rc(rank=4, rounds=1), 50, 10), 0.01),
    "50 steps of `dem_path`": (through_the_factor(algorithms.dem_path(rank=4, final_smoothing=1.0), 50, None), 0.01),
    "the energy loss": (energy_loss, 0.01),
    "that under `optax.perturbations`": (perturbed, 0.01),
}


@functools.partial(jax.jit, static_argnums=0)
def trained(loss: Loss, rate: float, fields: Array, spins: Array) -> Array:
    optimizer = optax.adam(lambda count: rate * optax.cosine_decay_schedule(1.0, UPDATES)(count))

    def mean_loss(matrix: Array, key: Array) -> Array:
        batch, keys = jax.random.choice(key, len(fields), (BATCH,)), jax.random.split(key, BATCH)
        return jax.vmap(loss)(keys, jax.vmap(with_fields, (None, 0))(matrix, fields[batch]), spins[batch]).mean()

    def update(carry: tuple[Array, optax.OptState], key: Array) -> tuple[tuple[Array, optax.OptState], None]:
        matrix, memory = carry
        change, memory = optimizer.update(jax.grad(mean_loss)(matrix, key), memory)
        return (matrix + change, memory), None

    start = jnp.zeros((N, N))
    return jax.lax.scan(update, (start, optimizer.init(start)), jax.random.split(jax.random.key(0), UPDATES))[0][0]


@jax.jit
def share_wrong(matrix: Array, fields: Array, spins: Array) -> Array:
    found = jax.vmap(lambda own: solved(algorithms.dem_path(), 200, jax.random.key(0), with_fields(matrix, own)))(
        fields
    )
    return jnp.mean(found[:, :N] != spins[:, :N])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--teachers", type=int, nargs="+", default=[100, 101, 102, 103, 104])
    parser.add_argument("--rate", type=float, help="in place of each way's own")
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    given = parser.parse_args()
    seen = [examples(teacher, EXAMPLES, jax.random.key(1000 + teacher)) for teacher in given.teachers]
    unseen = [examples(teacher, UNSEEN, jax.random.key(2000 + teacher)) for teacher in given.teachers]
    untrained = [100 * share_wrong(jnp.zeros((N, N)), *each) for each in unseen]
    rows = [["gradient", "wrong spins, %", "seconds"], ["no training", summaries.with_range(untrained, ".1f"), ""]]
    for name, (loss, rate) in WAYS.items():
        wrong, seconds = [], []
        for training, test in zip(seen, unseen, strict=True):
            began = time.perf_counter()
            matrix = trained(loss, given.rate or rate, *training).block_until_ready()
            seconds.append(time.perf_counter() - began)
            wrong.append(100 * share_wrong(matrix, *test))
        rows.append([name, summaries.with_range(wrong, ".1f"), f"{np.min(seconds):.1f}"])
        print(*rows[-1], flush=True)
    tables.save(rows, given.out / "learning")


if __name__ == "__main__":
    main()
