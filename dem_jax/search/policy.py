"""The rules by which the time and the cores are shared out, as pure functions.

They read the accounts and the situation, and no clock. So a rule is tested by a few records:

    >>> start, search = Account(Role.START), Account(Role.SEARCH, readiness=Readiness.READY)
    >>> Policy([search, start], Situation()).next_slice().account is start
    True

`docs/scheduler.md` gives each rule in words. The numbers are the fields of `Parameters`.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from dem_jax.search import shares
from dem_jax.search.accounts import Account, Candidate, Readiness, Situation, Slice
from dem_jax.search.answers import WORST
from dem_jax.search.parameters import Parameters
from dem_jax.search.subsolver import Resource, Role, Status


@dataclass(frozen=True)
class Policy:
    """The decisions for one moment. The accounts are in the order of the portfolio."""

    accounts: Sequence[Account]
    now: Situation
    params: Parameters = field(default_factory=Parameters)

    # Who may still run.

    def is_wanted(self, role: Role) -> bool:
        """A bound that the user asked for is still wanted once the target is reached.

        If no answer is feasible, the favourite has its usual run to find the nearest.
        """
        if self.now.is_over:
            return False
        if self.now.is_infeasible:
            has_had_its_run = any(each.has_settled for each in self._searches()[:1])
            return role in (Role.SEARCH, Role.IMPROVE) and not has_had_its_run
        if self.now.reached_target:
            return role is Role.PROVE and self.now.wants_a_bound
        return True

    def is_solved(self, problem: Hashable) -> bool:
        return self._has_said(Status.SOLVED, problem)

    def is_searched_enough(self, problem: Hashable) -> bool:
        has_converged = not self.now.fills_time and self._has_said(Status.CONVERGED, problem)
        return has_converged or self.is_solved(problem)

    def open_accounts(self) -> list[Account]:
        """Those that may still get a slice."""
        return [each for each in self.accounts if self.is_open(each)]

    def is_open(self, account: Account) -> bool:
        if account.status is Status.FINISHED or self.is_solved(account.problem):
            return False
        if not self.is_wanted(account.role):
            return False
        if account.is_running:
            return True
        if account.role is Role.START:
            return account.is_new
        if account.role is Role.PROVE:
            return not account.has_settled or self._has_use_for_more(account)
        if self.is_searched_enough(account.problem):
            return False
        if self.now.fills_time or account.is_new:
            return True
        if self.now.wants_a_bound and self._until_late() < 0:
            return False
        return not account.has_settled or self._search_work_left() > 0

    def _has_use_for_more(self, proof: Account) -> bool:
        """For a proof that has had its usual work."""
        if not self.now.fills_time:
            return False
        if self.now.reached_target:
            return proof.spent < self.params.proof_work - self.params.least_slice
        if self._runs_beside(proof):
            has_no_answer = self.now.best[0] > 0
            is_alone = not any(map(self.is_open, self._searches()))
            return proof.has_the_incumbent or has_no_answer or is_alone
        return True

    def _search_work_left(self) -> float:
        if self.now.has_set_length or not self.now.is_auto:
            return 0.0
        return self.params.search_work - sum(each.spent for each in self._searches())

    # Who runs next, and for how long.

    def next_slice(self) -> Slice | None:
        """For the cores. None means that they must wait."""
        waiting = [each for each in self.open_accounts() if not each.is_running]
        for account in waiting:
            if first := self._slice_out_of_turn(account):
                return first
        if not self.now.fills_time:
            return self._next_by_work(waiting)
        on_cores = [each for each in waiting if each.resource is not Resource.ACCELERATOR]
        return self._next_by_time([each for each in on_cores if not self._runs_beside(each)])

    def next_accelerator_slice(self) -> Slice | None:
        """Under a time limit, the searches there share its time among themselves."""
        there = [each for each in self.open_accounts() if each.resource is Resource.ACCELERATOR]
        return self._next_by_time(there) if self.now.fills_time else None

    def free_cores(self) -> int:
        return max(self.now.cores - sum(each.is_running for each in self.accounts), 1)

    def _slice_out_of_turn(self, account: Account) -> Slice | None:
        now, params = self.now, self.params
        if account.role is Role.START:
            least = min(params.start_seconds, params.most_for_a_start * now.left)
            return Slice(
                account, max(account.share * now.left, least) if now.fills_time else math.inf
            )
        if account.resource is not Resource.ONE_CORE:
            return None
        if self._runs_beside(account) and (now.is_auto or self._may_prove()):
            share = min(now.cores * account.share, 1) if account.is_new else 1
            return Slice(account, self._for_a_proof(account, share * now.left), is_beside=True)
        if not self._is_due_a_try(account):
            return None
        if not now.fills_time:
            return Slice(account, account.share * now.left, params.proof_work)
        ready = (each for each in self._open_searches() if each.readiness is Readiness.READY)
        if any(each.is_main and each.is_new for each in ready):
            return None
        return Slice(account, min(params.try_seconds, account.share * now.left))

    def _is_due_a_try(self, account: Account) -> bool:
        return account.resource is Resource.ONE_CORE and account.is_new and self.now.is_auto

    def _runs_beside(self, account: Account) -> bool:
        return account.resource is Resource.ONE_CORE and self.now.has_a_spare_core

    def _next_by_work(self, waiting: list[Account]) -> Slice | None:
        """The searches take turns. A proof may make more than their usual work needless."""
        searches = [each for each in waiting if each.competes]
        working = [each for each in searches if not each.has_settled]
        proofs = [each for each in waiting if not each.competes and self._may_prove()]
        new_proofs = [each for each in proofs if each.is_new]
        in_turn = working or new_proofs or searches or proofs
        chosen = min(in_turn, key=lambda each: len(each.history), default=None)
        if chosen is None:
            return None
        if not chosen.competes:
            return Slice(chosen, work=self.params.proof_work if chosen.is_new else math.inf)
        if chosen.readiness is not Readiness.READY:
            return None
        seconds = self._until_late() if self.now.wants_a_bound else math.inf
        return Slice(chosen, seconds, self._search_work_left() if chosen.has_settled else math.inf)

    def _next_by_time(self, waiting: list[Account]) -> Slice | None:
        now, params = self.now, self.params
        prepared = [
            each
            for each in waiting
            if (not each.competes or each.readiness is not Readiness.UNPREPARED)
            and self._fits(each)
        ]
        if not prepared:
            return None
        weights = shares.weights(prepared, now, params)
        dues = shares.dues(weights, now.left, params)
        able = [each for each in dues if self._is_able(each)]
        if not able:
            return None
        chosen = min(able, key=lambda each: self._moment_owed(each, weights[each], dues))
        seconds = dues[chosen]
        if self._awaits_a_contender(prepared):
            seconds = min(seconds, params.slice_while_waiting * now.limit)
        return Slice(chosen, seconds if chosen.competes else self._for_a_proof(chosen, seconds))

    def _fits(self, account: Account) -> bool:
        return account.is_main or shares.least_slice(account, self.params) < self.now.left

    def _is_able(self, account: Account) -> bool:
        if account.competes:
            return account.readiness is Readiness.READY
        return self._may_prove() or (account.resource is Resource.ONE_CORE and self._is_cold())

    def _is_cold(self) -> bool:
        """Whether no search can run for a while, since each must compile or JAX is too late."""
        if searches := self._open_searches():
            compiling = [each for each in searches if each.readiness is Readiness.PREPARING]
            is_any_ready = any(each.readiness is Readiness.READY for each in searches)
            return any(each.set_up_seconds for each in compiling) and not is_any_ready
        return self.now.limit < self.now.load_seconds

    def _moment_owed(self, account: Account, weight: float, dues: dict[Account, float]) -> float:
        """By when its weight owes it its next slice. The short slices come before the longest."""
        due = dues[account]
        next_seconds = shares.likely_slice(account, self.params) if account.competes else 0.0
        if account.is_new and account.is_main:
            return 0.0
        if account.is_new and account.competes and account.share >= self.params.contender:
            return min(next_seconds, due)
        is_owed_most = due == max(dues.values())
        is_last_slice = self.params.growth * next_seconds > due
        if is_owed_most and is_last_slice:
            return math.inf
        return (account.spent + min(next_seconds, due)) / weight

    def _awaits_a_contender(self, accounts: list[Account]) -> bool:
        compiling = (each for each in accounts if each.readiness is Readiness.PREPARING)
        return self.has_only_guesses() or any(
            each.share >= self.params.contender for each in compiling
        )

    def _for_a_proof(self, proof: Account, seconds: float) -> float:
        """Once the target is reached, a bound gets no more than it would without a time limit."""
        if self.now.reached_target and proof.status is not Status.WORKING:
            return min(seconds, self.params.proof_work - proof.spent)
        return seconds

    def _may_prove(self) -> bool:
        """A proof is far quicker from a good answer, so it waits for the favourite's usual work."""
        if self._until_late() < 0 or self.now.reached_target:
            return True
        searches = self._open_searches()
        if not searches:
            return not self.now.has_more_to_make
        return searches[0].has_settled

    def _until_late(self) -> float:
        return self.params.late * self.now.limit - self.now.elapsed

    # What is set up.

    def may_make(self, candidate: Candidate) -> bool:
        """Nothing may delay the favourite's first answers."""
        now = self.now
        waiting = [each for each in self.open_accounts() if not each.is_running]
        must_import = candidate.needs_jax and now.load_seconds > 0
        if any(each.role is Role.START for each in waiting):
            return False
        tries_come_first = must_import or now.has_a_spare_core or not now.fills_time
        if tries_come_first and any(map(self._is_due_a_try, waiting)):
            return False
        if must_import and self._import_delay() > 0:
            return False
        if not self._open_searches():
            return True
        searched = sum(each.spent for each in self._searches())
        if not candidate.is_another_form:
            return searched > 0 or not candidate.is_challenger
        enough = min(
            self.params.search_per_set_up * now.set_up_seconds, self.params.later_set_up * now.limit
        )
        return now.fills_time and searched > enough

    def seconds_to_make(self) -> float:
        """What the transforms of the next members may take."""
        share = self.params.later_set_up if self._searches() else self.params.first_set_up
        return share * max(self.now.left, self.params.patience)

    def first_share(self, share: float, is_another_form: bool) -> float:
        return share * (self.params.other_form if is_another_form else 1)

    def next_to_prepare(self) -> Account | None:
        """Searches compile in turn, the main ones first."""
        searches = list(filter(self._fits, self._open_searches()))
        preparing = [each for each in searches if each.readiness is Readiness.PREPARING]
        for account in searches:
            if account.readiness is not Readiness.UNPREPARED:
                continue
            if not self.now.fills_time:
                return account
            is_its_turn = not any(each.is_main >= account.is_main for each in preparing)
            if is_its_turn and self._is_worth_compiling(account, searches):
                return account
        return None

    def _is_worth_compiling(self, account: Account, searches: list[Account]) -> bool:
        now, params, cost = self.now, self.params, account.set_up_seconds
        if not cost:
            return True
        if self._compile_delay() > 0:
            return False
        rivals = [each for each in searches if each.resource is account.resource]
        fits = 2 * cost < now.left
        is_stuck = now.since_gain > sum(each.spent for each in searches) / 2
        if account is rivals[0]:
            return True
        if account.is_main:
            return account.share >= 1 or fits or is_stuck or self._until_late() < 0
        core_seconds = now.limit * now.cores
        prepared = (each for each in self.accounts if each.readiness is not Readiness.UNPREPARED)
        compiled = sum(each.set_up_seconds for each in prepared if not each.is_main)
        was_warm = now.compile_wait < params.warm_seconds
        can_spare = (was_warm or is_stuck) and compiled < params.compile_share * core_seconds
        its_time = shares.weights(rivals, now, params)[account] * core_seconds
        return fits and (cost <= 2 * its_time or can_spare) and not now.wants_a_bound

    # The stand-in, which searches on the host until a compiled search has an answer.

    def held_back_seconds(self, candidate: Candidate | None) -> float:
        """For how much longer an import or the first compilation waits for the stand-in."""
        if candidate and candidate.needs_jax and self.now.load_seconds and not self._searches():
            return 0.0 if self.now.is_setting_up else self._import_delay()
        must_compile = (each.set_up_seconds > 0 for each in self._open_searches()[:1])
        return self._compile_delay() if any(must_compile) else 0.0

    def stand_in_seconds(self, candidate: Candidate | None, terms: float) -> float:
        """NumPy slows set-up down, so it runs beside that only if a compiled answer may be late."""
        now, params = self.now, self.params
        if now.limit == math.inf or any(each.best != WORST for each in self._searches()):
            return 0.0
        if (held := self.held_back_seconds(candidate)) > 0:
            return min(held, now.left)
        is_urgent = now.left < params.cold_start / 4 + 4 * params.seconds_a_term * terms
        is_long = now.is_setting_up and now.waited > params.long_set_up
        has_waited = now.waited > min(now.left / 10, params.patience)
        return now.left if has_waited and (is_urgent or is_long) else 0.0

    def _import_delay(self) -> float:
        """If JAX would come too late, the stand-in gets all the time."""
        now, params = self.now, self.params
        if not now.fills_time or self._searches():
            return 0.0
        if now.limit < now.load_seconds:
            return math.inf
        owed = params.before_import_with_target if now.has_target else params.before_import
        return owed - now.held_back

    def _compile_delay(self) -> float:
        now = self.now
        has_begun = any(each.readiness is not Readiness.UNPREPARED for each in self._searches())
        if has_begun or not now.fills_time:
            return 0.0
        is_short = now.limit < self.params.cold_start
        owed = min(now.limit / 3, self.params.before_compiling)
        return (owed if is_short else self.params.least_slice) - now.held_back

    # What the accounts say.

    def has_only_guesses(self) -> bool:
        return {each.is_guess for each in self._searches()} == {True}

    def _searches(self) -> list[Account]:
        return [each for each in self.accounts if each.competes]

    def _open_searches(self) -> list[Account]:
        return list(filter(self.is_open, self._searches()))

    def _has_said(self, status: Status, problem: Hashable) -> bool:
        return any(each.status is status and each.problem is problem for each in self.accounts)


def kept_for_runners_up(needed: float, limit: float, params: Parameters) -> float:
    """The seconds by which the search ends before the limit."""
    return min(max(needed, params.least_kept * limit), params.most_kept * limit)
