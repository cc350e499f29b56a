"""Once the optimum is proven, HiGHS is asked for the best answer that the pool lacks, until that is a worse one."""

import numpy as np

from dem_jax.linear import building, highs, trust
from dem_jax.model.problem import is_plain
from dem_jax.search.answers import is_as_good
from dem_jax.search.pool import View
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.linear import USUAL_CHECKS, UsesHighs, is_nearly_linear, program_of
from dem_jax.transforms.base import as_qubo

MOST_ENTRIES = 2_000_000
"""Each answer is ruled out by a row that holds every variable."""


def if_proven(job: Job) -> Subsolver | None:
    pool = job.view.pool
    if not (pool.claims.is_optimal and (pool.problem.constraints or not is_plain(pool.problem))):
        return None
    form = as_qubo(pool.problem) if is_plain(pool.problem) else pool.simplified
    can_exclude = form.problem.n and not form.problem.bounds.is_too_wide.any() and is_nearly_linear(form.problem)
    return EqualOptima(job._replace(view=View(pool, form))) if can_exclude else None


class EqualOptima(UsesHighs):
    """It goes on past the optima while the pool has room. It takes the user's rows, since presolve loses answers."""

    name = "equal optima"

    def _run(self, budget: Budget) -> None:
        pool, problem, whole = self.pool, self.view.problem, program_of(self.view.problem)
        is_trusted = self.view.passes_bounds and pool.claims.trusts_highs and trust.is_trusted(whole)
        limits = highs.Limits(budget.must_stop, checks=np.inf if self.job.fills_time else USUAL_CHECKS)
        while len(pool.answers) * problem.n <= MOST_ENTRIES and self._has_room():
            known = self.view.transform.restrict(np.column_stack([answer.x for answer in pool.answers])).T
            rest = building.program_of(problem, excluded=known)
            found = list[np.ndarray]()
            outcome = highs.branch_and_bound(rest, limits, {"answer": found.append})
            before = list(pool.answers)
            if found:
                self.view.offer(np.hstack([whole.assignment(z) for z in found]), self.name)
            if is_trusted and outcome.is_infeasible:
                pool.claims.is_complete = pool.claims.has_all_optima = pool.claims.rests_on_highs = True
                return
            least = whole.as_objective(outcome.bound) - whole.tolerance_at(outcome.bound)
            if is_trusted and outcome.is_optimal and least > pool.incumbent.rank[1] + pool.claims.gap.tolerance:
                pool.claims.has_all_optima = pool.claims.rests_on_highs = True
            if list(map(id, before)) == list(map(id, pool.answers)):
                return

    def _has_room(self) -> bool:
        pool = self.pool
        could_be_better = not (pool.claims.has_all_optima or is_as_good(pool.answers[-1].rank, pool.incumbent.rank))
        return len(pool.answers) < pool.keep or could_be_better
