"""HiGHS on the whole problem: its LP, and its branch and bound. Under a time limit each runs beside the searches."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dem_jax.heuristics.neighbourhoods import Relaxation
from dem_jax.linear import building, highs, rays, trust
from dem_jax.linear.program import Program
from dem_jax.model.problem import Problem, implied_bounds, is_discrete, is_plain
from dem_jax.model.recent import remembered
from dem_jax.search.answers import Answer
from dem_jax.search.pool import View
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.base import Guarantee
from dem_jax.transforms.general import as_stated

FEW_PRODUCTS, PRODUCTS_A_VARIABLE = 1500, 2
"""With more than the first number plus the second for each variable, the linear form is too weak to be of use."""
USUAL_PIVOTS, USUAL_CHECKS, USUAL_WORK = 5000, 1000, 2e8
"""Without a time limit or a call for a proof, HiGHS gets about a second, counted so that a solve can be repeated. A
check of the branch and bound counts as the LP's pivots times its entries."""
LEAST_CHECKS = 15
"""With fewer it would not get past its first heuristics."""
USUAL_PRODUCTS = 200
"""With more, it is tried only for want of a feasible answer."""
SHORT_TRY = {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}
"""Each of these can take seconds between two checks."""
LINEAR_SHARE, QUADRATIC_SHARE = 0.5, 0.1
"""With two cores, the first is one of them for all the time."""


def is_nearly_linear(problem: Problem) -> bool:
    return product_count(problem) <= FEW_PRODUCTS + PRODUCTS_A_VARIABLE * problem.n


def product_count(problem: Problem) -> float:
    """In the objective and in the rows. One of two integers counts as one for each binary digit of the narrower."""
    pairs, rows = problem.quadratic, problem.constraints
    if not building.is_linearisable(problem):
        return math.inf
    in_rows = rows.products.pairs()[0] if rows and rows.products else np.zeros((2, 0), int)
    if problem.kind != "integer":  # Listing the pairs of a dense problem would take a while.
        return int(pairs.nnz) + in_rows.shape[1]
    factors = np.hstack([pairs.nonzero(), in_rows])
    return int(np.ceil(np.log2(problem.bounds.ranges[factors].min(axis=0, initial=np.inf) + 1)).sum())


def program_of(problem: Problem) -> Program:
    return remembered(problem, "program", lambda: building.program_of(problem))


def _applies(job: Job) -> bool:
    problem = job.view.problem
    is_wanted = (problem.constraints or not is_plain(problem)) and (job.request.solver.is_auto or job.proof)
    return bool(is_wanted) and not is_tiny(problem) and is_nearly_linear(problem)


def can_prove(job: Job) -> bool:
    if not (_applies(job) and job.view.passes_bounds):
        return False
    return trust.is_trusted(trust.without_far_limits(program_of(job.view.problem)))


def relaxation(job: Job) -> Subsolver | None:
    return Relaxing(job) if _applies(job) else None


def branch_and_bound(job: Job) -> Subsolver | None:
    """Leaving out continuous variables multiplies coefficients. If HiGHS is trusted only before, it works there."""
    if not _applies(job):
        return None
    pool = job.view.pool
    if pool.problem._continuous.labels and job.view.passes_bounds and not can_prove(job):
        stated = job._replace(view=View(pool, as_stated(pool.problem)))
        if can_prove(stated):
            return Branching(stated)
    return Branching(job)


class UsesHighs(Subsolver):
    """If HiGHS fails, the solve goes on without this subsolver."""

    def run(self, budget: Budget) -> None:
        try:
            self._run(budget)
        except highs.HighsFailed as error:
            self.session.notes.append(f"HiGHS failed, so the search went on without it: {error}.")
            self.is_finished = True

    def _run(self, budget: Budget) -> None:
        raise NotImplementedError


