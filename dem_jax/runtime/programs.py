"""The pure functions that are compiled for a stage. They are `algorithms.run`, cut in pieces."""

from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from dem_jax.algorithms import Algorithm, loop
from dem_jax.algorithms.builtin import Builtin
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.maths.descent import descend
from dem_jax.maths.objective import energy, rough_expectation
from dem_jax.runtime import compiler
from dem_jax.runtime.devices import Device
from dem_jax.runtime.lanes import Lanes
from dem_jax.runtime.schedule import Chunk, Schedule

RECORDED_STEPS = 256
"""The longest chunk whose expectations fit the buffer."""


class Search(NamedTuple):
    """What stays the same throughout one shard's run."""

    method: Algorithm[Any]  # or `Lanes` of one
    key: Array
    couplings: Couplings


class Stepped(NamedTuple):
    state: object
    taken: Array
    converged: Array
    expectations: Array | None  # after each step, if they are recorded


class Sampled(NamedTuple):
    spins: Array
    factor: Array | None


class Scored(NamedTuple):
    spins: Array
    energies: Array


def init(search: Search, start: Array | None) -> object:
    method, key, couplings = search
    state = method.init(noise.fold(key, loop.INIT), couplings, start)
    if isinstance(method, Builtin | Lanes):
        return state
    # A user's state may begin with a plain 0 that the first step turns into a float.
    # The next program needs it to have one type throughout.
    stepped = jax.eval_shape(lambda: advance(search, state, Schedule.of(1).chunk(1)).state)
    return jax.tree.map(lambda leaf, later: jnp.asarray(leaf, later.dtype), state, stepped)


def advance(search: Search, state: object, chunk: Chunk) -> Stepped:
    end: loop.Advanced[object, None] = loop.advance(*search, state, *chunk)
    return Stepped(end.state, end.taken, search.method.converged(end.state), None)


def advance_and_record(search: Search, state: object, chunk: Chunk) -> Stepped:
    def record(so_far: loop.Advanced[object, Array]) -> Array:
        value = rough_expectation(search.couplings, search.method.factor(so_far.state))
        return so_far.seen.at[so_far.taken - 1].set(value)

    end = loop.advance(*search, state, *chunk, record, jnp.zeros(RECORDED_STEPS, np.float32))
    return Stepped(end.state, end.taken, search.method.converged(end.state), end.seen)


def sample(search: Search, state: object) -> Sampled:
    method, key, couplings = search
    spins = method.sample(noise.fold(key, loop.SAMPLE), couplings, state)
    factor = method.factor(state) if method.has_factor else None
    return Sampled(spins.astype(np.int32 if _is_over_integers(search) else np.int8), factor)


def _is_over_integers(search: Search) -> bool:
    return isinstance(search.method, Builtin) and search.method.over_integers


def score(couplings: Couplings, spins: Array) -> Scored:
    return Scored(spins.astype(np.int8), energy(couplings, spins))


def polish_and_score(couplings: Couplings, spins: Array) -> Scored:
    return score(couplings, descend(couplings, spins))


def rank(scored: Scored, places: Array, live: Array) -> Scored:
    """The samples at these places, lowest energy first. Repeats and mirror images come last.

    Only the first `live` spins tell samples apart. The others are padding.
    """
    spins, energies = scored
    rows = jnp.arange(len(spins), dtype=np.int32)
    salts = jnp.where(rows < live, noise.bits(jnp.zeros(2, np.uint32), rows.astype(np.uint32)), 0)
    fingerprints = jnp.sum(jnp.where(spins == spins[0], salts[:, None], 0), axis=0, dtype=np.uint32)
    alike_together = jnp.lexsort((energies, fingerprints))
    is_repeat = jnp.append(False, jnp.diff(fingerprints[alike_together]) == 0)
    chosen = alike_together[jnp.lexsort((energies[alike_together], is_repeat))[places]]
    return Scored(spins[:, chosen], energies[chosen])


class Programs(NamedTuple):
    """Integers are scored on the host, so they have no `score`. Only some stages have a `rank`."""

    init: Compiled
    advance: Compiled
    sample: Compiled
    score: Compiled | None = None
    rank: Compiled | None = None


class Order(NamedTuple):
    """What the programs of a stage depend on, other than the shapes of their arguments."""

    record: bool
    polish: bool
    answers: int | None
    device: Device


def programs(
    pool: Executor,
    order: Order,
    search: Search,
    start: np.ndarray | None,
    scoring_couplings: Couplings,
) -> Future[Programs]:
    """The programs for arguments of these shapes. `pool` waits for them, so the caller need not."""
    arguments = (search, start, scoring_couplings)
    return compiler.once(
        (order, compiler.signature(arguments)),
        pool,
        lambda: _compiled(order, *compiler.shapes_of(arguments)),
    )


def _compiled(
    order: Order, search: Search, start: np.ndarray | None, scoring_couplings: Couplings
) -> Programs:
    def compiling(function: compiler.Function, *arguments: object) -> Future[Compiled]:
        return compiler.executable(function, arguments, order.device)

    starting = compiling(init, search, start).result()
    state = starting.out_info
    stepper = advance_and_record if order.record else advance
    # This one takes the longest, so the others compile beside it.
    stepping = compiling(stepper, search, state, Schedule.of(1).chunk(1))
    sampling = compiling(sample, search, state).result()
    if _is_over_integers(search):
        return Programs(starting, stepping.result(), sampling)
    scorer = polish_and_score if order.polish else score
    scoring = compiling(scorer, scoring_couplings, sampling.out_info.spins).result()
    ranking = None
    if order.answers is not None and order.answers < len(scoring.out_info.energies):
        places = np.arange(order.answers, dtype=np.int32)
        ranking = compiling(rank, scoring.out_info, places, np.int32(0)).result()
    return Programs(starting, stepping.result(), sampling, scoring, ranking)
