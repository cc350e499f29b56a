"""What runs in a worker's process. `serve` takes one round's order and returns its reply.

An executor may send a round to any process, so rounds are not tied to searches. A round goes to a
search of this process that is between rounds, or begins a new one. The search runs in a thread of
its own. If no further round comes, it first pauses and is later given up.
"""

import math
import pickle
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dem_jax.runtime import devices, loading
from dem_jax.runtime.session import Session
from dem_jax.search import auto
from dem_jax.search.answers import Answer
from dem_jax.search.findings import Findings, Parents
from dem_jax.search.remote.messages import (
    Brief,
    Ending,
    Order,
    Proven,
    Reply,
    packed,
    pickled,
    unpacked,
)
from dem_jax.search.search import members_for, search
from dem_jax.search.subsolver import Job
from dem_jax.search.view import View

PAUSE_SECONDS = 0.2
"""A search goes on for this long after a round, to bridge the gap to the next. Then it leaves the
core to others."""
LOOKS_A_PAUSE = 20
"""How often in that many seconds a paused search looks for its next round."""
LEASE_SECONDS = 2.0
"""A search is given up once it has had no round for this long, plus `LEASE_ROUNDS`."""
LEASE_ROUNDS = 4
"""The rest of that wait, in lengths of its last round."""
MEMORY_SECONDS = 60.0
"""How long a process keeps the problem after its last round."""
CLOCK_TOLERANCE = 0.1
"""A search begins again if its first order was on the way for this much longer than a later one."""


class _Search:
    """It runs in a thread of its own, so that a run can outlast many rounds."""

    def __init__(self, brief: Brief, number: int, seconds_left: float) -> None:
        self.number = number
        self.is_in_a_round = True
        self.has_sent_its_ending = False
        self._brief = brief
        self._idle_since = math.inf
        self._lease = math.inf
        self._known = set[bytes]()
        self._gain = dict[bytes, str]()
        self._has_gained = Future[None]()
        self._begin(seconds_left)

    def _begin(self, seconds_left: float) -> None:
        brief = self._brief
        now = time.perf_counter()
        seed = int(np.random.SeedSequence([brief.seed, self.number]).generate_state(1)[0])
        findings = Findings(brief.problem, brief.request.options.keep, brief.target, now)
        offered = devices.choose(brief.platform)
        session = Session(now, seed, offered, seconds_left, workers=1, progress=False)
        self._pool = findings.pool
        self._parents = Parents.empty()
        findings.parents = self._parents
        self._session = session
        if brief.starts is not None:
            findings.begin_from(brief.starts)
        self._pool.listeners.append(self._note_gain)
        session.pause = lambda: self._wait_for_a_round(session)
        job = Job(View(findings), session, brief.request)
        self._ending = Future[Ending]()
        arguments = (job, self._ending)
        threading.Thread(target=_run, args=arguments, name="dem_jax-remote", daemon=True).start()

    def round(self, order: Order) -> Reply:
        began = time.perf_counter()
        self._idle_since = math.inf
        self._lease = LEASE_SECONDS + LEASE_ROUNDS * order.seconds
        if self._would_end_late(order):
            self._session.interrupted = True
            self._begin(order.seconds_left)
        self._take_in(order)
        self._let_it_search(order)
        ending = self._ending.result() if self._ending.done() else None
        self._idle_since = time.perf_counter()
        self.has_sent_its_ending = ending is not None
        made = self._parents.made
        parents = tuple(packed(self._brief.problem, made.popleft()) for _ in range(len(made)))
        return Reply(self.number, time.perf_counter() - began, self._news(), parents, ending)

    @property
    def was_given_up(self) -> bool:
        return self._session.interrupted

    def _would_end_late(self, order: Order) -> bool:
        if self._ending.done():
            return False
        return self._session.seconds_left > order.seconds_left + CLOCK_TOLERANCE

    def _take_in(self, order: Order) -> None:
        """What the other searches have found."""
        problem = self._brief.problem
        if order.incumbent is not None:
            still_held = self._known & set(self._answers())
            self._known = {order.incumbent} | still_held
            self._pool.offer(unpacked(problem, order.incumbent)[:, None], "remote")
        for search_number, parent in order.parents:
            if search_number != self.number:
                self._parents.received.append(unpacked(problem, parent))

    def _let_it_search(self, order: Order) -> None:
        """Wait until the search or the round ends. After the least time, a gain ends the round."""
        if order.seconds == math.inf:
            wait([self._ending])
            return
        has_ended = wait([self._ending], order.least_seconds).done
        if not has_ended:
            events: list[Future[Any]] = [self._ending, self._has_gained]
            wait(events, order.seconds - order.least_seconds, FIRST_COMPLETED)

    def _answers(self) -> dict[bytes, str]:
        """The pool's, and this search's last own gain.

        The pool may have dropped that for another search's answer, but fusion can still use it.
        """
        pool = self._pool
        with pool.lock:
            answers = {packed(pool.problem, each.x): pool.stage for each in pool.answers}
            return answers | self._gain

    def _news(self) -> tuple[tuple[bytes, str], ...]:
        with self._pool.lock:
            news = {x: stage for x, stage in self._answers().items() if x not in self._known}
            self._has_gained = Future()
        self._known |= news.keys()
        return tuple(news.items())

    def _note_gain(self, answer: Answer, stage: str, _: float) -> None:
        if stage != "remote":
            self._gain = {packed(self._pool.problem, answer.x): stage}
            if not self._has_gained.done():
                self._has_gained.set_result(None)

    def _wait_for_a_round(self, session: Session) -> None:
        while True:
            idle = time.perf_counter() - self._idle_since
            must_pause = idle > PAUSE_SECONDS and not session.abandoned
            if not must_pause:
                return
            session.interrupted |= idle > self._lease
            time.sleep(PAUSE_SECONDS / LOOKS_A_PAUSE)


