"""A shard is one state of a stage's algorithm. Here it is started, stepped and sampled."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dem_jax.algorithms.builtin import Builtin
from dem_jax.runtime import starts
from dem_jax.runtime.compiler import call
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.placement import Placement, start_width
from dem_jax.runtime.programs import Sampled, Scored, Search, Stepped
from dem_jax.runtime.schedule import Chunk
from dem_jax.runtime.session import Session
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start


class Run(NamedTuple):
    """What is to be run. `number` tells its random numbers from those of the other runs."""

    session: Session
    layout: Layout
    stage: Stage
    placements: Sequence[Placement]
    start: Start
    number: int
    is_called_off: Callable[[], bool]


class Samples(NamedTuple):
    """The answers of a shard, or of several. The last three are those of the lowest shard.

    Attributes:
        spins: columns of the layout.
        energies: of those, which may be in float32.
        factor: if the algorithm has one.
        unpolished: if the run is recorded, the spins as they were drawn.
        history: if it is recorded, Φ at the start and after each step.
    """

    spins: np.ndarray
    energies: np.ndarray
    factor: np.ndarray | None = None
    unpolished: np.ndarray | None = None
    history: np.ndarray | None = None


class Shard(NamedTuple):
    """One state of the algorithm.

    Attributes:
        number: among the shards of its run.
        first_state: kept if the run must not end worse than its starting factor.
        expectations: Φ at the start if it is needed, and after each step if that is recorded.
    """

    number: int
    key: np.ndarray
    state: object
    first_state: object = None
    expectations: tuple[float, ...] = ()
    converged: bool = False


def new_shard(run: Run, placement: Placement, number: int) -> Shard:
    key, rng = starts.shard_randomness(run.session.seed, run.number, number)
    programs = placement.programs.result()
    search = placement.search(key)
    state = call(programs.init, search, _start_of_shard(run, number, rng))
    if number < len(run.start.states):
        method: Any = run.stage.algorithm
        state = method.inheriting(state, run.start.states[number])
    has_given_factor = run.start.factor is not None
    if not (has_given_factor or run.stage.options.record):
        return Shard(number, key, state)
    model = run.layout.model
    first_factor = np.asarray(call(programs.sample, search, state).factor)[: model.n]
    first_state = state if has_given_factor else None
    return Shard(number, key, state, first_state, (model.expectation(first_factor),))


def _start_of_shard(run: Run, number: int, rng: np.random.Generator) -> np.ndarray | None:
    """None if the algorithm draws its own."""
    stage = run.stage
    width = start_width(run.layout, stage, run.start)
    if width is None:
        return None
    numbers = [number + stage.shards * lane for lane in range(stage.lanes)]
    blocks = [run.layout.padded(_start_of_lane(run, each, width, rng)) for each in numbers]
    return blocks[0] if stage.lanes == 1 else np.stack(blocks)


def _start_of_lane(run: Run, number: int, width: int, rng: np.random.Generator) -> np.ndarray:
    model = run.layout.model
    spins = run.start.spins
    if not run.stage.algorithm.has_factor:
        return _columns_of_lane(run, number, width, rng).astype(run.layout.start_type)
    if run.start.factor is not None:
        return starts.at_rank(model, run.start.factor, width, rng)
    column = None if spins is None else spins[:, number % spins.shape[1]]
    return starts.start_factor(rng, model.n, width, column)


def _columns_of_lane(run: Run, number: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """The given columns are dealt out to the replicas in turn."""
    given = run.start.spins
    if given is None:
        return run.layout.fresh_columns(rng, width)
    replicas = number + run.stage.shards * np.arange(width)
    return given[:, replicas % given.shape[1]]


def calls_host(placement: Placement) -> bool:
    return isinstance(placement.method, Builtin) and placement.method.calls_host


def stepped(placement: Placement, shard: Shard, chunk: Chunk, deadline: float) -> tuple[Shard, int]:
    """The shard after a chunk of steps, and how many it took before it converged."""
    search = placement.search(shard.key)
    if calls_host(placement):
        search = _within(search, deadline)
    end: Stepped = call(placement.programs.result().advance, search, shard.state, chunk)
    taken = int(end.taken)
    expectations = shard.expectations
    if end.expectations is not None:
        expectations += tuple(np.asarray(end.expectations)[:taken])
    converged = placement.method.can_converge and bool(end.converged)
    return shard._replace(state=end.state, expectations=expectations, converged=converged), taken


def _within(search: Search, deadline: float) -> Search:
    """The search, with its calls to the host limited to the time that is left."""
    method: Any = search.method
    seconds = min(method.seconds, deadline - time.perf_counter())
    return search._replace(method=method.replaced(seconds=np.float32(seconds)))


def samples_of(run: Run, placement: Placement, shard: Shard) -> Samples:
    programs = placement.programs.result()
    stage = run.stage
    n = run.layout.model.n
    sampled: Sampled = call(programs.sample, placement.search(shard.key), shard.state)
    if programs.score is None:
        columns = np.asarray(sampled.spins)[:n]
        return Samples(columns, run.layout.model.energies(columns))
    factor = None if sampled.factor is None else np.asarray(sampled.factor)[..., :n, :]
    if _is_worse_than_its_start(run, shard, factor):
        return samples_of(run, placement, shard._replace(state=shard.first_state, first_state=None))

    scored: Scored = call(programs.score, placement.scoring_couplings, sampled.spins)
    if factor is not None and stage.lanes > 1:
        lowest_by_lane = np.asarray(scored.energies).reshape(stage.lanes, -1).min(axis=1)
        factor = factor[lowest_by_lane.argmin()]
    if programs.rank is not None:
        places = np.arange(stage.answers or 0, dtype=np.int32)
        scored = call(programs.rank, scored, places, np.int32(n))
    samples = Samples(np.asarray(scored.spins)[:n], np.asarray(scored.energies), factor)
    if not stage.options.record:
        return samples
    history = np.array(shard.expectations, np.float64)
    return samples._replace(unpolished=np.asarray(sampled.spins)[:n], history=history)


def _is_worse_than_its_start(run: Run, shard: Shard, factor: np.ndarray | None) -> bool:
    """Only a factor that the user gave is compared. One whose Φ is NaN counts as worse."""
    if shard.first_state is None or factor is None:
        return False
    return not run.layout.model.expectation(factor) <= shard.expectations[0]
