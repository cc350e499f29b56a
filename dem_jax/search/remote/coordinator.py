"""The caller's side of a remote search: a subsolver whose work is done by an executor.

It keeps one round under way for each worker, and offers the answers of each reply to the pool. The
next order takes the pool's incumbent along, so a gain soon reaches every worker. A round that fails
is sent again, and what a lost worker had reported is kept.
"""

import itertools
import logging
import math
import pickle
import time
import uuid
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dem_jax.model.problem import is_plain
from dem_jax.runtime.loading import cores
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search import auto, improve
from dem_jax.search.answers import WORST, Rank
from dem_jax.search.budget import Budget
from dem_jax.search.findings import MOST_PARENTS
from dem_jax.search.remote import worker
from dem_jax.search.remote.messages import Brief, Ending, Order, Reply, packed, pickled, unpacked
from dem_jax.search.samples import FUSION_DEGREE
from dem_jax.search.search import members_for, search
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver

ROUND_SHARE = 0.2
"""A round takes this share of the time so far."""
SHORTEST_ROUND = 0.1
"""It takes at least these seconds."""
LONGEST_ROUND = 2.0
"""It takes at most these, unless the executor is slow."""
LATENCIES_A_ROUND = 10
"""It takes at least this many times what the executor needs to deliver it and its reply."""
STARTING_ROUNDS = 2
"""The latencies of this many rounds for each worker may include the start of a process."""

MARGIN_SHARE = 0.01
"""The searches end early by this share of the time, for their last answers to arrive."""
LEAST_MARGIN = 0.05
"""They end early by at least these seconds."""
MOST_MARGIN_SHARE = 0.25
"""They never end early by more than this share of the time."""

RETRIES = 2
"""How often a worker's failed round is tried again."""
LEAST_PATIENCE = 30.0
"""A whole search is late once no worker has replied for these seconds, plus `PATIENCE`."""
PATIENCE = 5
"""The rest of that wait, in multiples of the time that the first reply took."""


class Cluster(NamedTuple):
    """`platform` is that of the devices which the workers are to use."""

    executor: Executor
    workers: int
    platform: str | None

    @classmethod
    def of(cls, executor: Executor, workers: int | None, device: object) -> Self:
        if not isinstance(executor, Executor):
            kind = type(executor).__name__
            hint = "; pass its get_executor()" if hasattr(executor, "get_executor") else ""
            raise TypeError(f"executor must be a concurrent.futures.Executor, not a {kind}{hint}")
        if not (device is None or isinstance(device, str)):
            raise TypeError(
                "with an executor, device must be the name of a platform, such as 'gpu'"
            )
        return cls(executor, workers or _capacity(executor) or cores(), device)


def _capacity(executor: Executor) -> int | None:
    """`Executor` has no way to ask, so this knows only Python's own pools and Dask's."""
    client: Any = getattr(executor, "_client", None)
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None)


def search_remotely(job: Job, cluster: Cluster) -> tuple[str, Report]:
    """`search`, with only the proofs left to this process.

    If every worker is lost, it searches here after all.
    """
    remote = list[Remote]()

    def made(job: Job) -> Remote:
        remote.append(Remote(job, cluster))
        return remote[0]

    stop_reason, report = search(job, auto.on_the_coordinator(members_for(job), made))
    session = job.session
    is_lost = bool(remote) and remote[0].is_lost
    may_go_on = session.seconds_left > 0 and not session.abandoned
    if is_lost and may_go_on:
        failure = remote[0].failure
        note = f"Every remote worker was lost, so the search ran here. The last: {failure}"
        session.notes[:] = [note]
        return search(job)
    request = report.request.with_options(workers=cluster.workers)
    return stop_reason, report._replace(request=request)


@dataclass
class _Slot:
    """One worker's share of the executor."""

    number: int
    sent_at: float = 0.0
    needs_the_brief: bool = True
    failures: int = 0


