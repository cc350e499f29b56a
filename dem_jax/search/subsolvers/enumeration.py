"""Try every assignment, or every feasible one."""

import numpy as np

from dem_jax.heuristics.backtracking import feasible_assignments
from dem_jax.heuristics.enumeration import (
    ENUMERABLE,
    best_among,
    enumerated,
    is_enumerable,
    lowest_spins,
)
from dem_jax.model.problem import Problem, is_plain
from dem_jax.model.recent import spin_form
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver
from dem_jax.transforms.model import model_of


def is_constant(problem: Problem) -> bool:
    has_terms = problem.constraints or problem.quadratic.nnz or problem.linear.any()
    return is_plain(problem) and not has_terms


def is_tiny(problem: Problem) -> bool:
    """Without fields, the mirror image of the best answer is as good, which saves one spin."""
    may_be_mirrored = problem.n == ENUMERABLE and is_plain(problem) and not problem.constraints
    if may_be_mirrored and spin_form(problem)[0].shape[0] == problem.n:
        return True
    return is_enumerable(problem) or is_constant(problem)


def if_tiny(job: Job) -> Subsolver | None:
    return Enumeration(job) if is_tiny(job.view.problem) else None


def if_few_assignments(job: Job) -> Subsolver | None:
    """Tight rows may leave few. That is worth a try if more than the best is wanted."""
    wants_several = job.view.pool.keep > 1 and job.view.problem.constraints
    return if_tiny(job) or (Backtracking(job) if wants_several else None)


class Enumeration(Subsolver):
    role = Role.START

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._is_proof = False

    def run(self, budget: Budget) -> Status:
        problem, keep = self.view.problem, self.pool.keep
        if is_complete := is_enumerable(problem):
            best = enumerated(problem, keep)
        elif is_constant(problem):
            best = np.ones((problem.n, 1), np.int8)
        else:
            best = problem.from_spins(lowest_spins(model_of(problem).upper, keep))
        self._is_proof = self.view.offer_optimum(best, is_complete)
        if not problem.n:  # Then the reads differ only in how they are lifted.
            reads = self.job.request.options.replicas or 1
            self.view.report_run(0, lambda: np.zeros((0, reads), np.int8))
        return Status.SOLVED

    def report(self) -> Report:
        request, options = self.job.request, self.job.request.options
        request = request.with_options(fuse=bool(options.fuse), layout=options.layout or "dense")
        return Report(request, sees_every_term=self._is_proof)


class Backtracking(Enumeration):
    share = 0.1

    def run(self, budget: Budget) -> Status:
        problem = self.view.problem
        found = feasible_assignments(problem, budget.must_stop)
        if found is None or not found.shape[1]:  # The searches then look for the nearest answer.
            return Status.FINISHED
        best = best_among(problem, found, self.pool.keep)
        if problem.violations(best[:, 0]):
            return Status.FINISHED
        self._is_proof = self.view.offer_optimum(best, is_complete=True)
        return Status.SOLVED
