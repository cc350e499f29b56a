"""One run of one solver: compiled chunks of steps on every shard, with a look at the clock between chunks."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from dem_jax.driver import starts
from dem_jax.driver.programs import RECORDED_STEPS, Chunk, programs
from dem_jax.driver.session import Session
from dem_jax.solvers.base import Stage
from dem_jax.solvers.model import Model

CHUNK_SECONDS = 0.05
FIRST_LOOK = 256
"""With a target, a run's samples are scored after this many steps, and again each time the count has quadrupled."""


class Samples(NamedTuple):
    """Spins as columns with their float32 energies, and what the shard with the lowest one had to show."""

    spins: np.ndarray
    energies: np.ndarray
    factor: np.ndarray | None
    unpolished: np.ndarray | None
    history: np.ndarray | None


@dataclass
class Pace:
    """What earlier runs of a stage showed about its speed."""

    step_seconds: float = 0.0  # of the slowest long chunk
    finish_seconds: float | None = None  # to sample, score and fuse


class Schedule:
    """The progress of a run, from 0 to 1: linear in the steps, until the clock says that they will not fit."""

    def __init__(self, steps: float) -> None:
        self.steps, self.done, self.end = steps, 0, steps
        self._origin, self._base, self._increment = 0, 0.0, 1 / max(steps, 1)

    @property
    def progress(self) -> float:
        return min(1.0, self._base + (self.done - self._origin) * self._increment)

    def fit(self, affordable: float) -> None:
        """Spread what is left of the progress over at most this many steps."""
        end = min(self.steps, self.done + max(1, math.floor(affordable)))
        if end != self.end:
            self._origin, self._base, self.end = self.done, self.progress, end
            self._increment = max(1 - self._base, 1e-9) / (end - self.done)

    def chunk(self, count: int, seconds: float) -> Chunk:
        return Chunk.of(self.done, count, self._origin, self._base, self._increment, seconds)


@dataclass
class _Shard:
    device: Any
    arguments: tuple[Any, Any, Any]  # couplings, options, key
    start: np.ndarray
    history: list[np.ndarray]
    state: Any = None
    first_state: Any = None
    advance: Any = None
    finish: Any = None


def run_compiled(executable: Any, *arguments: Any) -> Any:
    with jax.enable_x64(False):
        return jax.block_until_ready(executable(*arguments))


