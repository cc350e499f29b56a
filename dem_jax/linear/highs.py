"""Calls to HiGHS. It can take seconds to notice that it should stop, so it runs in a process that can be killed.

A process that ends its task in time waits for the next.
"""

import atexit
import contextlib
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dem_jax.linear.program import Program

POLL_SECONDS = 0.01
WIDE, FEW_COLUMNS = 8, 1000
"""Sifting pays past the first number of columns for each row, plus the second."""
Handlers = Mapping[str, Callable[[Any], object]]
"""By the kind of message that `server.py` sends during a run."""


class HighsFailed(Exception):
    """Its process could not start or ended by itself, or it refused the program."""


class Limits(NamedTuple):
    """`checks` are the times that HiGHS asks whether to stop. Unlike seconds, they are the same in every run."""

    must_stop: Callable[[], bool] = bool
    seconds: float = math.inf
    checks: float = math.inf
    pivots: float = math.inf


class Outcome(NamedTuple):
    """`status` is HiGHS's own name for it, or "killed". `duals` are the ray of an infeasible relaxation."""

    status: str = "killed"
    bound: float = -math.inf
    pivots: int = 0
    duals: np.ndarray | None = None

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
    def has_failed(self) -> bool:
        """Whether it ended in any way but with a verdict, or at a limit that it was given."""
        was_stopped = self.status in ("killed", "kInterrupt", "kTimeLimit", "kIterationLimit", "kSolutionLimit")
        return not (self.is_optimal or self.is_infeasible or self.may_be_unbounded or was_stopped)


class _Process:
    """Threads do the reading and the writing, so that a caller never waits on a pipe."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("server.py"))]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        try:  # In a session of its own it does not get the terminal's Ctrl-C.
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            self._child = subprocess.Popen(command, env=environment, start_new_session=True, **pipes)
            self.outbox, self.inbox = queue.SimpleQueue[Any](), queue.SimpleQueue[tuple[str, Any]]()
            for work in (self._write, self._read):
                threading.Thread(target=work, name="dem_jax-highs", daemon=True).start()
        except (OSError, RuntimeError) as error:
            raise HighsFailed(str(error)) from error
        self.outbox.put(sys.path)
        _running.add(self)

    def _write(self) -> None:
        assert self._child.stdin is not None
        with contextlib.suppress(OSError), self._child.stdin as pipe:
            while (message := self.outbox.get()) is not None:
                pickle.dump(message, pipe)
                pipe.flush()

    def _read(self) -> None:
        assert self._child.stdout is not None
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), self._child.stdout as pipe:
            while True:
                self.inbox.put(pickle.load(pipe))
        self.kill()
        self.inbox.put(("error", f"its process ended with status {self._child.wait()}"))

    @property
    def is_alive(self) -> bool:
        return self in _running

    def kill(self) -> None:
        _running.discard(self)
        self._child.kill()
        self.outbox.put(None)


_running: set[_Process] = set()
_idle: list[_Process] = []
_lock = threading.Lock()


@atexit.register
def _kill_all() -> None:
    for process in list(_running):
        process.kill()


if hasattr(os, "register_at_fork"):  # The parent's processes are not a child's to use or to kill.
    os.register_at_fork(after_in_child=_running.clear)


def _taken() -> _Process:
    with _lock:
        while _idle:
            if (process := _idle.pop()).is_alive:
                return process
    return _Process()


def branch_and_bound(
    program: Program,
    limits: Limits,
    handlers: Handlers,
    start: np.ndarray | None = None,
    news: Callable[[], np.ndarray | None] = lambda: None,
    **options: object,
) -> Outcome:
    """`start` is a solution, and `news` is asked now and then for a better one."""
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0} | options
    task = {"is_relaxed": False, "start": start, "most_checks": limits.checks}
    return _run(program, task, options, limits, handlers, news)


def relax(
    program: Program,
    limits: Limits,
    handlers: Handlers,
    dives: bool = False,
    start: np.ndarray | None = None,
    **options: object,
) -> Outcome:
    """Solve the LP. The handler "relaxed" gets its values and duals, and "answer" what a dive ends at.

    With a solution to `start` from, a wide LP is solved by sifting.
    """
    if limits.pivots < math.inf:
        options |= {"simplex_iteration_limit": int(limits.pivots)}
    is_wide = program.matrix.shape[1] > WIDE * program.matrix.shape[0] + FEW_COLUMNS and not program.bounds.lower.any()
    task = {"is_relaxed": True, "dives": dives * program.n, "start": start if is_wide else None}
    return _run(program, task, options, limits, handlers, lambda: None)


def _run(
    program: Program,
    task: dict[str, Any],
    options: dict[str, object],
    limits: Limits,
    handlers: Handlers,
    news: Callable[[], np.ndarray | None],
) -> Outcome:
    matrix = program.matrix
    task |= {name: getattr(program, name) for name in ("costs", "lower", "upper", "is_whole")}
    task["least"], task["most"] = program.bounds
    task["matrix"] = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    process, outcome = _taken(), None
    try:
        process.outbox.put(("solve", task | {"options": options | {"time_limit": max(limits.seconds, 0.0)}}))
        while not limits.must_stop():
            if (solution := news()) is not None:
                process.outbox.put(("answer", solution))
            try:
                kind, content = process.inbox.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if kind == "error":
                raise HighsFailed(content)
            if kind == "end":
                return (outcome := Outcome(**content))
            if kind in handlers:
                handlers[kind](content)
        return Outcome()
    finally:
        if outcome is None:
            process.kill()
        else:
            _idle.append(process)
