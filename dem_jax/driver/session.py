"""What one call of `solve` shares among its runs: the clock, the workers, the archive and the progress bar."""

import math
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from dem_jax.driver import programs
from dem_jax.driver.archive import Archive

Value = TypeVar("Value")


class OutOfTime(Exception):
    """The deadline passed during work that cannot be cut short, such as compilation."""


def default_workers() -> int:
    """One per device. A single CPU device runs calls from several threads at once, so there it is one per core."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return len(devices)
    return min(16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


class Session:
    def __init__(
        self, archive: Archive, started: float, time_limit: float | None, workers: int, progress: bool | None
    ) -> None:
        self.archive, self.started = archive, started
        self.deadline = math.inf if time_limit is None else started + time_limit
        self.devices = jax.local_devices()
        self.compile_seconds = 0.0
        self.interrupted = False
        self.notes: list[str] = []
        self.diagnostics: Counter[str] = Counter()
        self._workers = ThreadPoolExecutor(workers, "dem_jax-run")
        self._builders = ThreadPoolExecutor(2, "dem_jax-compile")
        self._bar: Any = None
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, delay=0 if progress else 0.5, miniters=0)

    def close(self) -> None:
        for pool in (self._workers, self._builders):
            pool.shutdown(wait=False)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def must_stop(self) -> bool:
        return self.interrupted or self.archive.reached_target or self.seconds_left <= 0

    def in_parallel(self, function: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
        """`function` of each item, on the workers."""
        futures = [self._workers.submit(function, item) for item in items]
        return [future.result() for future in futures]

    def build(self, function: Callable[[], Value]) -> Value:
        """Call `function`, but give up on it at the deadline."""
        return self._await([self._builders.submit(function)])[0]

    def compile(self, requests: Iterable[tuple[Callable[..., Any], tuple[Any, ...], Any]]) -> list[Any]:
        """The executable of each (function, arguments, device). One that misses the deadline serves a later solve."""
        started = time.perf_counter()
        futures = [programs.executable(self._builders, *request) for request in requests]
        if all(future.done() for future in futures):
            return [future.result() for future in futures]
        try:
            return self._await(futures)
        finally:
            self.compile_seconds += time.perf_counter() - started

    def _await(self, futures: list[Future[Value]]) -> list[Value]:
        # A little grace lets quick work through under a limit of zero.
        timeout = None if self.deadline == math.inf else min(max(self.seconds_left, 0.01), 1e6)
        if wait(futures, timeout).not_done:
            raise OutOfTime
        return [future.result() for future in futures]

    def show(self, stage: str, progress: float) -> None:
        if self._bar is None:
            return
        if self.deadline < math.inf:
            progress = 1 - self.seconds_left / max(self.deadline - self.started, 1e-9)
        self._bar.set_description_str(stage, refresh=False)
        if self.archive.answers:
            self._bar.set_postfix_str(f"best {self.archive.answers[0][0]:.10g}", refresh=False)
        self._bar.update(min(max(progress, 0.0), 0.9999) - self._bar.n)
