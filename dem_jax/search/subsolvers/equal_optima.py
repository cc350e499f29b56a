"""Once the optimum is proven, HiGHS is asked for the best answer that the pool lacks.

That is repeated until it is a worse one.
"""

import numpy as np

from dem_jax.linear import building, highs, trust
from dem_jax.model.problem import is_plain
from dem_jax.search.answers import is_as_good
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.linear import UsesHighs, is_nearly_linear, program_of
from dem_jax.search.view import View
from dem_jax.transforms.base import as_qubo

MOST_ENTRIES = 2_000_000
"""Each answer is ruled out by a row that holds every variable."""
CHECKS = 1000
"""For one answer, where work is counted."""


def if_proven(job: Job) -> Subsolver | None:
    findings, problem = job.view.findings, job.view.pool.problem
    if not findings.claims.is_optimal or (is_plain(problem) and not problem.constraints):
        return None
    form = as_qubo(problem) if is_plain(problem) else findings.forms.simplified()
    can_exclude = form.problem.n and not form.problem.bounds.is_too_wide.any()
    if not (can_exclude and is_nearly_linear(form.problem)):
        return None
    return EqualOptima(job.through(View(findings, form, "equal optima")))


class EqualOptima(UsesHighs):
    """It goes on past the optima while the pool has room.

    It takes the user's rows, since presolve loses answers.
    """

    role = Role.PROVE

    def _run(self, budget: Budget) -> Status:
        pool, view = self.pool, self.view
        whole = program_of(view.problem)
        is_trusted = view.passes_bounds and self.claims.trusts_highs and trust.is_trusted(whole)
        limits = highs.Limits(budget.must_stop, checks=budget.clock.choose(np.inf, CHECKS))
        while len(pool.answers) * view.problem.n <= MOST_ENTRIES and self._has_room():
            known = view.transform.restrict(pool.as_columns()).T
            rest = building.program_of(view.problem, excluded=known)
            found = list[np.ndarray]()
            outcome = highs.branch_and_bound(rest, limits, {"answer": found.append})
            before = list(pool.answers)
            if found:
                view.offer(np.hstack([whole.assignment(z) for z in found]))
            if is_trusted and outcome.is_infeasible:
                self.claims.add_all_optima(is_complete=True, by_highs=True)
                break
            least = whole.as_objective(outcome.bound) - whole.tolerance_at(outcome.bound)
            is_worse = least > pool.incumbent.rank[1] + self.claims.gap.tolerance
            if is_trusted and outcome.is_optimal and is_worse:
                self.claims.add_all_optima(is_complete=False, by_highs=True)
            if list(map(id, before)) == list(map(id, pool.answers)):
                break
        return Status.FINISHED

    def _has_room(self) -> bool:
        pool = self.pool
        has_only_optima = is_as_good(pool.answers[-1].rank, pool.incumbent.rank)
        return len(pool.answers) < pool.keep or not (self.claims.has_all_optima or has_only_optima)