class Remote(Subsolver):
    """Rounds are sent and received in a thread of their own, so they go on during a proof's slice.

    Attributes:
        failure: the error by which a round failed, in words, if any did.
    """

    role = Role.SEARCH

    def __init__(self, job: Job, cluster: Cluster) -> None:
        super().__init__(job)
        session = self.session
        findings = self.view.findings
        request = job.request.with_options(workers=1, initial=None)
        brief = Brief(
            self.pool.problem,
            request,
            session.seed,
            findings.target,
            findings.starts,
            cluster.platform,
        )

        # What the orders are made from.
        self._cluster = cluster
        self._exchanges = session.deadline < math.inf and request.options.fill_time
        self._brief = pickled(brief)
        self._solve = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._attempts = itertools.count()
        self._end = session.deadline - _margin(session.seconds_left)

        # What each search has reported, by its number.
        self._heard_at: dict[int, float] = {}
        self._endings: dict[int, Ending] = {}
        self._ranks: dict[int, Rank] = {}

        # Each parent comes with how many came before it, and with the search that made it.
        self._parents = deque[tuple[int, int, bytes]](maxlen=MOST_PARENTS)
        self._parents_seen: dict[int, int] = {}
        self._parent_count = 0

        # How the executor is doing.
        now = time.perf_counter()
        has_no_workers = _capacity(cluster.executor) == 0
        self._silence_is_due = now if has_no_workers else now + LEAST_PATIENCE
        self._rounds: dict[Future[bytes], _Slot] = {}
        self._latencies: list[float] = []
        self._failed = 0
        self.failure = ""

        self._is_closed = False
        self._has_answered = Future[None]()
        self._exchange = session.background.submit(self._exchange_rounds)

    @property
    def is_lost(self) -> bool:
        return self._failed == self._cluster.workers

    def prepare(self) -> list[Future[Any]]:
        return [self._has_answered]

    def run(self, budget: Budget) -> Status:
        while not (self._exchange.done() or budget.must_stop()):
            wait([self._exchange], min(max(budget.seconds_left, 0), POLL_SECONDS / 4))
            self.session.poll()
        return Status.FINISHED if self._exchange.done() else Status.SETTLED

    def report(self) -> Report:
        self._close()
        reasons = {each.stop_reason for each in self._endings.values()}
        best = self._best_ending()
        report = best.report if best else super().report()
        none_ended_in_time = not reasons and self.session.seconds_left <= 0
        return report._replace(
            was_cut_short="time_limit" in reasons or none_ended_in_time,
            has_converged=reasons == {"converged"},
            sees_every_term=True,
        )

    def _close(self) -> None:
        """If the time is what ended the search, the workers' last answers are waited for."""
        is_settled = self.claims.is_optimal or self.claims.is_infeasible or self.claims.is_unbounded
        is_early = self.session.abandoned or self.view.findings.reached_target or is_settled
        if not is_early:
            self._wait_for_last_answers()
        with self.pool.lock:
            self._is_closed = True
        if self._exchange.done():
            self._exchange.result()
        self._note_losses(is_early or self.session.abandoned)
        for ending in self._endings.values():
            self.session.count(**ending.diagnostics)
        if best := self._best_ending():
            self.session.notes += best.notes
        if self._latencies:
            self.session.count(**{"remote latency": float(np.median(self._latencies))})

    def _wait_for_last_answers(self) -> None:
        session = self.session
        while not (session.abandoned or self._exchange.done() or session.is_overdue):
            try:
                wait([self._exchange], POLL_SECONDS / 10)
                session.poll()
            except KeyboardInterrupt:
                session.interrupted = True

    def _best_ending(self) -> Ending | None:
        """Of equally good searches, that of the one with the lowest number."""
        if not self._endings:
            return None
        number = min(sorted(self._endings), key=lambda number: self._ranks.get(number, WORST))
        return self._endings[number]

    def _note_losses(self, is_early: bool) -> None:
        """A search that fell silent was lost, even if its rounds went to another process."""
        workers = self._cluster.workers
        patience = worker.LEASE_SECONDS + worker.LEASE_ROUNDS * self._round_seconds()
        due = time.perf_counter() - (patience if is_early else 0)
        last_heard = (at for number, at in self._heard_at.items() if number not in self._endings)
        silent = sum(at < due for at in last_heard)
        absent = self._failed if is_early else workers - len(self._endings)
        lost = min(max(silent, absent), workers)
        cause = f" The last failure: {self.failure}" if self.failure else ""
        if lost > 0:
            self.session.notes.append(
                f"{lost} of the {workers} remote workers were lost or late. "
                f"What they had reported is kept.{cause}"
            )
        elif self.failure:
            note = f"A remote worker was lost, and another took its place.{cause}"
            self.session.notes.append(note)

    # In the thread of the exchange.

    @property
    def _goes_on(self) -> bool:
        return bool(self._rounds) and not (self._is_closed or self.session.abandoned)

    def _exchange_rounds(self) -> None:
        try:
            for number in range(self._cluster.workers):
                self._send(_Slot(number))
            if self._exchanges:
                self._exchange_until_the_end()
            else:
                self._gather_whole_searches()
        finally:
            for future in self._rounds:
                future.cancel()
            if not self._has_answered.done():
                self._has_answered.set_result(None)

    def _exchange_until_the_end(self) -> None:
        while self._goes_on:
            for slot, reply in self._arrivals():
                self._take(reply)
                if reply.ending is None:
                    self._send(slot, reply.search)

    def _gather_whole_searches(self) -> None:
        """They are taken in the workers' order, so the answer does not depend on who was first.

        With a time limit or a target, each is taken as soon as it comes.
        """
        began = time.perf_counter()
        is_timed = self.session.deadline < math.inf or self.view.findings.target is not None
        replies: dict[int, Reply] = {}
        patience = 0.0
        late = math.inf
        while self._goes_on and time.perf_counter() < late:
            for slot, reply in self._arrivals():
                if not patience:
                    patience = LEAST_PATIENCE + PATIENCE * (time.perf_counter() - began)
                replies[slot.number] = reply
                late = time.perf_counter() + patience
            awaited = [] if is_timed else [each.number for each in self._rounds.values()]
            first_awaited = min(awaited, default=math.inf)
            while replies and min(replies) < first_awaited:
                self._take(replies.pop(min(replies)))
        for number in sorted(replies):
            self._take(replies[number])

    def _round_seconds(self) -> float:
        elapsed = time.perf_counter() - self.pool.started
        usual = min(ROUND_SHARE * elapsed, LONGEST_ROUND)
        return max(usual, self._least_seconds())

    def _least_seconds(self) -> float:
        is_measured = len(self._latencies) > STARTING_ROUNDS * self._cluster.workers
        if not is_measured:
            return SHORTEST_ROUND
        return max(SHORTEST_ROUND, LATENCIES_A_ROUND * min(self._latencies))

    def _send(self, slot: _Slot, to_search: int = -1) -> None:
        """`to_search` is the one that is likely to get the round, though another may."""
        order = self._next_order(slot, to_search)
        message = pickled(order)
        slot.sent_at = time.perf_counter()
        try:
            future = self._cluster.executor.submit(worker.serve, message)
            self._rounds[future] = slot
        except Exception as error:  # The executor is broken, or has been shut down.
            self._failed += 1
            self.failure = self.failure or _in_words(error)
            return
        brief_bytes = len(order.brief or b"")
        self._count(
            rounds=1,
            bytes=len(message) - brief_bytes,
            problems=bool(brief_bytes),
            problem_bytes=brief_bytes,
        )

    def _next_order(self, slot: _Slot, to_search: int) -> Order:
        pool = self.pool
        parents = self._new_parents_for(to_search)
        shares_the_incumbent = self._exchanges and bool(pool.answers)
        return Order(
            solve=self._solve,
            number=next(self._numbers) if self._exchanges else slot.number,
            seconds=self._round_seconds() if self._exchanges else math.inf,
            least_seconds=self._least_seconds(),
            seconds_left=max(self._end - time.perf_counter(), 0),
            incumbent=packed(pool.problem, pool.incumbent.x) if shares_the_incumbent else None,
            parents=parents,
            brief=self._brief if slot.needs_the_brief else None,
            attempt=next(self._attempts),
        )

    def _new_parents_for(self, to_search: int) -> tuple[tuple[int, bytes], ...]:
        """Those of other searches that it has not been sent. From now on they count as sent."""
        first_unseen = self._parents_seen.get(to_search, 0)
        self._parents_seen[to_search] = self._parent_count
        unseen = ((source, x) for count, source, x in self._parents if count >= first_unseen)
        return tuple((source, x) for source, x in unseen if source != to_search)

    def _arrivals(self) -> list[tuple[_Slot, Reply]]:
        """Wait a little for replies. A round that failed or lacked the brief is sent again."""
        arrivals = []
        wait(self._rounds, POLL_SECONDS, FIRST_COMPLETED)
        self._break_the_silence()
        # What `wait` returns leaves out some rounds that were cancelled.
        finished = [each for each in self._rounds if each.done()]
        for future in finished:
            slot = self._rounds.pop(future)
            reply = self._reply_in(future, slot)
            slot.needs_the_brief = reply is None
            if reply is not None:
                self._latencies.append(time.perf_counter() - slot.sent_at - reply.seconds)
                arrivals.append((slot, reply))
            elif slot.failures <= RETRIES and not self._is_closed:
                self._send(slot)
        return arrivals

    def _reply_in(self, future: Future[bytes], slot: _Slot) -> Reply | None:
        """None if the round failed, or if its process lacked the brief."""
        try:
            content = future.result()
            reply: Reply | None = pickle.loads(content)
        except Exception as error:
            slot.failures += 1
            self.failure = _in_words(error)
            if slot.failures > RETRIES:
                self._failed += 1
            content = b""
            reply = None
        self._count(bytes=len(content))
        return reply

    def _break_the_silence(self) -> None:
        """Workers may be in a batch system's queue, so the solve waits. It says so once."""
        has_heard_nothing = not self._latencies
        if has_heard_nothing and time.perf_counter() > self._silence_is_due:
            self._silence_is_due = math.inf
            logging.getLogger("dem_jax").warning(
                "No worker of the executor has replied yet, and solve is waiting for one. "
                "Ctrl-C or a time limit ends the wait."
            )

    def _take(self, reply: Reply) -> None:
        with self.pool.lock:
            if self._is_closed:
                return
            self._heard_at[reply.search] = time.perf_counter()
            self._offer_answers(reply)
            if reply.ending is not None:
                self._endings[reply.search] = reply.ending
                reply.ending.claims.add_to(self.claims)
        for parent in reply.parents:
            self._parents.append((self._parent_count, reply.search, parent))
            self._parent_count += 1
        has_an_answer = self._ranks[reply.search] < WORST
        if has_an_answer and not self._has_answered.done():
            self._has_answered.set_result(None)

    def _offer_answers(self, reply: Reply) -> None:
        """Offer each, and then the fusion of the best with the incumbent from before."""
        problem = self.pool.problem
        before = self.view.incumbent
        answers = [(unpacked(problem, x)[:, None], stage) for x, stage in reply.answers]
        ranks = [self.view.offer(x, stage) for x, stage in answers]
        best_so_far = self._ranks.get(reply.search, WORST)
        self._ranks[reply.search] = min([best_so_far, *ranks])
        if before is not None and answers and self._fuses:
            best, _ = answers[ranks.index(min(ranks))]
            fused = improve.fused(problem, np.hstack([before, best]))
            self.view.offer(fused[:, None], "fusion", is_own=False)

    @property
    def _fuses(self) -> bool:
        """Two workers may have improved different parts of a sparse problem."""
        problem = self.pool.problem
        if not is_plain(problem) or problem.constraints:
            return False
        wanted = self.job.request.options.fuse
        is_sparse = 2 * problem.quadratic.nnz < FUSION_DEGREE * problem.n
        return is_sparse if wanted is None else wanted

    def _count(self, **amounts: float) -> None:
        named = {f"remote {name.replace('_', ' ')}": amount for name, amount in amounts.items()}
        with self.pool.lock:
            if not self._is_closed:
                self.session.count(**named)


def _margin(seconds_left: float) -> float:
    """The seconds by which the searches end early."""
    if seconds_left == math.inf:
        return 0.0
    wanted = max(MARGIN_SHARE * seconds_left, LEAST_MARGIN)
    return min(wanted, MOST_MARGIN_SHARE * seconds_left)


def _in_words(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
