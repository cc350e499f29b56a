"""The one place that shares out time and cores among subsolvers.

Under a time limit each has a *weight*, and is *due* that share of the time. Structure sets the first weights, and
results move them: most of the time goes to the subsolver whose own answers are the best, and more than its first share
to one that is ahead of where that leader was after the same effort. Without a limit nothing depends on the clock. The
subsolvers take turns, and each counts its own work.
"""

import math
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from dem_jax.runtime.session import POLL_SECONDS, OutOfTime, is_pending
from dem_jax.search.answers import WORST, is_as_good
from dem_jax.search.lengths import GROWTH
from dem_jax.search.portfolio import Account, Portfolio
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.fallback import Fallback

LEAD, STALE_LEAD = 0.7, 0.3
"""Of the search's time, what the leader gets on top of its share of the rest. A challenger that leads gets the second
once it has gained nothing in the last two thirds of its own time."""
AHEAD = 4.0
"""What a share is multiplied by while its subsolver is ahead at equal effort."""
MOST_FOR_PROOFS = 0.9
COMPILE_SHARE = 0.1
"""Of the cores' time, what may go to compiling challengers while the search can spare it."""
LEAST_KEPT, MOST_KEPT = 0.1, 0.6
"""Of a time limit, what is kept for a subsolver that runs last."""
WARM_SECONDS = 0.5
"""Programs that come sooner than this were loaded, and not compiled."""
CONTENDER, WHILE_ONE_IS_AWAITED = 0.5, 0.1
"""A subsolver with this first share is tried early. While it is on its way, a slice takes at most that of the limit."""
LATE = 0.65
"""Past this share of the limit, a proof no longer waits for the search, nor a plain search for a guess."""


def weights(accounts: list[Account]) -> dict[Account, float]:
    """They add up to 1."""
    provers = {each: each.share for each in accounts if each.subsolver.proves}
    if not (searches := [each for each in accounts if each not in provers]):
        return {each: share / sum(provers.values()) for each, share in provers.items()}
    crowding = max(sum(provers.values()) / MOST_FOR_PROOFS, 1)
    provers = {each: share / crowding for each, share in provers.items()}
    leader = min(searches, key=lambda each: each.best)
    shares = {each: each.share * (AHEAD if _is_ahead(each, leader) else 1) for each in searches}
    leading = {each: share for each, share in shares.items() if is_as_good(each.best, leader.best)}
    rest, total, of_leaders = 1 - sum(provers.values()), sum(shares.values()), sum(leading.values())
    gained_after = next((seconds for seconds, rank in leader.curve if rank == leader.best), leader.seconds)
    lead = STALE_LEAD if leader.share < 1 and leader.seconds > GROWTH * gained_after else LEAD
    if (pool := leader.subsolver.pool).problem.constraints and not is_as_good(leader.best, pool.best_rank):
        lead = 0.0  # It only leads the searches. What HiGHS has found is better, and others can start from that.
    return provers | {
        each: rest * (lead * leading.get(each, 0) / of_leaders + (1 - lead) * share / total)
        for each, share in shares.items()
    }


def _is_ahead(account: Account, leader: Account) -> bool:
    then = next((rank for seconds, rank in leader.curve if seconds >= account.seconds), leader.best)
    return not is_as_good(then, account.best)


def dues(weighted: dict[Account, float], seconds_left: float) -> dict[Account, float]:
    """The time left, shared so that each ends with its weight of the total. Too short a due goes to the others."""
    total = seconds_left + sum(each.seconds for each in weighted)
    owed = {each: weight * total - each.seconds for each, weight in weighted.items()}
    owed |= {each: max(owed[each], each.subsolver.next_seconds) for each in owed if each.is_needed and not each.curve}
    fitting = [each for each in owed if each.subsolver.least_seconds <= seconds_left]
    most = max(fitting, key=owed.__getitem__) if fitting else max(weighted, key=weighted.__getitem__)
    owed = {each: due for each, due in owed.items() if min(due, seconds_left) >= each.subsolver.least_seconds}
    owed.pop(most, None)
    return {most: max(seconds_left - sum(owed.values()), seconds_left / len(weighted))} | owed