class _OnTheWhole(UsesHighs):
    proves = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.waits = not job.request.solver.is_auto
        self.runs_beside = job.fills_time and job.request.options.workers > 1

    @cached_property
    def _program(self) -> Program:
        return program_of(self.view.problem)

    def _solution(self) -> np.ndarray | None:
        """The incumbent as all columns, if it keeps the rows."""
        best = self.view.incumbent
        return None if best is None or self.view.problem.violations(best[:, 0]) else self._program.extended(best[:, 0])

    def _take_answer(self, z: np.ndarray) -> None:
        if self.job.proofs_may_answer:
            self.view.offer(self._program.assignment(z), self.name)


class Relaxing(_OnTheWhole):
    """Gives a bound, and the reduced costs that neighbourhoods are made from. With no feasible answer yet, it dives."""

    name, share = "lp", 0.35

    def _run(self, budget: Budget) -> None:
        if self._program.has_crossed_limits:
            self.view.offer_infeasible()
        else:
            self._relax(budget)
        self.is_finished = True

    def _relax(self, budget: Budget) -> None:
        is_all_there_is = self.job.fills_time or self.job.proof == "prove" or not self.view.problem.n
        pivots = math.inf if is_all_there_is else USUAL_PIVOTS
        limits = highs.Limits(budget.is_called_off, budget.seconds_left, pivots=pivots)
        if not self.runs_beside:
            limits = limits._replace(must_stop=budget.must_stop, seconds=0.8 * budget.seconds_left)
        dives = self.job.proofs_may_answer and self.pool.needs_an_answer and self.view.problem.kind != "integer"
        handlers: highs.Handlers = {"relaxed": self._take_duals, "answer": self._take_answer}
        outcome = highs.relax(self._program, limits, handlers, dives, self._solution(), presolve="off")
        if outcome.is_optimal:
            self.pool.lp_work[self.view.problem] = (1 + outcome.pivots) * max(self._program.matrix.nnz, 1)
        is_refuted = outcome.duals is not None and self._program.is_refuted_by(outcome.duals)
        if is_refuted or (outcome.is_infeasible and implied_bounds(self.view.problem)[1]):
            self.view.offer_infeasible()
        elif outcome.may_be_unbounded and self.view.transform.guarantee == Guarantee.EXACT:
            self.pool.claims.has_ray |= rays.has_ray(self._program, limits)

    def _take_duals(self, solution: tuple[np.ndarray, np.ndarray]) -> None:
        (values, duals), program = solution, self._program
        relaxed = Relaxation(values[: program.n], program.reduced_costs(duals)[: program.n])
        self.pool.relaxations[self.view.problem], bound = relaxed, program.dual_bound(duals)
        self.view.offer_bound(program.as_objective(bound), program.tolerance_at(bound))
        if np.abs(relaxed.values % 1 - 0.5).min(initial=0.5) > 0.4:
            self._take_answer(values)


