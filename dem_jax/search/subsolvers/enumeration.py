"""Try every assignment."""

import numpy as np

from dem_jax.heuristics.enumeration import ENUMERABLE, enumerated, is_enumerable, lowest_spins
from dem_jax.model.problem import Problem, is_plain
from dem_jax.model.recent import spin_form
from dem_jax.search.subsolver import Budget, Job, Report, Subsolver
from dem_jax.transforms.model import model_of


def is_constant(problem: Problem) -> bool:
    return is_plain(problem) and not (problem.constraints or problem.quadratic.nnz or problem.linear.any())


def is_tiny(problem: Problem) -> bool:
    """Without fields, the mirror image of the best answer is as good, which leaves room for one more spin."""
    if not is_plain(problem):
        return is_enumerable(problem)
    has_few_spins = problem.n == ENUMERABLE and not problem.constraints and spin_form(problem)[0].shape[0] == problem.n
    return is_enumerable(problem) or has_few_spins or is_constant(problem)


def if_tiny(job: Job) -> Subsolver | None:
    return Enumeration(job) if is_tiny(job.view.problem) else None


class Enumeration(Subsolver):
    name = "enumeration"

    def run(self, budget: Budget) -> None:
        problem, keep, self.is_finished = self.view.problem, self.pool.keep, True
        if is_complete := is_enumerable(problem):
            best = enumerated(problem, keep)
        elif is_constant(problem):
            best = np.ones((problem.n, 1), np.int8)
        else:
            best = problem.from_spins(lowest_spins(model_of(problem).upper, keep))
        self.has_converged = self.view.offer_optimum(best, is_complete)
        self.sees_every_term = self.has_converged or bool(self.pool.problem.constraints)
        if not problem.n:  # Then the reads differ only in how they are lifted.
            self.view.report_run(0, lambda: np.zeros((0, self.job.request.options.replicas or 1), np.int8))

    def report(self) -> Report:
        options = self.job.request.options
        return Report(self.job.request.with_options(fuse=bool(options.fuse), layout=options.layout or "dense"))
