"""What comes before any search of bits with rows. Both subsolvers need nothing compiled."""

import math

import numpy as np

from dem_jax.heuristics import meet_in_the_middle
from dem_jax.heuristics.construction import constructed
from dem_jax.model.problem import constrained, implied_bounds, is_plain
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.integer_form import IntegerForm

QUICK_TO_BOUND = 300_000
"""Up to this many couplings, each answer is compared with the bound of every term at its best."""
AT_ONCE = 0.3
"""A meeting in the middle that is likely to take more seconds leaves HiGHS the first try."""


def has_rows_to_search(job: Job) -> bool:
    problem = job.view.problem
    return bool(problem.constraints) and is_plain(problem) and not is_tiny(problem)


def if_rows(job: Job) -> Subsolver | None:
    return Construction(job) if has_rows_to_search(job) else None


class Construction(Subsolver):
    role = Role.START
    share = 0.1

    def run(self, budget: Budget) -> Status:
        qubo = self.view.problem
        x = constructed(qubo, np.random.default_rng(self.session.seed), budget.must_stop)
        violation, _ = self.view.offer(x[:, None])
        if violation and implied_bounds(qubo)[1]:
            self.view.offer_infeasible()
        elif qubo.quadratic.nnz <= QUICK_TO_BOUND and not budget.must_stop():
            self.view.offer_bound(-math.inf)
        return Status.FINISHED


def if_tight_equalities_and_quick(job: Job) -> Subsolver | None:
    return MeetInTheMiddle(job) if _likely_seconds(job) <= AT_ONCE else None


def if_tight_equalities_and_slow(job: Job) -> Subsolver | None:
    return MeetInTheMiddle(job) if AT_ONCE < _likely_seconds(job) < math.inf else None


def _likely_seconds(job: Job) -> float:
    """Infinite if it does not apply, or might not end in time."""
    if not has_rows_to_search(job):
        return math.inf
    seconds = meet_in_the_middle.likely_seconds(job.view.problem)
    return seconds if seconds < MeetInTheMiddle.share * job.session.seconds_left / 2 else math.inf


class MeetInTheMiddle(Subsolver):
    role = Role.START
    share = 0.7

    def run(self, budget: Budget) -> Status:
        qubo = self.view.problem
        whole = constrained(IntegerForm.of(qubo).problem, qubo.constraints)
        best, has_seen_all = meet_in_the_middle.best_feasible(whole, budget.must_stop)
        if best is not None and has_seen_all:
            self.view.offer_optimum(best[:, None], is_complete=False)
            return Status.SOLVED
        if has_seen_all:
            self.view.offer_infeasible()
        elif best is not None:
            self.view.offer(best[:, None])
        return Status.FINISHED
