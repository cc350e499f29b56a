"""Under a time limit, a few milliseconds on the host before any set-up, which would take longer on a small problem."""

import math

import numpy as np

from dem_jax.heuristics.bifurcation import ALWAYS_DENSE, Bifurcation
from dem_jax.model.problem import is_plain
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny

REPLICAS, STEPS, MOVES = 16, 20, 40
"""Of bifurcation, and then of tabu search from each replica. That finds the optimum of most small public problems."""


def if_small(job: Job) -> Subsolver | None:
    problem, solver = job.view.problem, job.request.solver
    if not (job.fills_time and solver.is_auto) or solver.portfolio or job.view.pool.answers:
        return None
    is_suitable = is_plain(problem) and not problem.constraints and problem.quadratic.nnz
    return FirstRun(job) if is_suitable and problem.n <= ALWAYS_DENSE and not is_tiny(problem) else None


class FirstRun(Subsolver):
    name = "first_run"

    def run(self, budget: Budget) -> None:
        search, rng = Bifurcation.of(self.view.problem), np.random.default_rng([self.session.seed, 4])
        spins = search.anneal(rng, math.inf, lambda: True, STEPS, REPLICAS)
        self.view.offer(search.assignments(next(search.walks(rng, spins, MOVES))), self.name)
