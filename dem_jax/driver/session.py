"""What one call of `solve` shares among its runs: the clock, the threads, the archive and the progress bar."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from dem_jax.driver.archive import Archive
from dem_jax.driver.devices import Devices
from dem_jax.driver.meanwhile import STAGE, HostSearch, is_pending

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")
Value = TypeVar("Value")

REDRAW_SECONDS = 0.1
SET_UP_SECONDS = 1.0
"""Set-up that takes longer is that of a large problem, whose first compiled answer may come late too."""


class OutOfTime(Exception):
    """The deadline passed during work that cannot be cut short, such as compilation."""


class Session:
    """Use it in a `with` block.

    Attributes:
        deadline: on the clock of `time.perf_counter`, or infinity.
        interrupted: whether Ctrl-C was pressed, or the user's own function said to stop.
        should_stop: asked whenever the bar would be redrawn.
        activity: the name of the running stage and its progress, for the bar.
        bound: the best that is proven so far, if any, for the bar.
        background: threads for set-up that may outlast the deadline.
        workers: threads for the runs.
        host: the search that runs while the session waits, if there is to be one.
    """

    def __init__(
        self,
        archive: Archive,
        seed: int,
        devices: Devices,
        time_limit: float | None,
        workers: int,
        progress: bool | None,
    ) -> None:
        self.archive, self.seed, self.devices = archive, seed, devices
        self.deadline = math.inf if time_limit is None else archive.started + time_limit
        self.compile_seconds = 0.0
        self.interrupted = False
        self.should_stop: Callable[[], object] = bool
        self.notes: list[str] = []
        self.diagnostics: dict[str, float] = {}
        self.activity = ("", 0.0)
        self.bound: float | None = None
        self.background = ThreadPoolExecutor(4, "dem_jax-set-up")
        self.workers = ThreadPoolExecutor(workers, "dem_jax-run")
        self.host: HostSearch | None = None
        self._grace = 0.0 if time_limit is None else max(0.05 * time_limit, 0.25)
        self._closed, self._given = False, archive
        self._bar = _progress_bar(progress)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed = True
        for pool in (self.workers, self.background):
            pool.shutdown(wait=False)
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def abandoned(self) -> bool:
        """Whether the workers should stop at the end of their chunks, whatever the clock says."""
        return self.interrupted or self._closed

    @property
    def must_stop(self) -> bool:
        return self.abandoned or self.archive.reached_target or self.seconds_left <= 0

    @contextlib.contextmanager
    def using(self, archive: Archive) -> Iterator[None]:
        """Within the block, answers go to this archive, and its problem is the one to search."""
        outer, self.archive = self.archive, archive
        try:
            yield
        finally:
            self.archive = outer

    @contextlib.contextmanager
    def for_a_share(self, share: float) -> Iterator[None]:
        """Within the block, the deadline is at this share of the time that is left. Running out only ends the block."""
        deadline = self.deadline
        if deadline < math.inf:
            self.deadline -= (1 - share) * max(self.seconds_left, 0)
        try:
            with contextlib.suppress(OutOfTime):
                yield
        finally:
            self.deadline = deadline

    @contextlib.contextmanager
    def host_search(self, competes: bool) -> Iterator[None]:
        """Under a time limit, the host searches during the block's waits.

        Unless it `competes`, its answers count only if the block ends with no other.
        """
        archive = self.archive
        if self.host is not None:  # An outer block has one already.
            yield
            return
        if self.deadline < math.inf:
            answers = archive if competes else Archive(archive.problem, archive.keep, None, archive.started)
            self.host = HostSearch(answers, self.seed, self.deadline)
        try:
            yield
        finally:
            host, self.host = self.host, None
            if not archive.answers and host is not None and host.archive.answers:
                archive.offer(np.column_stack([answer.x for answer in host.archive.answers]), STAGE)

    def count(self, **amounts: float) -> None:
        """Add to the diagnostics."""
        for name, amount in amounts.items():
            self.diagnostics[name] = self.diagnostics.get(name, 0) + amount

    def in_parallel(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """`function` of each item, on the workers. Ctrl-C asks them to stop, and a second one stops the wait.

        A compiled call cannot be cut short, so soon after the deadline it is left to end by itself.
        """
        futures = [self.workers.submit(function, item) for item in items]
        while True:
            try:
                self.show()
                finished, running = wait(futures, min(self.seconds_left + self._grace, REDRAW_SECONDS), FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                if self.seconds_left < -self._grace:
                    raise OutOfTime
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self.interrupted = True

    def before_deadline(self, function: Callable[[], Value]) -> Value:
        """Call `function`, but give up on it at the deadline."""
        (value,) = self._await([self.background.submit(function)], patience=SET_UP_SECONDS)
        return value

    def set_up(self, function: Callable[[], Value]) -> Value:
        """`before_deadline`, unless there is no deadline or the problem is too small to take long."""
        problem = self.archive.problem
        size = problem.n + problem.quadratic.nnz + (problem.constraints.matrix.nnz if problem.constraints else 0)
        return function() if self.deadline == math.inf or size < 5000 else self.before_deadline(function)

    def compiled(self, futures: Sequence[Future[Value]]) -> list[Value]:
        """Wait for programs to compile. One that misses the deadline serves a later solve."""
        if not is_pending(futures):
            return [future.result() for future in futures]
        started = time.perf_counter()
        try:
            return self._await(futures)
        finally:
            self.compile_seconds += time.perf_counter() - started

    @contextlib.contextmanager
    def head_start(self) -> Iterator[list[Future[Any]]]:
        """`HostSearch.head_start`, if there is a host search. Its time counts as compilation."""
        if self.host is None:
            yield []
            return
        with self.host.head_start() as futures:
            yield futures
            began, must_wait = time.perf_counter(), is_pending(futures)
        if must_wait:
            self.compile_seconds += time.perf_counter() - began

    def _await(self, futures: Sequence[Future[Value]], patience: float = math.inf) -> list[Value]:
        """The host searches meanwhile, once the wait has outlasted `patience` or if time is short."""
        began, host = time.perf_counter(), self.host
        # A little grace lets quick work through under a limit of zero, and spares it a search that it does not need.
        wait(futures, min(max(self.seconds_left / 10, 0.01), REDRAW_SECONDS))
        while is_pending(futures):
            if self.seconds_left <= 0 or self.interrupted or (host and host.archive.reached_target):
                raise OutOfTime
            self.show()
            if not (host and (host.is_urgent or time.perf_counter() - began > patience) and host.anneal(futures)):
                wait(futures, min(self.seconds_left, REDRAW_SECONDS / 5))
        return [future.result() for future in futures]

    def show(self) -> None:
        """Redraw the bar, and give the user a chance to stop."""
        self.interrupted = self.interrupted or bool(self.should_stop())
        if self._bar is None:
            return
        name, progress = self.activity
        if self.deadline < math.inf:
            progress = 1 - self.seconds_left / max(self.deadline - self.archive.started, 1e-9)
        self._bar.set_description_str(name, refresh=False)
        if self._given.answers:
            best = self._given.best
            words = f"misses by {best.miss:.4g}" if best.miss else f"best {best.objective:.10g}"
            self._bar.set_postfix_str(words if self.bound is None else f"{words}, bound {self.bound:.10g}", False)
        self._bar.update(min(max(progress, 0.0), 0.9999) - self._bar.n)


def _progress_bar(wanted: bool | None) -> "tqdm | None":
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        return None
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(total=1.0, bar_format=layout, leave=False, delay=0 if wanted else 0.5, miniters=0)