class Scheduler:
    """Runs a portfolio until the time is up, its subsolvers have finished, or the pool needs no more.

    The `fallback` searches until the first subsolver is ready. Time is kept for `last`, which will be run afterwards.
    """

    def __init__(self, portfolio: Portfolio, job: Job, fallback: Fallback, last: Subsolver | None = None) -> None:
        self._job, self._session, self._pool, self._portfolio = job, job.session, job.view.pool, portfolio
        self._fallback, self._end, left = fallback, job.session.deadline, max(job.session.seconds_left, 0)
        if last is not None and self._end < math.inf:
            self._end -= min(max(last.next_seconds, LEAST_KEPT * left), MOST_KEPT * left)
        self._late = self._pool.started + LATE * (self._end - self._pool.started)
        self._compiling_seconds, self._waiting_since, self._is_over = 0.0, math.inf, False
        self._outside = [Account(fallback)]  # Of the portfolio. The fallback stays the first.

    def run(self) -> None:
        try:
            self._portfolio.take_in(self._end)
            while self._portfolio.has_work:
                if chosen := self._most_urgent() if self._job.fills_time else self._next_in_turn():
                    self._run_slice(*chosen)
                else:
                    self._wait()
                if self._seconds_left <= 0:
                    break
                self._portfolio.take_in(self._end)
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            self._session.interrupted = True
        finally:
            with self._pool.lock:
                self._is_over = True
            wait([each.slice_beside for each in self._portfolio.accounts if each.slice_beside], POLL_SECONDS / 4)
        for each in self._portfolio.accounts:
            each.subsolver.close()

    def run_apart(self, subsolver: Subsolver) -> None:
        """One slice, before the portfolio or after it."""
        if self._session.seconds_left > subsolver.least_seconds and not self._session.abandoned:
            self._outside.append(Account(subsolver))
            self._timed(self._outside[-1], Budget(self._session.deadline, lambda: self._session.abandoned))

    def report(self) -> None:
        """Add each subsolver's seconds and gains to the diagnostics."""
        for each in (self._outside[0], *self._portfolio.accounts, *self._outside[1:]):
            name, gains = each.subsolver.name, each.subsolver.view.gains
            if each.curve or gains:
                self._session.count(**{f"{name} seconds": each.seconds, f"{name} gains": gains})

    @property
    def _seconds_left(self) -> float:
        return self._end - time.perf_counter()

    # Choosing a subsolver that is ready, and when its time is up.

    def _next_in_turn(self) -> tuple[Account, float] | None:
        """A proof that waits comes after the searches."""
        if first := next((each for each in self._portfolio.active if each.goes_first), None):
            return first, self._end
        searches = [each for each in self._portfolio.active if not each.subsolver.proves]
        for each in searches:
            each.may_compile = True
            each.subsolver.prepare()
        waiting = searches or (self._portfolio.active if self._may_prove() else [])
        chosen = min(waiting, key=lambda each: len(each.curve), default=None)
        if chosen is None or is_pending(chosen.subsolver.prepare()):
            return None
        return chosen, self._late if self._job.proof and searches else self._end

    def _most_urgent(self) -> tuple[Account, float] | None:
        active, now = self._portfolio.active, time.perf_counter()
        for each in active:
            is_beside = each.subsolver.runs_beside
            if each.goes_first or (is_beside and each.slice_beside is None and self._may_prove()):
                cores = self._job.request.options.workers if is_beside else 1
                return each, now + min(cores * each.share, 1) * self._seconds_left
        in_turn = [each for each in active if not each.subsolver.runs_beside and each.subsolver.is_ready]
        in_turn = [each for each in in_turn if each.is_needed or each.subsolver.least_seconds < self._seconds_left]
        if not (candidates := [each for each in in_turn if self._may_compile(each, in_turn)]):
            return None
        weighted = weights(candidates)
        due = dues(weighted, self._seconds_left)

        def urgency(each: Account) -> float:
            """The moment by which it is owed its next slice. Before the longest slices, the short ones all come."""
            seconds = each.subsolver.next_seconds * (not each.subsolver.proves)
            if each.is_needed and not each.curve:
                return 0.0
            if each.share >= CONTENDER and not (each.curve or each.subsolver.proves):
                return min(seconds, due[each])
            if GROWTH * seconds > due[each] == max(due.values()):
                return math.inf
            return (each.seconds + min(seconds, due[each])) / weighted[each]

        allowed = (each for each in due if not each.subsolver.proves or self._may_prove())
        chosen = min((each for each in allowed if not is_pending(each.subsolver.prepare())), key=urgency, default=None)
        if chosen is None:
            return None
        compiling = (each.subsolver for each in candidates if is_pending(each.subsolver.prepare()))
        if self._portfolio.has_only_guesses or any(each.share >= CONTENDER for each in compiling):
            due[chosen] = min(due[chosen], WHILE_ONE_IS_AWAITED * (self._end - self._pool.started))
        return chosen, min(time.perf_counter() + due[chosen], self._end)

    def _may_prove(self) -> bool:
        """A proof is far quicker from a good answer."""
        if time.perf_counter() > self._late or self._pool.reached_target:
            return True
        unfinished = [each for each in self._portfolio.searches if not each.subsolver.is_finished]
        if not (self._job.fills_time and unfinished):
            return not unfinished and self._portfolio.arrival is None
        return bool(unfinished[0].curve) and unfinished[0].subsolver.has_had_its_usual_run

    def _may_compile(self, account: Account, active: list[Account]) -> bool:
        """Subsolvers compile in turn. A challenger must be worth it, or else the search able to spare it."""
        if account.may_compile or account.subsolver.proves:
            return True
        searches, now = [each for each in active if not each.subsolver.proves], time.perf_counter()
        before_it = (each for each in searches if each.may_compile and each.is_needed >= account.is_needed)
        if any(is_pending(each.subsolver.prepare()) for each in before_it):
            return False
        cost = 0.0 if account is searches[0] else account.subsolver.compile_seconds()
        core_seconds = (self._end - self._pool.started) * self._job.request.options.workers
        fits = 2 * cost < self._seconds_left
        is_stuck = now - self._pool.gained_at > sum(each.seconds for each in searches) / 2
        if account.is_needed:
            account.may_compile = account.share >= 1 or fits or is_stuck or now > self._late
        else:
            was_warm = self._session.compile_seconds < WARM_SECONDS
            can_spare = (was_warm or is_stuck) and self._compiling_seconds < COMPILE_SHARE * core_seconds
            is_worth_it = cost <= 2 * weights(searches)[account] * core_seconds
            account.may_compile = not cost or (fits and (is_worth_it or can_spare) and not self._job.proof)
        if account.may_compile:
            self._compiling_seconds += cost
            self._session.count(**{"background_compilations": 1} if cost else {})
            account.subsolver.prepare()
        return account.may_compile

    # Running it.

    def _run_slice(self, account: Account, end: float) -> None:
        subsolver, self._waiting_since = account.subsolver, math.inf
        taken = sum(each.slice_beside is not None for each in self._portfolio.active)

        def is_called_off() -> bool:
            self._session.pause()
            is_solved = subsolver.view.problem in self._pool.solved
            return self._is_over or is_solved or not self._portfolio.is_wanted(subsolver.proves)

        budget = Budget(end, is_called_off, max(self._job.request.options.workers - taken, 1) if taken else None)
        if not subsolver.proves:
            self._timed(account, budget)
            return
        if subsolver.waits:
            self._fallback.ensure_an_answer()
        if subsolver.runs_beside:
            account.slice_beside = self._session.background.submit(self._timed, account, budget)
        else:  # Its steps cannot be cut short, so it is left behind if one outlasts the limit.
            self._session.before_deadline(lambda: self._timed(account, budget))

    def _timed(self, account: Account, budget: Budget) -> None:
        subsolver, began = account.subsolver, self._session.working_clock()
        try:
            subsolver.run(budget)
        finally:
            account.seconds += self._session.working_clock() - began
            account.curve.append((account.seconds, account.best))
        subsolver.is_finished |= subsolver.runs_beside
        if subsolver.has_converged and subsolver.is_finished:
            for each in self._portfolio.searches:
                each.subsolver.is_finished |= each.through == account.through
        self._session.poll()

    def _wait(self) -> None:
        """For set-up, programs or a slice beside. Until the first slice has run, the fallback searches meanwhile."""
        session, portfolio, began = self._session, self._portfolio, time.perf_counter()
        self._waiting_since = min(self._waiting_since, began)
        programs = [future for each in portfolio.active if each.may_compile for future in each.subsolver.prepare()]
        programs = [future for future in programs if not future.done()]
        others: list[Future[Any] | None] = [portfolio.arrival, *(each.slice_beside for each in portfolio.active)]
        awaited = programs + [future for future in others if future is not None]
        for future in filter(Future.done, awaited):
            future.result()  # What failed in another thread fails here.

        def is_over() -> bool:
            return any(future.done() for future in awaited) or not portfolio.is_wanted(proves=False)

        session.poll()
        is_first = self._end < math.inf and all(each.best == WORST for each in portfolio.searches)
        if is_first and self._fallback.is_worthwhile(began - self._waiting_since, is_set_up=not programs):
            self._fallback.follow(portfolio.favourite_form)
            self._timed(self._outside[0], Budget(self._end, is_over))
        else:
            wait(awaited or [Future()], POLL_SECONDS / 10, FIRST_COMPLETED)
        session.compile_seconds += bool(programs) * (time.perf_counter() - began)
