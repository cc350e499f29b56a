"""What comes before any search of a problem with rows. Both subsolvers run on the host, and need nothing compiled."""

import math

import numpy as np

from dem_jax.heuristics import meet_in_the_middle
from dem_jax.heuristics.construction import constructed
from dem_jax.model.problem import constrained, implied_bounds
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.integer_form import IntegerForm

SECONDS = 1.0
"""Past this, a construction takes no more than a small share of a time limit."""
QUICK_TO_BOUND = 300_000
"""Up to this many couplings, each answer is compared with the bound that takes every term at its best."""


def has_rows_to_search(job: Job) -> bool:
    return bool(job.view.problem.constraints) and not is_tiny(job.view.problem)


def if_rows(job: Job) -> Subsolver | None:
    return Construction(job) if has_rows_to_search(job) else None


class Construction(Subsolver):
    name, share, proves, waits = "construction", 0.8, True, False

    def run(self, budget: Budget) -> None:
        qubo, self.is_finished = self.view.problem, True
        assert qubo.constraints is not None
        seconds = max(SECONDS, budget.seconds_left / 10) if self.job.fills_time else math.inf
        x = constructed(qubo, np.random.default_rng(self.session.seed), budget.within(seconds).must_stop)
        violation, _ = self.view.offer(x[:, None], self.name)
        if violation and implied_bounds(qubo)[1]:
            self.view.offer_infeasible()
        elif qubo.quadratic.nnz <= QUICK_TO_BOUND and not budget.must_stop():
            self.view.offer_bound(-math.inf)


def if_tight_equalities(job: Job) -> Subsolver | None:
    seconds = meet_in_the_middle.likely_seconds(job.view.problem) if has_rows_to_search(job) else math.inf
    return MeetInTheMiddle(job) if seconds < MeetInTheMiddle.share * job.session.seconds_left / 2 else None


class MeetInTheMiddle(Subsolver):
    name, share, proves, waits = "meet in the middle", 0.7, True, False

    def run(self, budget: Budget) -> None:
        qubo, self.is_finished = self.view.problem, True
        whole = constrained(IntegerForm.of(qubo).problem, qubo.constraints)
        best, has_seen_all = meet_in_the_middle.best_feasible(whole, budget.must_stop)
        if best is None and has_seen_all:
            self.view.offer_infeasible()
        elif best is not None and has_seen_all:
            self.has_converged = self.view.offer_optimum(best[:, None], is_complete=False)
            self.pool.solved.add(qubo)
        elif best is not None:
            self.view.offer(best[:, None], "enumeration")
