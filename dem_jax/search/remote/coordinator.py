"""The caller's side: a subsolver that keeps a round under way for each worker, and feeds the pool from the replies."""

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

SHORTEST_ROUND, LONGEST_ROUND, ROUND_SHARE = 0.1, 2.0, 0.2
"""A round takes that share of the time so far, within these seconds."""
LATENCIES_A_ROUND = 10
"""It takes at least this many times what the executor needs to deliver it and its reply."""
MARGIN_SHARE, LEAST_MARGIN = 0.01, 0.05
"""Of the time, and in seconds: by how much the searches end early, for their last answers to arrive."""
RETRIES = 2
"""How often a worker's failed round is tried again."""
PATIENCE, LEAST_PATIENCE = 5, 30.0
"""Without a time limit, a worker is late once none has replied for that many times the first reply's time and these
seconds."""


class Cluster(NamedTuple):
    """`platform` is that of the devices which the workers are to use."""

    executor: Executor
    workers: int
    platform: str | None

    @classmethod
    def of(cls, executor: Executor, workers: int | None, device: object) -> Self:
        if not isinstance(executor, Executor):
            hint = "; pass its get_executor()" if hasattr(executor, "get_executor") else ""
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}{hint}"
            )
        if not (device is None or isinstance(device, str)):
            raise TypeError(
                "with an executor, device must be the name of a platform, such as 'gpu'"
            )
        return cls(executor, workers or _capacity(executor) or cores(), device)


def _capacity(executor: Executor) -> int | None:
    """`Executor` has no way to ask, so this knows only Python's own pools and Dask's."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values())  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None)


def search_remotely(job: Job, cluster: Cluster) -> tuple[str, Report]:
    """`search`, with only the proofs left to this process. If every worker is lost, it searches here after all."""
    remote = list[Remote]()

    def made(job: Job) -> Remote:
        remote.append(Remote(job, cluster))
        return remote[0]

    stop_reason, report = search(job, auto.on_the_coordinator(members_for(job), made))
    if remote and remote[0].is_lost and job.session.seconds_left > 0 and not job.session.abandoned:
        job.session.notes[:] = [
            f"Every remote worker was lost, so the search ran here. The last: {remote[0].failure}"
        ]
        return search(job)
    return stop_reason, report._replace(
        request=report.request.with_options(workers=cluster.workers)
    )


@dataclass
class _Slot:
    """One worker's share of the executor."""

    number: int
    sent_at: float = 0.0
    needs_the_brief: bool = True
    failures: int = 0