class Branching(_OnTheWhole):
    """It is handed each better answer of the others. Past its share, it keeps its core while it does as well as they.

    Without a time limit it has a short try first. If a proof is wanted, it begins again after the searches.
    """

    name = "highs"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._products = product_count(self.view.problem)
        self._insists = job.proof == "prove" and (self._is_trusted or not is_discrete(self.view.problem))
        self._checked: Answer | None = None
        self.share = QUADRATIC_SHARE if self._products and not self._insists else LINEAR_SHARE
        self.waits |= bool(self._products) and not self.runs_beside
        self._seen: Answer | None = None

    def _run(self, budget: Budget) -> None:
        def must_stop() -> bool:
            return budget.is_called_off() or (budget.seconds_left <= 0 and not (self.runs_beside and self._is_level))

        checks, self._seen, outcome = self._checks(), None, highs.Outcome()
        if checks >= LEAST_CHECKS:
            handlers: highs.Handlers = {"answer": self._take_answer, "bound": self._take_bound}
            news = self._news if self.runs_beside else lambda: None
            options: dict[str, Any] = {"random_seed": self.session.seed % 2**31} | (
                SHORT_TRY if checks < math.inf else {}
            )
            limits = highs.Limits(must_stop, checks=checks)
            outcome = highs.branch_and_bound(self._relaxed, limits, handlers, self._news(), news, **options)
            self._take_verdict(outcome)
            if outcome.may_be_unbounded:
                self._find_some_answer(limits, options)
        has_ended = outcome.is_optimal or outcome.is_infeasible or outcome.may_be_unbounded or outcome.has_failed
        if outcome.is_optimal and not self.view.passes_bounds and not self.view.own_best[0]:
            self.pool.solved.add(self.view.problem)
        self.was_cut_short = not has_ended and budget.seconds_left <= 0
        self.is_finished, self.waits = has_ended or self.waits or not self._insists, True

    def _find_some_answer(self, limits: highs.Limits, options: dict[str, Any]) -> None:
        """The costs fall without end, unless a far limit stops them or no answer is feasible."""
        handlers: highs.Handlers = {"answer": self._take_answer}
        if self._relaxed is not self._program and not self.pool.claims.has_ray:
            highs.branch_and_bound(self._program, limits, handlers, **options)
        if self.pool.needs_an_answer:
            any_will_do = self._relaxed._replace(costs=0 * self._relaxed.costs)
            if (outcome := highs.branch_and_bound(any_will_do, limits, handlers, **options)).is_infeasible:
                self._take_verdict(outcome)

    @cached_property
    def _is_trusted(self) -> bool:
        """It is first asked when the program is needed anyway, so that nothing delays the first answer."""
        return can_prove(self.job)

    @cached_property
    def _relaxed(self) -> Program:
        return trust.without_far_limits(self._program)

    def _checks(self) -> float:
        if self.job.fills_time or (self._insists and self.waits):
            return math.inf
        if self._products > USUAL_PRODUCTS and not self.pool.needs_an_answer:
            return 0
        usual = min(USUAL_CHECKS, USUAL_WORK / self.pool.lp_work.get(self.view.problem, math.inf))
        is_needed = self.pool.needs_an_answer and not is_discrete(self.view.problem)  # No other search may find one.
        return USUAL_CHECKS if is_needed else usual

    @property
    def _is_level(self) -> bool:
        return self.pool.needs_an_answer or self.pool.stage == self.name

    def _news(self) -> np.ndarray | None:
        """The incumbent, if it is feasible and HiGHS has not had it."""
        if self.pool.needs_an_answer or self.pool.incumbent is self._seen:
            return None
        self._seen = self.pool.incumbent
        return self._solution() if self.waits or self.pool.stage != self.name else None

    def _take_verdict(self, outcome: highs.Outcome) -> None:
        if outcome.has_failed:
            with self.pool.lock:
                self.pool.claims.distrust_highs()
            self.session.notes.append(f"HiGHS ended with the status {outcome.status}, so nothing rests on its word.")
        elif outcome.is_infeasible and self._is_trusted and self._checked is None:
            self.view.offer_infeasible(by_highs=True)
        elif not (outcome.is_infeasible or outcome.may_be_unbounded):
            # With continuous variables the objectives lie on no grid, so no bound alone could close the gap.
            is_mixed = bool(self.view.problem._continuous.labels)
            self._take_bound(outcome.bound, outcome.is_optimal and is_mixed and self.job.proofs_may_answer)

    def _take_bound(self, bound: float, is_attained: bool = False) -> None:
        if math.isfinite(bound) and self._has_come_within_limits():
            tolerance = self._program.tolerance_at(bound)
            self.view.offer_bound(self._program.as_objective(bound) - tolerance, 2 * tolerance, True, is_attained)

    def _has_come_within_limits(self) -> bool:
        """The answers that are at least as good as the incumbent may all lie within far closer bounds."""
        is_new = not self.pool.needs_an_answer and self.pool.incumbent is not self._checked
        if not self._is_trusted and is_new and self.view.passes_bounds:
            self._checked, program = self.pool.incumbent, self._relaxed
            most = (self._checked.rank[1] + program.error + self.view.transform.error - program.offset) / program.unit
            self._is_trusted = trust.is_trusted(program, program.bounds_if_costs_are_at_most(most))
        return self._is_trusted
