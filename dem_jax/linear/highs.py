"""Calls to HiGHS. It can take seconds to notice that it should stop, so it runs in a server.

An LP can be solved in slices, each of which goes on where the last was cut off:

    outcome = relax(program, Limits(pivots=1000), handlers, presolve="off")
    while outcome.resume is not None:
        outcome = relax(program, Limits(pivots=1000), handlers, resume=outcome.resume)
"""

import math
import queue
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dem_jax.linear import server
from dem_jax.linear.program import Program
from dem_jax.linear.server import Model, Resume, Task
from dem_jax.system.child import Message
from dem_jax.system.servers import Server, Servers

POLL_SECONDS = 0.01
"""How often a caller is asked whether to stop."""
COLUMNS_A_ROW = 8
"""Sifting pays past this many columns for each row, plus `FEW_COLUMNS`."""
FEW_COLUMNS = 1000
"""An LP with no more columns than this is never sifted."""

Handlers = Mapping[str, Callable[[Any], object]]
"""By the kind of reply that `server.py` sends during a run."""
News = Callable[[], np.ndarray | None]
"""Gives a solution that HiGHS has not had, if there is one."""

_servers = Servers(server, {"OPENBLAS_NUM_THREADS": "1"})


class HighsFailed(Exception):
    """Its process could not start or ended by itself, or it refused the program."""


class Limits(NamedTuple):
    """When a run ends without a verdict.

    Attributes:
        must_stop: once it is true the call returns at once, and the rest of the run is lost.
        seconds: by HiGHS's own clock, which does not count the loading of the program.
        checks: how often branch and bound may ask whether to stop. It is the same in every run.
        pivots: of an LP, over all rounds of sifting. A dive gets as many again.
    """

    must_stop: Callable[[], bool] = bool
    seconds: float = math.inf
    checks: float = math.inf
    pivots: float = math.inf


class Outcome(NamedTuple):
    """How a run ended.

    Attributes:
        status: HiGHS's own name for it, or "killed" after `must_stop`.
        pivots: those of this call alone.
        duals: the ray of an infeasible LP.
        resume: where to go on from, if an LP was cut off by its seconds or its pivots.
    """

    status: str = "killed"
    bound: float = -math.inf
    pivots: int = 0
    duals: np.ndarray | None = None
    resume: Resume | None = None

    @property
    def is_optimal(self) -> bool:
        return self.status == "kOptimal"

    @property
    def is_infeasible(self) -> bool:
        return self.status == "kInfeasible"

    @property
    def may_be_unbounded(self) -> bool:
        return self.status in ("kUnbounded", "kUnboundedOrInfeasible")

    @property
    def has_ended(self) -> bool:
        """Whether a longer run would be of no use."""
        return self.is_optimal or self.is_infeasible or self.may_be_unbounded or self.has_failed

    @property
    def has_failed(self) -> bool:
        """Whether it ended in any way but with a verdict, or at a limit that it was given."""
        was_stopped = self.status in ("killed", "kSolutionLimit", *server.CUT_OFF)
        return not (self.is_optimal or self.is_infeasible or self.may_be_unbounded or was_stopped)


def branch_and_bound(
    program: Program,
    limits: Limits,
    handlers: Handlers,
    start: np.ndarray | None = None,
    news: News = lambda: None,
    **options: object,
) -> Outcome:
    """`start` is a solution, and `news` is asked now and then for a better one."""
    task = Task(
        _model_of(program),
        {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0} | options,
        limits.seconds,
        is_relaxed=False,
        start=start,
        checks=limits.checks,
    )
    return _run(task, limits, handlers, news)


def relax(
    program: Program,
    limits: Limits,
    handlers: Handlers,
    dives: bool = False,
    start: np.ndarray | None = None,
    resume: Resume | None = None,
    **options: object,
) -> Outcome:
    """Solve the LP. The handler "relaxed" gets its values and duals, and "answer" a dive's end.

    With a solution to `start` from, a wide LP is solved by sifting. With the `resume` of an
    earlier outcome for this program, it goes on as it began, whatever `start` is now.
    """
    rows, columns = program.matrix.shape
    is_wide = columns > COLUMNS_A_ROW * rows + FEW_COLUMNS
    can_be_sifted = is_wide and not program.bounds.lower.any()
    task = Task(
        _model_of(program),
        options,
        limits.seconds,
        is_relaxed=True,
        start=start if can_be_sifted else None,
        pivots=limits.pivots,
        bits_to_dive_on=program.n if dives else 0,
        resume=resume,
    )
    return _run(task, limits, handlers, lambda: None)


def _model_of(program: Program) -> Model:
    return Model(
        costs=program.costs,
        least=program.bounds.lower,
        most=program.bounds.upper,
        lower=program.lower,
        upper=program.upper,
        pointers=program.matrix.indptr.astype(np.int32),
        columns=program.matrix.indices.astype(np.int32),
        values=program.matrix.data,
        is_whole=program.is_whole,
    )


def _run(task: Task, limits: Limits, handlers: Handlers, news: News) -> Outcome:
    try:
        taken = _servers.take(limits.must_stop)
    except (OSError, RuntimeError) as error:
        raise HighsFailed(str(error)) from error
    if taken is None:
        return Outcome()
    last_reply = None
    try:
        taken.orders.put(("solve", task))
        last_reply = _follow(taken, limits, handlers, news)
    finally:
        if last_reply is None:
            _servers.call_off(taken)
    if last_reply is None:
        return Outcome()
    kind, content = last_reply
    if kind == "error":
        _servers.discard(taken)
        raise HighsFailed(content)
    _servers.give_back(taken)
    return Outcome(**content)


def _follow(taken: Server, limits: Limits, handlers: Handlers, news: News) -> Message | None:
    """Handle a run's replies. Return the last one, or None if the caller must stop before it."""
    while not limits.must_stop():
        if (solution := news()) is not None:
            taken.orders.put(("answer", solution))
        try:
            kind, content = taken.replies.get(timeout=POLL_SECONDS)
        except queue.Empty:
            continue
        if kind in ("end", "error"):
            return kind, content
        if kind in handlers:
            handlers[kind](content)
    return None
