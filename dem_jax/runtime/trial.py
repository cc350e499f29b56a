"""A program that checks each native kernel against NumPy. It exits with 0 if all are right."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from dem_jax.kernels import (
    build,
    ejection,
    evictions,
    focused,
    forms,
    ladder,
    rows,
    settings,
    walks,
    weighting,
)
from dem_jax.kernels.backend import compiler_options
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.listed import ListedCouplings, from_entries
from dem_jax.model.constraints import Constraints
from dem_jax.model.integers import from_integers
from dem_jax.model.problem import Problem
from dem_jax.runtime.integer_layout import integer_layout

N = 128
"""The variables of each case."""
REPLICAS = 4
MOVES = 20
"""Each search is as short as about this many moves."""
GROUP = 8
"""The constraints ask for one spin of +1 in each run of this many."""
KEYS = np.ones((REPLICAS, 2), np.uint32)
MARK = 'inlineable="false",xla_cpu_small_call="true"'
"""A compiled program holds this text if it has a native loop."""


class Case(NamedTuple):
    """A function that calls some kernels, its arguments, and a check in NumPy of its result."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    is_right: Callable[[Any], object]
    in_float64: bool = False


def _for_each_replica(value: float) -> Array:
    return jnp.full(REPLICAS, value, np.float32)


def _sweep(couplings: Couplings, spins: Array) -> tuple[Array, Array, Array, Array]:
    zero = jnp.float32(0)
    chains = couplings.sweep(couplings.narrow_chains(spins), zero, jnp.asarray(KEYS[0]))
    product = couplings.arcsin_matmul(spins, zero + 1, zero)
    return couplings.spins(chains), couplings.fields(chains), couplings.energies(chains), product


def _sweep_is_right(Q: np.ndarray, start: np.ndarray, found: tuple[np.ndarray, ...]) -> object:
    spins, fields, energies, product = found
    return (
        np.array_equal(fields, Q @ spins)
        and np.array_equal(energies, np.sum(spins * fields, axis=0))
        and (energies < np.sum(start * (Q @ start), axis=0)).all()
        and np.allclose(product, Q @ start, atol=1e-3)
    )


def _walk(couplings: Couplings, spins: Array) -> walks.Walk:
    started = walks.start_walks(couplings, spins.T, _for_each_replica(5))
    keys = jnp.asarray(KEYS)
    return walks.advance_walks(couplings, started, keys, jnp.int32(MOVES), jnp.float32(0))


def _walk_is_right(Q: np.ndarray, walk: walks.Walk) -> object:
    return np.array_equal(walk.fields, walk.spins @ Q) and (walk.clock == MOVES).all()


def _climb(couplings: Couplings, constraints: rows.SpinConstraints, spins: Array) -> ladder.Ladder:
    key = jnp.asarray(KEYS[0])
    started = ladder.start_ladder(couplings, constraints, spins.T, key)
    rates = jnp.ones(2, np.float32)
    return ladder.climb(couplings, constraints.within_groups, started, key, rates, jnp.float32(0.1))


def _climb_is_right(Q: np.ndarray, groups: np.ndarray, climbed: ladder.Ladder) -> object:
    spins, fields, _ = climbed.replicas.filling
    return (
        np.array_equal(fields, spins @ Q)
        and ((spins > 0) @ groups.T == 1).all()
        and climbed.counts.all()
    )


def _priced_walk(
    couplings: Couplings, constraints: rows.SpinConstraints, spins: Array
) -> weighting.PricedWalk:
    started = weighting.start_priced_walks(couplings, constraints, spins.T)
    paces = weighting.Pace(*map(_for_each_replica, (1.01, 0.9, 5)))
    return weighting.advance_priced_walks(
        couplings,
        constraints.all_rows,
        started,
        paces,
        jnp.asarray(KEYS),
        jnp.int32(MOVES),
        jnp.int32(N),
    )


def _focused_walk(
    couplings: ListedCouplings, listed: rows.ListedRows, spins: Array
) -> focused.Walk:
    started = focused.start_walks(couplings, listed, spins.T)
    tenures = _for_each_replica(5)
    work = jnp.int32(100 * MOVES)
    return focused.advance_walks(couplings, listed, started, jnp.asarray(KEYS), tenures, work)


def _walk_with_rows_is_right(
    Q: np.ndarray, groups: np.ndarray, start: np.ndarray, walk: weighting.PricedWalk | focused.Walk
) -> object:
    return (
        np.array_equal(walk.fields, walk.spins @ Q)
        and np.array_equal(walk.values[:, : len(groups)], (walk.spins > 0) @ groups.T)
        and (walk.spins != start.T).any(axis=1).all()
    )


