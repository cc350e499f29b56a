"""One run of one stage. Each worker takes its shards through compiled chunks of steps, with an eye on the clock."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dem_jax.algorithms.builtin import Builtin
from dem_jax.runtime import starts
from dem_jax.runtime.compiler import call
from dem_jax.runtime.layout import Layout
from dem_jax.runtime.placement import Placement, start_width
from dem_jax.runtime.programs import RECORDED_STEPS, Sampled, Scored, Search, Stepped
from dem_jax.runtime.schedule import Schedule
from dem_jax.runtime.session import Session
from dem_jax.runtime.stages import Stage
from dem_jax.runtime.starts import Start

CHUNK_SECONDS = 0.05
SMALL_SWEEP_SECONDS = 3e-6
"""About what a step costs for each replica of a small problem."""


class Run(NamedTuple):
    """What is to be run. `number` tells its random numbers from those of the session's other runs."""

    session: Session
    layout: Layout
    stage: Stage
    placements: Sequence[Placement]
    start: Start
    number: int
    is_called_off: Callable[[], bool]


class Samples(NamedTuple):
    """Spins as columns with their float32 energies, and what the shard with the lowest one had to show."""

    spins: np.ndarray
    energies: np.ndarray
    factor: np.ndarray | None = None
    unpolished: np.ndarray | None = None
    history: np.ndarray | None = None


class Shard(NamedTuple):
    """One state of the algorithm.

    Attributes:
        first_state: kept if the run must not end worse than its starting factor.
        expectations: Φ at the start, if it is needed; and after each step, if that is recorded.
    """

    key: np.ndarray
    state: object
    first_state: object = None
    expectations: tuple[float, ...] = ()
    converged: bool = False


class Worker(NamedTuple):
    """One thread's part of a run, and how far it has got. Its shards all take the same steps.

    Attributes:
        step_seconds: what a step of all its shards takes, or 0 if that is not known yet.
        finish_seconds: what it took to sample, polish and score them.
    """

    number: int
    schedule: Schedule
    step_seconds: float
    shards: tuple[Shard, ...] = ()
    samples: tuple[Samples, ...] = ()
    finish_seconds: float = 0.0


class Status(NamedTuple):
    """A run at a stop: its samples, the most steps that a worker took, and the slowest worker's times."""

    samples: Samples
    steps: int
    complete: bool
    converged: bool
    step_seconds: float
    finish_seconds: float
    reports: list[dict[str, float]]


def advance(
    run: Run,
    steps: float,
    stops: Iterator[float],
    deadline: Callable[[], float],
    step_seconds: float = 0.0,
) -> Iterator[Status]:
    """Take `steps` steps, which may be infinite, or as many as fit before the deadline.

    The run pauses to give its samples at each of the rising step counts in `stops`, and at its end.
    """
    count = min(run.stage.options.workers, run.stage.shards)
    workers = [Worker(number, Schedule.of(steps), step_seconds) for number in range(count)]
    while True:
        stop = next(stops, math.inf)
        workers = run.session.in_parallel(partial(_work, run, stop, deadline()), workers)
        yield _status(run, workers)
        if not any(worker.schedule.done == stop and _has_steps_left(worker) for worker in workers):
            return


def _has_steps_left(worker: Worker) -> bool:
    return worker.schedule.done < worker.schedule.end and not all(
        shard.converged for shard in worker.shards
    )


def _work(run: Run, stop: float, deadline: float, worker: Worker) -> Worker:
    """What a thread does: start its shards if they are new, advance them to `stop`, and sample them."""
    placement = run.placements[worker.number % len(run.placements)]
    if not worker.shards:
        numbers = range(worker.number, run.stage.shards, run.stage.options.workers)
        worker = worker._replace(
            shards=tuple(_new_shard(run, placement, number) for number in numbers)
        )
    worker = _in_chunks(run, placement, worker, stop, deadline)
    began = time.perf_counter()
    samples = tuple(_samples(run, placement, shard) for shard in worker.shards)
    return worker._replace(samples=samples, finish_seconds=time.perf_counter() - began)


def _new_shard(run: Run, placement: Placement, number: int) -> Shard:
    key, rng = starts.shard_randomness(run.session.seed, run.number, number)
    n, factor, lanes = run.layout.model.n, run.start.factor, run.stage.lanes
    if lanes == 1:
        start = _start(run, number, rng)
    else:
        start = np.stack(
            [_start(run, number + run.stage.shards * lane, rng) for lane in range(lanes)]
        )  # type: ignore[misc]
    programs, search = placement.programs.result(), placement.search(key)
    state = call(programs.init, search, start)
    if factor is None and not run.stage.options.record:
        return Shard(key, state)
    first_factor = np.asarray(call(programs.sample, search, state).factor)[:n]
    return Shard(
        key, state, None if factor is None else state, (run.layout.model.expectation(first_factor),)
    )


def _start(run: Run, number: int, rng: np.random.Generator) -> np.ndarray | None:
    """For the shard or lane with this number, with its padding. None if the algorithm draws its own."""
    width, model, (spins, factor) = (
        start_width(run.layout, run.stage, run.start),
        run.layout.model,
        run.start,
    )
    if width is None:
        return None
    if not run.stage.algorithm.has_factor:
        start = starts.start_spins(
            rng, model.n, number + run.stage.shards * np.arange(width), spins
        )
    elif factor is not None:
        start = starts.at_rank(model, factor, width, rng)
    else:
        start = starts.start_factor(
            rng, model.n, width, None if spins is None else spins[:, number % spins.shape[1]]
        )
    return run.layout.padded(start)


