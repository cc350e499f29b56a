"""The pure functions beside what anyone would write in plain JAX. Run nothing else meanwhile.

    python experiments/plain_jax.py

Both sides are compiled by a plain `jax.jit`, get Q as a traced argument, and take turns. The plain side assumes that Q
is symmetric with a zero diagonal, and has its step size given. Memory is what XLA sets aside for temporary arrays.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from measurements.speed import side_by_side
from support import tables

import dem_jax
from dem_jax import algorithms, families, maths

RANK, ROUNDS, CLIP, STEP_SIZE = 10, 32, 0.1, 0.3
KEY = jax.random.key(0)


def plain_expectation(Q: Any, factor: Array) -> Array:
    if isinstance(Q, BCOO):
        weights, cosines = Q.data, jnp.sum(factor[Q.indices[:, 0]] * factor[Q.indices[:, 1]], axis=1)
    else:
        weights, cosines = Q, factor @ factor.T
    return 2 / jnp.pi * jnp.sum(weights * jnp.arcsin(jnp.clip(cosines, -1 + 1e-6, 1 - 1e-6)))


def plain_gradient(Q: Any, factor: Array) -> Array:
    if not isinstance(Q, BCOO):
        return 4 / jnp.pi * (Q / jnp.sqrt(1 - jnp.clip(factor @ factor.T, CLIP - 1, 1 - CLIP) ** 2)) @ factor
    rows, others = Q.indices[:, 0], factor[Q.indices[:, 1]]
    cosines = jnp.clip(jnp.sum(factor[rows] * others, axis=1), CLIP - 1, 1 - CLIP)
    return 4 / jnp.pi * jax.ops.segment_sum((Q.data / jnp.sqrt(1 - cosines**2))[:, None] * others, rows, len(factor))


class Plain(NamedTuple):
    energy: Array
    factor: Array
    history: Array | None


def plain_run(Q: Any, key: Array, steps: int, rank: int = RANK, rounds: int = ROUNDS, record: bool = False) -> Plain:
    n, (first, second) = Q.shape[0], jax.random.split(key)
    length = STEP_SIZE / 2 / jnp.sqrt(jnp.sum((Q.data if isinstance(Q, BCOO) else Q) ** 2) / n)

    def unit(rows: Array) -> Array:
        return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)

    def step(factor: Array, _: None) -> tuple[Array, Array | None]:
        slope = plain_gradient(Q, factor)
        factor = unit(factor - length * (slope - jnp.sum(slope * factor, axis=1, keepdims=True) * factor))
        return factor, plain_expectation(Q, factor) if record else None

    factor, history = jax.lax.scan(step, unit(jax.random.normal(first, (n, rank))), length=steps)
    spins = jnp.sign(factor @ jax.random.normal(second, (rank, rounds)))
    return Plain(jnp.sum(spins * (Q @ spins), axis=0).min(), factor, history)


def our_run(Q: Any, key: Array, steps: int, record: bool = False) -> Plain:
    out = algorithms.run(algorithms.dem_rc(rank=RANK, rounds=ROUNDS), key, Q, steps, record=record)
    return Plain(out.energy, out.state.factor, out.history)


class Side(NamedTuple):
    expectation: Callable[[Any, Array], Array]
    gradient: Callable[[Any, Array], Array]
    run: Callable[..., Plain]


SIDES = (
    Side(maths.expectation, functools.partial(maths.gradient, clip=CLIP), our_run),
    Side(plain_expectation, plain_gradient, plain_run),
)


def _tasks(side: Side, steps: int, lanes: int) -> dict[str, Callable[[Any, Array], Any]]:
    def through(Q: Any, factor: Array) -> Array:
        return jnp.sum(side.run(Q, KEY, steps).factor * factor)

    tasks: dict[str, Callable[[Any, Array], Any]] = {
        "Φ": side.expectation,
        "its gradient": side.gradient,
        "`grad` of Φ in F": jax.grad(side.expectation, 1),
        "`grad` of Φ in Q": jax.grad(side.expectation, allow_int=True),
        f"{steps} steps": lambda Q, _: side.run(Q, KEY, steps),
        "recorded": lambda Q, _: side.run(Q, KEY, steps, record=True),
        "`grad` through them": jax.grad(through, allow_int=True),
    }
    keys = jax.random.split(KEY, lanes)
    return tasks | {f"`vmap` over {lanes} keys": lambda Q, _: jax.vmap(lambda key: side.run(Q, key, steps))(keys)}


def dense(n: int) -> Array:
    return jnp.asarray(families.gaussian(n).problem.spin_form()[0].toarray(), np.float32)


def sparse(n: int, degree: int) -> BCOO:
    matrix = families.random_maxcut(n, n * degree // 2, "gaussian").problem.spin_form()[0]
    return BCOO.from_scipy_sparse(matrix.astype(np.float32))


CASES: dict[str, tuple[Callable[[], Any], int, int]] = {
    # Q, steps, lanes
    "dense, 50": (functools.partial(dense, 50), 200, 64),
    "dense, 200": (functools.partial(dense, 200), 200, 16),
    "dense, 1,000": (functools.partial(dense, 1000), 200, 4),
    "dense, 2,000": (functools.partial(dense, 2000), 50, 2),
    "BCOO, 500 of degree 6": (functools.partial(sparse, 500, 6), 200, 16),
    "BCOO, 20,000 of degree 100": (functools.partial(sparse, 20_000, 100), 20, 2),
}


def _row(name: str, task: str, seconds: list[float], megabytes: list[str]) -> list[str]:
    row = [name, task, *(f"{1e3 * each:.3g}" if each < 1 else f"{1e3 * each:,.0f}" for each in seconds)]
    row += [f"{seconds[0] / seconds[1]:.2f}", *megabytes]
    print(*row, sep=" | ", flush=True)
    return row


def _functions(name: str, only: str, repeats: int) -> Iterator[list[str]]:
    make, steps, lanes = CASES[name]
    Q = make()
    factor = maths.random_factor(KEY, Q.shape[0], RANK)
    tasks = [_tasks(side, steps, lanes) for side in SIDES]
    for task in filter(lambda task: only in task, tasks[0]):
        programs = [jax.jit(own[task]).lower(Q, factor).compile() for own in tasks]
        seconds = side_by_side(*(functools.partial(each, Q, factor) for each in programs), repeats=repeats, pause=0)
        sizes = [each.memory_analysis().temp_size_in_bytes for each in programs]  # type: ignore[union-attr]
        yield _row(name, task, seconds, [f"{size / 1e6:,.1f}" for size in sizes])


def _sweep(repeats: int) -> list[str]:
    """The plain side is one `vmap` for each rank."""
    problem, Q = families.gaussian(200).problem, dense(200)
    ranks, seeds, steps = (2, 5, 10, 15, 20), 8, 2000

    @functools.partial(jax.jit, static_argnums=1)
    def at_rank(Q: Array, rank: int) -> tuple[Array, Array]:
        out = jax.vmap(lambda key: plain_run(Q, key, steps, rank, rounds=1000))(jax.random.split(KEY, seeds))
        return out.energy, jax.vmap(plain_expectation, (None, 0))(Q, out.factor)

    ours = functools.partial(dem_jax.rank_sweep, problem, "dem_rc", ranks, range(seeds), steps=steps)
    seconds = side_by_side(ours, lambda: [at_rank(Q, rank) for rank in ranks], repeats=repeats)
    return _row("dense, 200", "`rank_sweep`, 5 ranks by 8 seeds", seconds, ["", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--matrix", default="", help="only those whose name has this text")
    parser.add_argument("--task", default="", help="likewise")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("outputs"))
    given = parser.parse_args()
    rows = [["Q", "task", "ours, ms", "plain, ms", "ratio", "ours, MB", "plain, MB"]]
    for name in filter(lambda name: given.matrix in name, CASES):
        rows += _functions(name, given.task, given.repeats)
    if given.task in "rank_sweep" and given.matrix in "dense, 200":
        rows.append(_sweep(given.repeats))
    tables.save(rows, given.out / "plain_jax")


if __name__ == "__main__":
    main()