def _run(job: Job, ending: Future[Ending]) -> None:
    session = job.session
    try:
        with session:
            stop_reason, report = search(job, auto.on_a_worker(members_for(job)))
        proven = Proven.of(job.view.claims)
        notes = tuple(session.notes)
        ending.set_result(Ending(stop_reason, report, proven, notes, session.diagnostics))
    except Exception as error:
        ending.set_exception(error)


@dataclass
class _Solve:
    """What this process holds of one solve: a search for each task that it takes at once."""

    brief: Brief
    searches: list[_Search] = field(default_factory=list)
    forgetting: threading.Timer | None = None

    def search_for(self, order: Order) -> _Search:
        """One that is between rounds, if there is one, and otherwise a new one."""
        self.searches = [
            each for each in self.searches if each.is_in_a_round or not each.was_given_up
        ]
        free = [each for each in self.searches if not each.is_in_a_round]
        is_whole_search = order.seconds == math.inf
        if is_whole_search or not free:
            new = _Search(self.brief, order.number, order.seconds_left)
            self.searches.append(new)
            return new
        chosen = min(free, key=lambda each: each.has_sent_its_ending)
        chosen.is_in_a_round = True
        return chosen


_solves: dict[str, _Solve] = {}
_lock = threading.Lock()


def serve(message: bytes) -> bytes:
    """One round: from a pickled `Order` to a pickled `Reply`."""
    loading.load()
    order: Order = pickle.loads(message)
    with _lock:
        if order.solve not in _solves:
            if order.brief is None:
                return pickled(None)
            _solves[order.solve] = _Solve(pickle.loads(order.brief))
        solve = _solves[order.solve]
        own = solve.search_for(order)
    try:
        return pickled(own.round(order))
    finally:
        with _lock:
            own.is_in_a_round = False
            if solve.forgetting is not None:
                solve.forgetting.cancel()
            solve.forgetting = threading.Timer(MEMORY_SECONDS, _forget, [order.solve])
            solve.forgetting.daemon = True
            solve.forgetting.start()


def _forget(name: str) -> None:
    with _lock:
        if name in _solves and not any(each.is_in_a_round for each in _solves[name].searches):
            del _solves[name]