def _in_chunks(
    run: Run, placement: Placement, worker: Worker, stop: float, deadline: float
) -> Worker:
    method, recording = placement.method, run.stage.options.record
    calls_host = isinstance(method, Builtin) and method.calls_host
    longest = 1 if calls_host else RECORDED_STEPS if recording else 2**24
    step_seconds = worker.step_seconds
    # Until a step has been timed, take just one. But on a small problem with no deadline, a call costs more than many.
    guess = math.inf
    if (
        deadline == math.inf
        and run.layout.is_small
        and isinstance(method, Builtin)
        and method.skips_padding
    ):
        guess = SMALL_SWEEP_SECONDS * max(method.values()["replicas"], 8)
    while _has_steps_left(worker) and worker.schedule.done < stop and not run.is_called_off():
        began, schedule = time.perf_counter(), worker.schedule
        if (left := deadline - began) <= 0:
            break
        if step_seconds:
            schedule = schedule.fitted(left / step_seconds) if left < math.inf else schedule
        length = min(CHUNK_SECONDS, max(left / 3, 0.002)) / (step_seconds or guess)
        chunk = schedule.chunk(
            int(max(1, min(length, longest, min(schedule.end, stop) - schedule.done)))
        )

        shards, taken = [], 0
        for shard in worker.shards:
            search = (
                _within(placement.search(shard.key), deadline)
                if calls_host
                else placement.search(shard.key)
            )
            stepped: Stepped = call(placement.programs.result().advance, search, shard.state, chunk)
            recorded = (
                tuple(np.asarray(stepped.expectations)[: int(stepped.taken)]) if recording else ()
            )
            shard = shard._replace(
                state=stepped.state, converged=method.can_converge and bool(stepped.converged)
            )
            shards.append(shard._replace(expectations=shard.expectations + recorded))
            taken = max(taken, int(stepped.taken))

        seconds = time.perf_counter() - began
        step_seconds = seconds / max(taken, 1)
        worker = worker._replace(
            shards=tuple(shards), schedule=schedule._replace(done=schedule.done + taken)
        )
        if seconds > CHUNK_SECONDS / 10:  # A shorter chunk measures mostly the call.
            worker = worker._replace(step_seconds=max(worker.step_seconds, step_seconds))
        run.session.activity = (run.stage.name, worker.schedule.progress)
    return worker


def _within(search: Search, deadline: float) -> Search:
    """The search, with its calls to the host limited to the time that is left."""
    assert isinstance(search.method, Builtin)
    seconds = min(search.method.values()["seconds"], deadline - time.perf_counter())
    return search._replace(method=search.method.replaced(seconds=np.float32(seconds)))


def _samples(run: Run, placement: Placement, shard: Shard) -> Samples:
    programs, model = placement.programs.result(), run.layout.model
    search = placement.search(shard.key)
    sampled: Sampled = call(programs.sample, search, shard.state)
    factor = None if sampled.factor is None else np.asarray(sampled.factor)[..., : model.n, :]
    if (
        shard.first_state is not None
        and factor is not None
        and not model.expectation(factor) <= shard.expectations[0]
    ):
        return _samples(run, placement, shard._replace(state=shard.first_state, first_state=None))
    scored: Scored = call(programs.score, placement.scoring_couplings, sampled.spins)
    if factor is not None and run.stage.lanes > 1:
        factor = factor[
            np.asarray(scored.energies).reshape(run.stage.lanes, -1).min(axis=1).argmin()
        ]
    if programs.rank is not None:
        scored = call(
            programs.rank,
            scored,
            np.arange(run.stage.answers or 0, dtype=np.int32),
            np.int32(model.n),
        )
    samples = Samples(np.asarray(scored.spins)[: model.n], np.asarray(scored.energies), factor)
    if not run.stage.options.record:
        return samples
    return samples._replace(
        unpolished=np.asarray(sampled.spins)[: model.n],
        history=np.array(shard.expectations, np.float64),
    )


def _status(run: Run, workers: Sequence[Worker]) -> Status:
    parts = [part for worker in workers for part in worker.samples]
    shards, method = [shard for worker in workers for shard in worker.shards], run.stage.algorithm
    lowest = min(parts, key=lambda part: part.energies.min())
    spins, energies = (
        np.hstack([part.spins for part in parts]),
        np.concatenate([part.energies for part in parts]),
    )
    return Status(
        samples=lowest._replace(spins=spins, energies=energies),
        steps=max(worker.schedule.done for worker in workers),
        complete=all(
            w.schedule.done >= w.schedule.wanted or all(s.converged for s in w.shards)
            for w in workers
        ),
        converged=all(shard.converged for shard in shards),
        step_seconds=max(worker.step_seconds for worker in workers),
        finish_seconds=max(worker.finish_seconds for worker in workers),
        reports=[method.report(shard.state) for shard in shards]
        if isinstance(method, Builtin) and run.stage.lanes == 1
        else [],
    )