class Remote(Subsolver):
    """The rounds are sent and received in a thread of their own, so they go on while a proof has its slice."""

    role = Role.SEARCH

    def __init__(self, job: Job, cluster: Cluster) -> None:
        super().__init__(job)
        request, pool = job.request.with_options(workers=1, initial=None), self.pool
        findings = self.view.findings
        self._exchanges = self.session.deadline < math.inf and request.options.fill_time
        brief = Brief(
            pool.problem,
            request,
            self.session.seed,
            findings.target,
            findings.starts,
            cluster.platform,
        )
        self._brief = pickled(brief)
        self._cluster, self._solve, self._numbers = cluster, uuid.uuid4().hex, itertools.count()
        self._end, left = self.session.deadline, self.session.seconds_left
        self._end -= min(max(MARGIN_SHARE * left, LEAST_MARGIN), left / 4) if left < math.inf else 0
        self._attempts = itertools.count()
        self._silence_is_due = time.perf_counter() + (
            0 if _capacity(cluster.executor) == 0 else LEAST_PATIENCE
        )
        self._rounds: dict[Future[bytes], _Slot] = {}
        self._heard_at: dict[int, float] = {}
        self._endings: dict[int, Ending] = {}
        self._ranks: dict[int, Rank] = {}
        self._parents = deque[tuple[int, int, bytes]](maxlen=MOST_PARENTS)
        self._parents_seen, self._parent_count = dict[int, int](), 0
        self._latencies, self._failed, self._is_closed, self.failure = list[float](), 0, False, ""
        self._has_answered = Future[None]()
        self._exchange = self.session.background.submit(self._exchange_rounds)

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
        report = best.report if (best := self._best_ending()) else super().report()
        was_cut_short = "time_limit" in reasons or (not reasons and self.session.seconds_left <= 0)
        return report._replace(
            was_cut_short=was_cut_short,
            has_converged=reasons == {"converged"},
            sees_every_term=True,
        )

    def _close(self) -> None:
        """If the time is what ended the search, the workers' last answers are waited for."""
        is_settled = self.claims.is_optimal or self.claims.is_infeasible or self.claims.is_unbounded
        is_early = self.session.abandoned or self.view.findings.reached_target or is_settled
        while not (
            is_early or self.session.abandoned or self._exchange.done() or self.session.is_overdue
        ):
            try:
                wait([self._exchange], POLL_SECONDS / 10)
                self.session.poll()
            except KeyboardInterrupt:
                self.session.interrupted = True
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

    def _best_ending(self) -> Ending | None:
        number = min(
            sorted(self._endings), key=lambda number: self._ranks.get(number, WORST), default=None
        )
        return None if number is None else self._endings[number]

    def _note_losses(self, is_early: bool) -> None:
        """A search that fell silent was lost, even if the executor gave its rounds to another process."""
        workers, patience = (
            self._cluster.workers,
            worker.LEASE_SECONDS + worker.LEASE_ROUNDS * self._round_seconds(),
        )
        due = time.perf_counter() - (patience if is_early else 0)
        silent = sum(
            at < due and number not in self._endings for number, at in self._heard_at.items()
        )
        missing = min(
            max(silent, self._failed if is_early else workers - len(self._endings)), workers
        )
        if missing > 0 or self.failure:
            cause = f" The last failure: {self.failure}" if self.failure else ""
            self.session.notes.append(
                f"{missing} of the {workers} remote workers were lost or late. What they had reported is kept.{cause}"
                if missing > 0
                else f"A remote worker was lost, and another took its place.{cause}"
            )

    # In the thread of the exchange.

    @property
    def _goes_on(self) -> bool:
        return bool(self._rounds) and not (self._is_closed or self.session.abandoned)

    def _exchange_rounds(self) -> None:
        try:
            for number in range(self._cluster.workers):
                self._send(_Slot(number))
            (self._exchange_until_the_end if self._exchanges else self._gather_whole_searches)()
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
        """They are taken in the workers' order, so that the answer does not depend on who was first."""
        began, replies, late = time.perf_counter(), dict[int, Reply](), math.inf
        patience, is_timed = (
            None,
            self.session.deadline < math.inf or self.view.findings.target is not None,
        )
        while self._goes_on and time.perf_counter() < late:
            for slot, reply in self._arrivals():
                patience = patience or LEAST_PATIENCE + PATIENCE * (time.perf_counter() - began)
                replies[slot.number], late = reply, time.perf_counter() + patience
            awaited = [] if is_timed else [each.number for each in self._rounds.values()]
            while replies and min(replies) < min(awaited, default=math.inf):
                self._take(replies.pop(min(replies)))
        for number in sorted(replies):
            self._take(replies[number])

    def _round_seconds(self) -> float:
        return max(
            min(ROUND_SHARE * (time.perf_counter() - self.pool.started), LONGEST_ROUND),
            self._least_seconds(),
        )

    def _least_seconds(self) -> float:
        is_measured = (
            len(self._latencies) > 2 * self._cluster.workers
        )  # The first ones include a process's start.
        return max(SHORTEST_ROUND, LATENCIES_A_ROUND * min(self._latencies) if is_measured else 0)

    def _send(self, slot: _Slot, to_search: int = -1) -> None:
        """`to_search` is the one that is likely to get the round, though another may."""
        pool, exchanges = self.pool, self._exchanges
        unseen = self._parents_seen.get(to_search, 0)
        self._parents_seen[to_search] = self._parent_count
        order = Order(
            self._solve,
            next(self._numbers) if exchanges else slot.number,
            self._round_seconds() if exchanges else math.inf,
            self._least_seconds(),
            max(self._end - time.perf_counter(), 0),
            packed(pool.problem, pool.incumbent.x) if exchanges and pool.answers else None,
            tuple(
                (source, x)
                for count, source, x in self._parents
                if count >= unseen and source != to_search
            ),
            self._brief if slot.needs_the_brief else None,
            next(self._attempts),
        )
        message, slot.sent_at = pickled(order), time.perf_counter()
        try:
            self._rounds[self._cluster.executor.submit(worker.serve, message)] = slot
        except Exception as error:  # The executor is broken, or has been shut down.
            self._failed, self.failure = self._failed + 1, self.failure or _in_words(error)
            return
        brief_bytes = len(order.brief or b"")
        self._count(
            rounds=1,
            bytes=len(message) - brief_bytes,
            problems=bool(brief_bytes),
            problem_bytes=brief_bytes,
        )

    def _arrivals(self) -> list[tuple[_Slot, Reply]]:
        """Wait a little for replies. A round that failed, or whose process lacked the brief, is sent again."""
        arrivals = []
        wait(self._rounds, POLL_SECONDS, FIRST_COMPLETED)
        self._break_the_silence()
        for future in [
            each for each in self._rounds if each.done()
        ]:  # `wait` misses some that were cancelled.
            slot = self._rounds.pop(future)
            try:
                reply: Reply | None = pickle.loads(content := future.result())
            except Exception as error:
                slot.failures, self.failure = slot.failures + 1, _in_words(error)
                self._failed += slot.failures > RETRIES
                reply, content = None, b""
            self._count(bytes=len(content))
            slot.needs_the_brief = reply is None
            if reply is not None:
                self._latencies.append(time.perf_counter() - slot.sent_at - reply.seconds)
                arrivals.append((slot, reply))
            elif slot.failures <= RETRIES and not self._is_closed:
                self._send(slot)
        return arrivals

    def _break_the_silence(self) -> None:
        """Workers may still be in a batch system's queue, so the solve waits for them. It says so once."""
        if time.perf_counter() > self._silence_is_due and not self._latencies:
            self._silence_is_due = math.inf
            logging.getLogger("dem_jax").warning(
                "No worker of the executor has replied yet, and solve is waiting for one. "
                "Ctrl-C or a time limit ends the wait."
            )

    def _take(self, reply: Reply) -> None:
        pool, problem = self.pool, self.pool.problem
        with pool.lock:
            if self._is_closed:
                return
            self._heard_at[reply.search], before = time.perf_counter(), self.view.incumbent
            answers = [(unpacked(problem, x)[:, None], stage) for x, stage in reply.answers]
            ranks = [self.view.offer(x, stage) for x, stage in answers]
            self._ranks[reply.search] = min([self._ranks.get(reply.search, WORST), *ranks])
            if before is not None and answers and self._fuses:
                best = answers[ranks.index(min(ranks))][0]
                self.view.offer(
                    improve.fused(problem, np.hstack([before, best]))[:, None],
                    "fusion",
                    is_own=False,
                )
            if reply.ending is not None:
                self._endings[reply.search] = reply.ending
                reply.ending.claims.add_to(self.claims)
        for parent in reply.parents:
            self._parents.append((self._parent_count, reply.search, parent))
            self._parent_count += 1
        if self._ranks[reply.search] < WORST and not self._has_answered.done():
            self._has_answered.set_result(None)

    @property
    def _fuses(self) -> bool:
        """Two workers may have improved different parts of a sparse problem."""
        problem, wanted = self.pool.problem, self.job.request.options.fuse
        is_sparse = 2 * problem.quadratic.nnz < FUSION_DEGREE * problem.n
        return (
            is_plain(problem)
            and not problem.constraints
            and (is_sparse if wanted is None else wanted)
        )

    def _count(self, **amounts: float) -> None:
        with self.pool.lock:
            if not self._is_closed:
                self.session.count(
                    **{
                        f"remote {name.replace('_', ' ')}": amount
                        for name, amount in amounts.items()
                    }
                )


def _in_words(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
