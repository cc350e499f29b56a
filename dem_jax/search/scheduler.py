"""Does what the policy decides: it makes members, lets them compile, and runs their slices.

It keeps the accounts and watches the clock, and has no rule of its own. Slices on the cores run in
the caller's thread. One beside them has a thread of its own, and so has an accelerator.
"""

import functools
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from dem_jax.runtime import loading
from dem_jax.runtime.session import POLL_SECONDS, OutOfTime, is_pending
from dem_jax.search.accounts import Candidate, Entry, Readiness, Situation, Slice
from dem_jax.search.budget import Budget, WallClock, WorkClock
from dem_jax.search.parameters import Parameters
from dem_jax.search.policy import Policy
from dem_jax.search.portfolio import Group, Made, Portfolio, terms_of
from dem_jax.search.subsolver import Job, Resource, Role, Status, Subsolver
from dem_jax.search.subsolvers.fallback import Fallback

FEW_TERMS = 20_000
"""On a problem with no more, a start is not worth a thread. For set-up it is a quarter of that."""
WAIT_SECONDS = POLL_SECONDS / 10


class Scheduler:
    """Runs a portfolio until the time is up, or the policy has no more to do.

    Args:
        portfolio: the members.
        job: the solve.
        stand_in: searches on the host until a compiled search has an answer.
        limit: the seconds from the solve's beginning after which the search must end.
        fills_time: whether to use them all.
        clock: real time, unless a test has its own.
        params: the policy's.
    """

    def __init__(
        self,
        portfolio: Portfolio,
        job: Job,
        stand_in: Fallback,
        limit: float,
        fills_time: bool,
        clock: WallClock,
        params: Parameters,
    ) -> None:
        self._portfolio = portfolio
        self._job = job
        self._session = job.session
        self._pool = job.view.pool
        self._stand_in = stand_in
        self._clock = clock
        self._params = params
        self._unchanging = Situation(
            limit=limit,
            fills_time=fills_time,
            cores=job.request.options.workers,
            is_auto=job.request.solver.is_auto,
            has_set_length=job.request.options.steps is not None,
            wants_a_bound=job.proof is not None,
            has_target=job.view.findings.target is not None,
            has_rows=bool(self._pool.problem.constraints),
        )
        self._terms = terms_of(self._pool.problem)
        self._lock = threading.Lock()
        self._arrival: Future[list[Made]] | None = None
        self._beside: list[Future[None]] = []
        self._accelerator: Future[None] | None = None
        self._seconds = defaultdict[Subsolver, float](float)
        self._held_back = 0.0
        self._waiting_since = math.inf
        self._is_over = False

    def run(self) -> None:
        try:
            self._search()
            self._await_the_accelerator()
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            self._session.interrupted = True
        finally:
            with self._pool.lock:
                self._is_over = True
            wait(self._beside, POLL_SECONDS / 4)
            loading.forgo(self._held_back)

    def run_apart(self, subsolver: Subsolver) -> None:
        """One slice, after the search. It may take all the time that is left."""
        session = self._session
        if session.seconds_left <= self._params.least_slice or session.abandoned:
            return
        clock = self._clock if self._unchanging.fills_time else WorkClock()
        budget = Budget(clock, latest=session.deadline, is_called_off=lambda: session.abandoned)
        self._timed(subsolver, budget)

    def has_work_left(self) -> bool:
        policy = self.policy()
        return bool(policy.open_accounts()) or self._wants_more_members(policy)

    def report(self) -> None:
        """Add each subsolver's seconds and gains to the diagnostics."""
        made = [each.subsolver for each in self._portfolio.made]
        for subsolver in dict.fromkeys([self._stand_in, *made, *self._seconds]):
            view = subsolver.view
            if subsolver in self._seconds or view.gains:
                seconds = self._seconds[subsolver]
                self._session.count(
                    **{f"{view.name} seconds": seconds, f"{view.name} gains": view.gains}
                )

    def policy(self) -> Policy:
        """For this moment."""
        findings = self._job.view.findings
        moment = self._clock.now()
        now = self._unchanging._replace(
            elapsed=moment - self._pool.started,
            best=self._pool.best_rank,
            since_gain=moment - self._pool.gained_at,
            is_over=self._session.abandoned or findings.claims.leave_nothing_to_find,
            is_infeasible=findings.claims.is_infeasible,
            reached_target=findings.reached_target,
            has_more_to_make=self._portfolio.has_more or self._arrival is not None,
            is_setting_up=self._arrival is not None,
            set_up_seconds=self._portfolio.set_up_seconds,
            load_seconds=loading.seconds_to_load(),
            compile_wait=self._session.compile_seconds,
            held_back=self._held_back,
            waited=max(moment - self._waiting_since, 0),
        )
        return Policy([each.account for each in self._portfolio.made], now, self._params)

    def _search(self) -> None:
        self._take_in()
        while self.has_work_left():
            policy = self._after_preparing()
            if chosen := policy.next_slice():
                self._begin(chosen, policy.free_cores())
            else:
                self._wait(policy)
            if self.policy().now.left <= 0:
                return
            self._take_in()

    # Set-up.

    def _wants_more_members(self, policy: Policy) -> bool:
        has_a_proof = any(each.role is Role.PROVE for each in policy.accounts)
        needs_a_proof = policy.is_wanted(Role.PROVE) and not has_a_proof
        return policy.now.has_more_to_make and (policy.is_wanted(Role.SEARCH) or needs_a_proof)

    def _take_in(self) -> None:
        """Make the members whose time has come."""
        while self._arrival is None or self._arrival.done():
            if self._arrival is not None:
                arrival, self._arrival = self._arrival, None
                self._admit(arrival.result())
            policy = self.policy()
            candidate = self._portfolio.candidate(policy)
            if not (candidate and self._wants_more_members(policy) and policy.may_make(candidate)):
                return
            group = self._portfolio.take_group()
            make = functools.partial(self._portfolio.make, group, policy.seconds_to_make())
            if policy.now.limit == math.inf or self._is_quick(group):
                self._admit(make())
            else:
                self._arrival = self._session.background.submit(make)

    def _is_quick(self, group: Group) -> bool:
        if self._terms > FEW_TERMS / 4:
            return False
        if not (group.needs_jax and loading.is_loaded()):
            return not group.needs_jax
        from dem_jax.kernels import backend  # It needs JAX.

        return not backend.awaits_trial()

    def _admit(self, made: list[Made]) -> None:
        self._portfolio.admit(made, self.policy())
        is_there = any(each.account.resource is Resource.ACCELERATOR for each in made)
        if is_there and self._unchanging.fills_time and self._accelerator is None:
            self._accelerator = self._session.background.submit(self._drive_the_accelerator)

    def _after_preparing(self) -> Policy:
        """Bring the accounts up to date, and let those compile whose turn it is."""
        with self._lock:
            while True:
                for each in self._portfolio.made:
                    self._refresh(each)
                policy = self.policy()
                if (account := policy.next_to_prepare()) is None:
                    return policy
                account.readiness = Readiness.PREPARING
                if account.set_up_seconds and not account.is_main:
                    self._session.count(background_compilations=1)

    def _refresh(self, made: Made) -> None:
        _, subsolver, account = made
        account.has_the_incumbent = self._pool.stage == subsolver.view.name
        if account.readiness is not Readiness.UNPREPARED and not account.is_running:
            must_wait = is_pending(subsolver.prepare())
            account.readiness = Readiness.PREPARING if must_wait else Readiness.READY

    # Slices.

    def _begin(self, chosen: Slice, cores: int) -> None:
        account = chosen.account
        self._waiting_since = math.inf
        if account.role is Role.PROVE and account.resource is Resource.CORES:
            self._stand_in.ensure_an_answer()
        run = functools.partial(self._run_slice, chosen, cores)
        if chosen.is_beside:
            account.is_running = True
            self._beside.append(self._session.background.submit(run))
        elif account.role is Role.PROVE:  # Even on a small problem, one of its steps may be long.
            self._session.before_deadline(run)
        elif account.role is Role.START:
            self._run_or_leave_behind(run)
        else:
            run()
        self._session.poll()

    def _run_or_leave_behind(self, run: Callable[[], object]) -> None:
        """NumPy's calls cannot be cut short, and on a large problem they may outlast the limit."""
        if self._terms <= FEW_TERMS:
            run()
        else:
            self._session.before_deadline(run)

    def _run_slice(self, chosen: Slice, cores: int) -> None:
        account = chosen.account
        subsolver = next(each.subsolver for each in self._portfolio.made if each.account is account)
        budget = self._budget_for(chosen, cores)
        began = budget.clock.used()
        status = Status.FINISHED
        try:
            status = self._timed(subsolver, budget)
        finally:
            spent = max(budget.clock.used() - began, self._params.least_slice / 10)
            view = subsolver.view
            best = view.best_gain if account.role is Role.IMPROVE else view.own_best
            account.history.append(Entry(account.spent + spent, best))
            account.status = status
            account.is_running = False

    def _budget_for(self, chosen: Slice, cores: int) -> Budget:
        account = chosen.account

        def is_called_off() -> bool:
            self._session.pause()
            policy = self.policy()
            is_wanted = policy.is_wanted(account.role) and not policy.is_solved(account.problem)
            return self._is_over or not is_wanted

        seconds = min(chosen.seconds, self.policy().now.left)
        if self._unchanging.fills_time:
            end = self._clock.now() + seconds
            return Budget(self._clock, end, self._session.deadline, is_called_off, cores)
        return Budget(WorkClock(), chosen.work, time.perf_counter() + seconds, is_called_off, cores)

    def _timed(self, subsolver: Subsolver, budget: Budget) -> Status:
        began = self._clock.used()
        try:
            return subsolver.run(budget)
        finally:
            self._seconds[subsolver] += self._clock.used() - began

    def _drive_the_accelerator(self) -> None:
        while not self._is_over:
            policy = self._after_preparing()
            if policy.now.left <= 0 or not policy.is_wanted(Role.SEARCH):
                return
            if chosen := policy.next_accelerator_slice():
                chosen.account.is_running = True
                self._run_slice(chosen, policy.now.cores)
            else:
                time.sleep(WAIT_SECONDS)

    def _await_the_accelerator(self) -> None:
        """Its last slice ends at the limit, or has been called off, and has answers to hand in."""
        self._is_over = self._is_over or not self.has_work_left()
        while self._accelerator is not None and not self._session.is_overdue:
            if wait([self._accelerator], WAIT_SECONDS).done:
                return self._accelerator.result()
            self._session.poll()

    # Waiting.

    def _wait(self, policy: Policy) -> None:
        """For set-up, programs or a slice beside. The stand-in may search meanwhile."""
        began = self._clock.now()
        self._waiting_since = min(self._waiting_since, began)
        preparing = (
            each for each in self._portfolio.made if each.account.readiness is Readiness.PREPARING
        )
        programs = [future for each in preparing for future in each.subsolver.prepare()]
        awaited = programs + self._other_threads()
        candidate = self._portfolio.candidate(policy)
        self._session.poll()
        if not self._has_stood_in(policy, candidate, awaited):
            wait(awaited or [Future()], WAIT_SECONDS, FIRST_COMPLETED)
        seconds = self._clock.now() - began
        if policy.held_back_seconds(candidate) > 0:
            self._held_back += seconds
        if programs:
            self._session.compile_seconds += seconds

    def _other_threads(self) -> list[Future[Any]]:
        """Those still at work. What has failed in one fails here."""
        for future in filter(Future.done, [*self._beside, *filter(None, [self._accelerator])]):
            future.result()
        self._beside = [
            future for future in self._beside if not future.done() or future.exception()
        ]
        return [*self._beside, *filter(None, [self._arrival])]

    def _has_stood_in(
        self, policy: Policy, candidate: Candidate | None, awaited: list[Future[Any]]
    ) -> bool:
        seconds = policy.stand_in_seconds(candidate, self._terms)
        if seconds <= 0 or loading.is_turn_taken() or self._stand_in.has_finished:
            return False

        def is_called_off() -> bool:
            has_arrived = any(future.done() for future in awaited)
            return has_arrived or self._is_over or not self.policy().is_wanted(Role.SEARCH)

        if form := self._portfolio.favourite_form:
            self._stand_in.follow(form)
        end = self._clock.now() + seconds
        latest = time.perf_counter() + policy.now.left
        budget = Budget(self._clock, end, latest, is_called_off)
        self._run_or_leave_behind(functools.partial(self._timed, self._stand_in, budget))
        return True