def _evict(conflicts: evictions.Conflicts) -> evictions.Record:
    nobody = jnp.zeros(len(conflicts.rewards), bool)
    lures = jnp.ones(len(conflicts.rewards), np.int32)
    empty = evictions.Record(nobody, jnp.float32(0))
    temperature = jnp.float32(0.2)
    sweeps = jnp.int32(MOVES)
    _, record = evictions.advance(conflicts, nobody, empty, lures, temperature, KEYS[0], sweeps)
    return record


def _eviction_is_right(
    Q: np.ndarray, conflicts: evictions.Conflicts, record: evictions.Record
) -> object:
    members = np.flatnonzero(record.is_member)
    return (
        not Q[np.ix_(members, members)].any()
        and record.value == conflicts.rewards[members].sum() > 0
    )


def _chains(couplings: Couplings, model: ejection.Model) -> ejection.Walk:
    started = ejection.start_walk(couplings, model, jnp.zeros(couplings.n))
    pace = ejection.Pace(*jnp.array([0.1, 0.05, 0.02]))
    return ejection.advance(couplings, model, started, jnp.asarray(KEYS[0]), pace)


def _chains_are_right(problem: Problem, walk: ejection.Walk) -> object:
    best = walk.best[:N].astype(np.int64)
    return not problem.violations(best) and walk.best_energy == problem.evaluate(best) < 0


def _product_of_entries(rows: Array, cols: Array, values: Array, block: Array) -> Array:
    couplings = from_entries(N, rows, cols, values)
    return (couplings.matmul(block) + couplings.for_one_call().matmul(block)) / 2


def cases() -> Iterator[Case]:
    """Together they call every function that `loops.kernel` wraps. A test checks that."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.integers(-3, 4, (N, N)) * (rng.random((N, N)) < 0.1), 1).astype(np.float64)
    Q = upper + upper.T
    start = rng.choice(np.array([-1, 1], np.float32), (N, REPLICAS))
    matrix = sp.csr_array(Q)
    dense = build.dense(matrix, N, roomy=True)
    tiling = build.tiling_of(matrix)
    narrow = build.tiled(matrix, tiling)
    for couplings in (dense, narrow, build.tiled(matrix, tiling, pack=False), build.listed(matrix)):
        yield Case(_sweep, (couplings, start), partial(_sweep_is_right, Q, start))
    for couplings in (dense, narrow):
        yield Case(_walk, (couplings, start), partial(_walk_is_right, Q))

    is_product = partial(np.array_equal, Q @ start)
    entries_of_q = sp.coo_array(2 * upper.astype(np.float32))
    yield Case(_product_of_entries, (*entries_of_q.coords, entries_of_q.data, start), is_product)

    groups = np.kron(np.eye(N // GROUP), np.ones(GROUP))
    one_hot = rows.as_constraints(groups, 2 - GROUP, 2 - GROUP)
    yield Case(_climb, (dense, one_hot, start), partial(_climb_is_right, Q, groups))
    is_right = partial(_walk_with_rows_is_right, Q, groups, start)
    yield Case(_priced_walk, (narrow, one_hot, start), is_right)
    listed = rows.listed_rows(Constraints.of(sp.csr_array(groups), 1, 1), N, np.float32)
    yield Case(_focused_walk, (build.listed(matrix), listed, start), is_right)

    for entries in (matrix.nnz, None):  # As lists, and as a table.
        conflicts = build.conflicts(matrix, np.ones(N), N + evictions.BLOCK, entries)
        yield Case(_evict, (conflicts,), partial(_eviction_is_right, Q, conflicts))

    integers = from_integers(Q, upper=3).subject_to(groups, upper=4)
    layout = integer_layout(integers)
    arguments = (build.listed(layout.model.matrix, layout.padded_n, dtype=float), layout.integers)
    yield Case(_chains, arguments, partial(_chains_are_right, integers), in_float64=True)


@settings.lenient()
def passes(case: Case) -> bool:
    with jax.enable_x64(case.in_float64), forms.only("native"):
        program = jax.jit(case.function).lower(*case.arguments).compile(compiler_options(0))
        if MARK not in (program.as_text() or ""):
            return False
        return bool(case.is_right(jax.device_get(program(*case.arguments))))


if __name__ == "__main__":
    sys.exit(0 if all(map(passes, cases())) else 1)
