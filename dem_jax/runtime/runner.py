"""One run of one stage. Each worker takes its shards through compiled chunks of steps.

Between two chunks it looks at the clock, and fits the rest of the schedule to the time left.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dem_jax.algorithms.builtin import Builtin
from dem_jax.kernels import settings
from dem_jax.runtime import shards
from dem_jax.runtime.placement import Placement
from dem_jax.runtime.programs import RECORDED_STEPS
from dem_jax.runtime.schedule import Schedule
from dem_jax.runtime.shards import Run, Samples, Shard

CHUNK_SECONDS = 0.05
"""About how long a chunk takes, unless the deadline is near."""
LEAST_CHUNK_SECONDS = 0.002
"""Near the deadline a chunk takes a third of the time that is left, but at least this."""
LONGEST_CHUNK = 2**24
"""In steps."""
SMALL_SWEEP_SECONDS = 3e-6
"""About what a step costs for each replica of a small problem."""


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

    @property
    def has_converged(self) -> bool:
        return all(shard.converged for shard in self.shards)

    @property
    def has_steps_left(self) -> bool:
        return self.schedule.done < self.schedule.end and not self.has_converged

    @property
    def is_complete(self) -> bool:
        """Whether the clock has taken no steps from it."""
        return self.schedule.done >= self.schedule.wanted or self.has_converged


class Status(NamedTuple):
    """A run at a stop.

    Attributes:
        samples: those of all its shards.
        steps: the most that a worker has taken.
        complete: whether every worker has taken the steps that were wanted, or has converged.
        converged: whether every shard has.
        step_seconds: what a step takes the slowest worker.
        finish_seconds: what sampling and scoring took the slowest worker.
        reports: each shard's counts, for the diagnostics.
        states: each shard's, if the algorithm's next run inherits from them.
    """

    samples: Samples
    steps: int
    complete: bool
    converged: bool
    step_seconds: float
    finish_seconds: float
    reports: list[dict[str, float]]
    states: tuple[object, ...]


def advance(
    run: Run,
    steps: float,
    stops: Iterator[float],
    deadline: Callable[[], float],
    step_seconds: float = 0.0,
) -> Iterator[Status]:
    """Take `steps` steps, which may be infinite, or as many as fit before the deadline.

    The run gives its samples at each of the rising step counts in `stops`, and at its end.
    """
    numbers = range(run.stage.busy_workers)
    workers = [Worker(number, Schedule.of(steps), step_seconds) for number in numbers]
    while True:
        stop = next(stops, math.inf)
        workers = run.session.in_parallel(partial(_work, run, stop, deadline()), workers)
        yield _status(run, workers)
        has_only_paused = any(
            each.schedule.done == stop and each.has_steps_left for each in workers
        )
        if not has_only_paused:
            return


@settings.lenient()
def _work(run: Run, stop: float, deadline: float, worker: Worker) -> Worker:
    """Start a worker's shards if they are new, advance them to `stop`, and sample them."""
    placement = run.placements[worker.number % len(run.placements)]
    if not worker.shards:
        numbers = range(worker.number, run.stage.shards, run.stage.options.workers)
        new = tuple(shards.new_shard(run, placement, number) for number in numbers)
        worker = worker._replace(shards=new)
    worker = _in_chunks(run, placement, worker, stop, deadline)
    began = time.perf_counter()
    samples = tuple(shards.samples_of(run, placement, shard) for shard in worker.shards)
    return worker._replace(samples=samples, finish_seconds=time.perf_counter() - began)


def _in_chunks(
    run: Run, placement: Placement, worker: Worker, stop: float, deadline: float
) -> Worker:
    longest = _longest_chunk(run, placement)
    guess = _untimed_step_seconds(run, placement, deadline)
    step_seconds = worker.step_seconds
    while worker.has_steps_left and worker.schedule.done < stop and not run.is_called_off():
        began = time.perf_counter()
        left = deadline - began
        if left <= 0:
            break
        schedule = worker.schedule
        if step_seconds and left < math.inf:
            schedule = schedule.fitted(left / step_seconds)
        chunk_seconds = min(CHUNK_SECONDS, max(left / 3, LEAST_CHUNK_SECONDS))
        steps_left = min(schedule.end, stop) - schedule.done
        length = min(chunk_seconds / (step_seconds or guess), longest, steps_left)
        chunk = schedule.chunk(int(max(length, 1)))

        ends = [shards.stepped(placement, shard, chunk, deadline) for shard in worker.shards]
        taken = max(count for _, count in ends)
        worker = worker._replace(shards=tuple(shard for shard, _ in ends))
        worker = worker._replace(schedule=schedule._replace(done=schedule.done + taken))

        seconds = time.perf_counter() - began
        step_seconds = seconds / max(taken, 1)
        if seconds > CHUNK_SECONDS / 10:  # A shorter chunk measures mostly the call.
            worker = worker._replace(step_seconds=max(worker.step_seconds, step_seconds))
        run.session.activity = (run.stage.name, worker.schedule.progress)
    return worker


def _longest_chunk(run: Run, placement: Placement) -> int:
    if shards.calls_host(placement):
        return 1
    return RECORDED_STEPS if run.stage.options.record else LONGEST_CHUNK


def _untimed_step_seconds(run: Run, placement: Placement, deadline: float) -> float:
    """What a step counts as until one has been timed. Infinity makes the first chunk one step.

    On a small problem a call costs more than many steps, so without a deadline a guess is better.
    """
    method = placement.method
    is_small_and_unhurried = run.layout.is_small and deadline == math.inf
    if is_small_and_unhurried and isinstance(method, Builtin) and method.skips_padding:
        return SMALL_SWEEP_SECONDS * max(method.values()["replicas"], 8)
    return math.inf


@settings.lenient()
def _status(run: Run, workers: Sequence[Worker]) -> Status:
    parts = [part for worker in workers for part in worker.samples]
    lowest = min(parts, key=lambda part: part.energies.min())
    spins = np.hstack([part.spins for part in parts])
    energies = np.concatenate([part.energies for part in parts])
    method = run.stage.algorithm
    by_number = {shard.number: shard.state for worker in workers for shard in worker.shards}
    states = tuple(by_number[number] for number in range(run.stage.shards))
    reports = []
    if isinstance(method, Builtin) and run.stage.lanes == 1:
        reports = [method.report(state) for state in states]
    return Status(
        samples=lowest._replace(spins=spins, energies=energies),
        steps=max(worker.schedule.done for worker in workers),
        complete=all(worker.is_complete for worker in workers),
        converged=all(worker.has_converged for worker in workers),
        step_seconds=max(worker.step_seconds for worker in workers),
        finish_seconds=max(worker.finish_seconds for worker in workers),
        reports=reports,
        states=states if isinstance(method, Builtin) and method.inherits else (),
    )
