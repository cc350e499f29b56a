"""What the runs of one solve share: the clock, the threads, the notes and the progress bar."""

import itertools
import math
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, Any, Self, TypeVar

from dem_jax.runtime import loading

if TYPE_CHECKING:
    from tqdm import tqdm

    from dem_jax.runtime.devices import Devices

Item = TypeVar("Item")
Value = TypeVar("Value")

POLL_SECONDS = 0.1
"""The time between two chances for the user to stop."""
GRACE_SHARE = 0.05
"""A compiled call is still waited for until this share of the time limit has passed after it."""
LEAST_GRACE = 0.25
"""In seconds, the least that this wait is."""
SET_UP_THREADS = 16
"""Most of them only wait for the compiler."""


class OutOfTime(Exception):
    """The deadline passed during work that cannot be cut short, such as compilation."""


class Session:
    """Use it in a `with` block.

    Attributes:
        deadline: on the clock of `time.perf_counter`, or infinity.
        interrupted: whether Ctrl-C was pressed, or the user's own function said to stop.
        on_poll: called now and then in the caller's thread. It returns whether to stop.
        pause: called often by a search's threads. It blocks while the cores are not theirs to use.
        activity: the name of what is running and its progress, for the bar.
        standing: gives the best answer and bound in words, for the bar.
        background: threads for set-up that may outlast the deadline.
        workers: threads for the runs, enough for two side by side.
    """

    def __init__(
        self,
        started: float,
        seed: int,
        devices: "Devices | None",
        time_limit: float | None,
        workers: int,
        progress: bool | None,
    ) -> None:
        self.started = started
        self.seed = seed
        self.deadline = math.inf if time_limit is None else started + time_limit
        self.compile_seconds = 0.0
        self.interrupted = False
        self.activity = ("", 0.0)
        self.on_poll: Callable[[], object] = bool
        self.pause: Callable[[], object] = bool
        self.standing: Callable[[], str] = str
        self.notes: list[str] = []
        self.diagnostics: dict[str, float] = {}
        self.background = ThreadPoolExecutor(SET_UP_THREADS, "dem_jax-set-up")
        self.workers = ThreadPoolExecutor(2 * workers, "dem_jax-run")
        self._devices = devices
        self._run_numbers = itertools.count()
        self._waited = defaultdict[int, float](float)
        self._grace = 0.0 if time_limit is None else max(GRACE_SHARE * time_limit, LEAST_GRACE)
        self._closed = False
        self._thread = threading.current_thread()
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
    def devices(self) -> "Devices":
        """If the session was given none, they are JAX's CPUs."""
        if self._devices is None:
            loading.load()
            from dem_jax.runtime.devices import choose

            self._devices = choose(None)
        return self._devices

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def is_overdue(self) -> bool:
        """Whether it is too late to wait even for work that cannot be cut short."""
        return self.seconds_left < -self._grace

    @property
    def abandoned(self) -> bool:
        """Whether all work should stop, whatever the clock says."""
        return self.interrupted or self._closed

    def next_run_number(self) -> int:
        """A number that tells a run's random numbers from those of the others."""
        return next(self._run_numbers)

    def count(self, **amounts: float) -> None:
        """Add to the diagnostics."""
        for name, amount in amounts.items():
            self.diagnostics[name] = self.diagnostics.get(name, 0) + amount

    def in_parallel(self, function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Apply `function` to each item, on the workers.

        Ctrl-C asks them to stop, and a second one stops the wait. A compiled call cannot be cut
        short, so soon after the deadline it is left to end by itself.
        """
        futures = [self.workers.submit(function, item) for item in items]
        while True:
            try:
                self.poll()
                timeout = min(self.seconds_left + self._grace, POLL_SECONDS)
                finished, running = wait(futures, timeout, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                if self.is_overdue:
                    raise OutOfTime
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self.interrupted = True

    def before_deadline(self, function: Callable[[], Value]) -> Value:
        """Call `function`, but give up on it at the deadline."""
        return self._awaited([self.background.submit(function)])[0]

    def compiled(self, futures: Sequence[Future[Value]]) -> list[Value]:
        """Wait for programs to compile. One that misses the deadline serves a later solve."""
        began = time.perf_counter()
        must_wait = is_pending(futures)
        try:
            return self._awaited(futures)
        finally:
            waited = time.perf_counter() - began if must_wait else 0.0
            self.compile_seconds += waited
            self._waited[threading.get_ident()] += waited

    def working_clock(self) -> float:
        """Seconds, on a clock that stands still while this thread waits for programs."""
        return time.perf_counter() - self._waited[threading.get_ident()]

    def _awaited(self, futures: Sequence[Future[Value]]) -> list[Value]:
        while True:
            timeout = min(max(self.seconds_left, POLL_SECONDS / 10), POLL_SECONDS)
            if not wait(futures, timeout).not_done:
                return [future.result() for future in futures]
            self.poll()
            if self.seconds_left <= 0 or self.abandoned:
                raise OutOfTime

    def poll(self) -> None:
        """In the caller's thread, give the user a chance to stop, and redraw the bar."""
        if threading.current_thread() is not self._thread:
            return
        self.interrupted = bool(self.on_poll()) or self.interrupted
        if self._bar is None:
            return
        name, progress = self.activity
        if self.deadline < math.inf:
            progress = 1 - self.seconds_left / max(self.deadline - self.started, 1e-9)
        self._bar.set_description_str(name, refresh=False)
        self._bar.set_postfix_str(self.standing(), refresh=False)
        self._bar.update(min(max(progress, 0.0), 0.9999) - self._bar.n)


def is_pending(futures: Sequence[Future[Any]]) -> bool:
    return not all(future.done() for future in futures)


def _is_on_a_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _progress_bar(wanted: bool | None) -> "tqdm | None":
    is_shown = _is_on_a_terminal() if wanted is None else wanted
    if not is_shown:
        return None
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    return tqdm(total=1.0, bar_format=layout, leave=False, delay=0 if wanted else 0.5, miniters=0)