class Run:
    """Replicas split into shards, one to a worker, which all take the same steps.

    Args:
        number: tells this run's random numbers from those of the session's other runs.
        spins: columns to start from, or None for a random start.
        factor: a factor to start from, which takes precedence.
    """

    def __init__(
        self,
        session: Session,
        model: Model,
        stage: Stage,
        seed: int,
        number: int,
        spins: np.ndarray | None = None,
        factor: np.ndarray | None = None,
    ) -> None:
        assert stage.solver.kernels is not None
        self.session, self.model, self.name, self.kernels = session, model, stage.solver.name, stage.solver.kernels
        options = stage.options
        self.record, self.guarded, self.converged = getattr(options, "record", False), factor is not None, False
        count = options.replicas
        if self.kernels.factor is None:  # Equal blocks share one executable.
            count = max(k for k in range(1, options.workers + 1) if options.replicas % k == 0)
        width, on_device = options.replicas // count, options.for_device(model.scale)
        self.shards = []
        for i in range(count):
            key, rng = starts.shard_randomness(seed, number, i)
            if self.kernels.factor is None:
                start = starts.start_spins(rng, model.n, np.arange(i, count * width, count), spins)
            elif factor is not None:
                start = starts.at_rank(model, factor, options.rank, rng)
            else:
                start = starts.start_factor(
                    rng, model.n, options.rank, None if spins is None else spins[:, i % spins.shape[1]]
                )
            device = session.devices[i % min(len(session.devices), options.workers)]
            self.shards.append(_Shard(device, (model.couplings(device), on_device, key), start, []))
        self._compile(options.polish)

    def _compile(self, polish: bool) -> None:
        session, shards, functions = self.session, self.shards, programs(self.kernels, self.record, polish)
        inits = session.compile((functions.init, (*s.arguments, s.start), s.device) for s in shards)
        for shard, init in zip(shards, inits, strict=True):
            shard.state = run_compiled(init, *shard.arguments, shard.start)
            shard.first_state = shard.state if self.guarded else None
        chunk = Schedule(1).chunk(1, 0.0)
        requests = [(functions.advance, (*s.arguments, s.state, chunk), s.device) for s in shards]
        compiled = session.compile(requests + [(functions.finish, (*s.arguments, s.state), s.device) for s in shards])
        for shard, advance, finish in zip(shards, compiled[: len(shards)], compiled[len(shards) :], strict=True):
            shard.advance, shard.finish = advance, finish

    def advance(self, steps: float, deadline: float, pace: Pace, look: Callable[[], None] | None = None) -> Schedule:
        """Take `steps` steps, which may be infinite, or as many as fit before `deadline`. Ctrl-C ends them early."""
        schedule, next_look = Schedule(steps), FIRST_LOOK if look else math.inf
        longest = 1 if self.kernels.calls_host else RECORDED_STEPS if self.record else 2**24
        step_seconds, count = pace.step_seconds, 1
        try:
            while schedule.done < schedule.end and not self.converged:
                began = time.perf_counter()
                if (left := deadline - began) <= 0:
                    break
                if step_seconds:
                    if left < math.inf:
                        schedule.fit(left / step_seconds)
                    count = int(min(CHUNK_SECONDS, max(left / 3, 0.002)) / step_seconds)
                count = int(max(1, min(count, longest, schedule.end - schedule.done, next_look - schedule.done)))
                taken = self._take(schedule.chunk(count, left))
                schedule.done += taken
                seconds = time.perf_counter() - began
                step_seconds = seconds / max(taken, 1)
                if seconds > CHUNK_SECONDS / 10:
                    pace.step_seconds = max(pace.step_seconds, step_seconds)
                self.session.show(self.name, schedule.progress)
                if look and schedule.done == next_look < schedule.end:
                    look()
                    next_look *= 4
                    if self.session.archive.reached_target:
                        break
        except KeyboardInterrupt:
            self.session.interrupted = True
        return schedule

    def _take(self, chunk: Chunk) -> int:
        outcomes = self.session.in_parallel(
            lambda s: run_compiled(s.advance, *s.arguments, s.state, chunk), self.shards
        )
        for shard, (state, taken, _, history) in zip(self.shards, outcomes, strict=True):
            shard.state = state
            if self.record:
                shard.history.append(np.asarray(history)[: int(taken)])
        self.converged = all(bool(outcome[2]) for outcome in outcomes)
        return max(int(outcome[1]) for outcome in outcomes)

    def samples(self) -> Samples:
        def finish(shard: _Shard) -> Samples:
            spins, energies, factor, raw = jax.device_get(run_compiled(shard.finish, *shard.arguments, shard.state))
            if self.guarded and not self.model.expectation(factor) <= self.model.expectation(shard.start):
                spins, energies, factor, raw = jax.device_get(
                    run_compiled(shard.finish, *shard.arguments, shard.first_state)
                )
            history = np.concatenate([[self.model.expectation(shard.start)], *shard.history]) if self.record else None
            return Samples(spins, energies, factor, raw, history)

        parts = self.session.in_parallel(finish, self.shards)
        lowest = min(parts, key=lambda part: part.energies.min())
        return Samples(np.hstack([p.spins for p in parts]), np.concatenate([p.energies for p in parts]), *lowest[2:])

    def reports(self) -> list[dict[str, Any]]:
        return [self.kernels.report(shard.state) for shard in self.shards] if self.kernels.report else []
