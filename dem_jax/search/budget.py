"""What a subsolver may spend on one slice, in seconds or in work. It need not know which.

Under a time limit, a budget is real time. Without one it is *work*: the seconds that the subsolver
reckons its steps to take on a usual core. Work is the same in every run, so the solve can be
repeated. One loop serves both:

    while not budget.must_stop():
        sweep()
        budget.spend(SECONDS_A_SWEEP)

Where the loop is another library's, it gets both limits. At most one of them is finite, unless the
user has set a time limit with `fill_time=False`:

    run(time_limit=budget.seconds_left, most_pivots=budget.affordable(SECONDS_A_PIVOT))
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class WallClock:
    """Real time. `used` is a clock that stands still while this thread waits for a compilation."""

    now: Callable[[], float] = time.perf_counter
    used: Callable[[], float] = time.perf_counter

    def spend(self, work: float) -> None:
        """Time passes by itself."""

    def choose(self, seconds: float, work: float) -> float:
        """Whichever of the two it counts."""
        return seconds


class WorkClock:
    """It moves only when work is spent."""

    def __init__(self) -> None:
        self._work = 0.0

    def now(self) -> float:
        return self._work

    def used(self) -> float:
        return self._work

    def spend(self, work: float) -> None:
        self._work += work

    def choose(self, seconds: float, work: float) -> float:
        return work


Clock = WallClock | WorkClock


class Budget(NamedTuple):
    """For one slice. A subsolver may use less of it, and is then asked again later.

    Attributes:
        clock: by which it is counted.
        end: when it is used up, on that clock.
        latest: when the slice must end whatever the clock says, by `time.perf_counter`.
        is_called_off: whether to stop at once, since nothing more is wanted.
        cores: how many are free for it.
    """

    clock: Clock
    end: float = math.inf
    latest: float = math.inf
    is_called_off: Callable[[], bool] = bool
    cores: int = 1

    @property
    def left(self) -> float:
        return self.end - self.clock.now()

    @property
    def seconds_left(self) -> float:
        """In real time."""
        by_the_clock = self.clock.choose(seconds=self.left, work=math.inf)
        return min(by_the_clock, self.latest - time.perf_counter())

    @property
    def deadline(self) -> float:
        """When those are over, by `time.perf_counter`."""
        return time.perf_counter() + self.seconds_left

    def affordable(self, work: float) -> float:
        """How often this much work fits. Where only time counts, that has no limit."""
        return self.clock.choose(seconds=math.inf, work=max(self.left, 0) / work)

    def spend(self, work: float) -> None:
        self.clock.spend(work)

    def part(self, amount: float) -> "Budget":
        """At most this much of it."""
        return self.lasting(min(amount, self.left))

    def lasting(self, amount: float) -> "Budget":
        """This much, for a piece of work that is of no use if it is any shorter."""
        return self._replace(end=self.clock.now() + amount)

    def must_stop(self) -> bool:
        return self.is_called_off() or self.left <= 0 or self.seconds_left <= 0
