"""What every subsolver is: something that does a slice of work within a budget, and reads and feeds the pool."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from dem_jax.runtime.session import Session
from dem_jax.runtime.solvers import Request
from dem_jax.search.pool import View

if TYPE_CHECKING:
    from dem_jax.runtime.stages import Stage


class Job(NamedTuple):
    """What a subsolver is made for: a problem with its pool, the solve's clock and threads, and what was asked."""

    view: View
    session: Session
    request: Request
    proof: Literal["bound", "prove"] | None = None

    @property
    def fills_time(self) -> bool:
        """If not, subsolvers count their work, and any time limit only cuts them short."""
        return self.session.deadline < math.inf and self.request.options.fill_time

    @property
    def proofs_may_answer(self) -> bool:
        """If not, only a bound is wanted from them, and the answer must be the named solver's."""
        return self.proof == "prove" or self.request.solver.is_auto


class Budget(NamedTuple):
    """For one slice.

    Attributes:
        end: when the subsolver's time is up, on the clock of `time.perf_counter`. It may take several slices.
        is_called_off: whether to stop at once, whatever the clock says.
        cores: how many are free, if subsolvers that run beside it have taken some.
    """

    end: float
    is_called_off: Callable[[], bool]
    cores: int | None = None

    @property
    def seconds_left(self) -> float:
        return self.end - time.perf_counter()

    def within(self, seconds: float) -> "Budget":
        return self._replace(end=min(time.perf_counter() + seconds, self.end))

    def must_stop(self) -> bool:
        return self.is_called_off() or self.seconds_left <= 0


class Report(NamedTuple):
    """What a result says besides the answers: the options with their defaults, what ran, and any further fields."""

    request: Request
    stages: "tuple[Stage, ...]" = ()
    fields: dict[str, Any] | None = None
    on_host: tuple[tuple[str, dict[str, Any]], ...] = ()

    @property
    def plan(self) -> tuple[tuple[str, dict[str, Any]], ...]:
        """The name and the options of each search that ran, on the host and then compiled."""
        return (*self.on_host, *((stage.name, stage.request.as_dict()) for stage in self.stages))


class Subsolver:
    """Only `run` must be defined. A function from a `Job` makes one, or gives None where it does not apply.

    Attributes:
        name: under which its seconds and gains are reported.
        share: its first claim on the time, beside 1 for what the problem's structure favours. With less, it runs
            only under a time limit.
        next_seconds: about what its next slice would take.
        least_seconds: the shortest slice that is of any use.
        is_finished: whether it has nothing left to do. One that does not fill time must come to that by itself.
        has_converged: whether it holds that the incumbent cannot be improved, with or without a proof.
        was_cut_short: whether the clock took any work from it.
        has_had_its_usual_run: whether it has done what it would without a time limit.
        proves: whether it works on the bound. Then it competes with no search, and `share` is of all the time.
        waits: whether it may come after others. If not, it has one slice before any later search is made.
        runs_beside: whether it keeps one core busy, in one slice, so that others should go on meanwhile.
        sees_every_term: whether it works in float64.
    """

    name, share, next_seconds, least_seconds = "", 1.0, 0.02, 0.01
    is_finished = has_converged = was_cut_short = proves = runs_beside = False
    has_had_its_usual_run = sees_every_term = waits = True

    def __init__(self, job: Job) -> None:
        self.job, self.view, self.session, self.pool = job, job.view, job.session, job.view.pool

    @property
    def is_ready(self) -> bool:
        """Whether the pool has what it needs for a slice."""
        return True

    def compile_seconds(self) -> float:
        """About what `prepare` would cost, on one core."""
        return 0.0

    def prepare(self) -> list[Future[Any]]:
        """Begin to compile or load, unless that has begun. The next slice needs what is returned."""
        return []

    def run(self, budget: Budget) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Called once the search is over, for work that goes on between slices."""

    def report(self) -> Report:
        return Report(self.job.request)
