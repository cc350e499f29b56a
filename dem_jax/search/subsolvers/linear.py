"""HiGHS on the whole problem: its LP, and its branch and bound."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from dem_jax.heuristics.neighbourhoods import Relaxation
from dem_jax.linear import building, highs, rays, trust
from dem_jax.linear.program import Program
from dem_jax.linear.server import Resume
from dem_jax.model.problem import Problem, implied_bounds, is_discrete, is_plain
from dem_jax.model.recent import remembered
from dem_jax.search.answers import Answer
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Resource, Role, Status, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.search.view import View
from dem_jax.transforms.base import Guarantee
from dem_jax.transforms.general import as_stated

FEW_PRODUCTS = 1500
PRODUCTS_A_VARIABLE = 2
"""With more than the first plus the second for each variable, the linear form is too weak."""
A_PIVOT = 5e-5
A_PIVOT_A_ROW = 5e-8
LONGEST_PIVOT = 3e-4
"""The work of a pivot is the first, plus the second for each row, up to the third."""
A_CHECK = 1.5e-3
A_CHECK_AN_ENTRY = 7.5e-9
"""The work between two checks of the branch and bound: at least the first, and the second for each
pivot of the LP and each entry of its matrix."""
LEAST_CHECKS = 15
"""With fewer it would not get past its first heuristics."""
PRODUCTS_FOR_A_TRY = 200
"""With more, a counted try is made only for want of a feasible answer."""
SHORT_TRY = {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}
"""Each of these can take seconds between two checks."""
LINEAR_SHARE = 0.5
"""With two cores, that is one of them for all the time."""
QUADRATIC_SHARE = 0.1
GRACE = 0.5
"""How long after its own limit the LP may take to hand in its duals."""


def is_nearly_linear(problem: Problem) -> bool:
    return product_count(problem) <= FEW_PRODUCTS + PRODUCTS_A_VARIABLE * problem.n


def product_count(problem: Problem) -> float:
    """In the objective and the rows. Two integers count once a digit of the narrower."""
    pairs, rows = problem.quadratic, problem.constraints
    if not building.is_linearisable(problem):
        return math.inf
    in_rows = rows.products.pairs()[0] if rows and rows.products else np.zeros((2, 0), int)
    if problem.kind != "integer":  # Listing the pairs of a dense problem would take a while.
        return int(pairs.nnz) + in_rows.shape[1]
    factors = np.hstack([pairs.nonzero(), in_rows])
    narrower = problem.bounds.ranges[factors].min(axis=0, initial=np.inf)
    return int(np.ceil(np.log2(narrower + 1)).sum())


def program_of(problem: Problem) -> Program:
    return remembered(problem, "program", lambda: building.program_of(problem))


def _applies(job: Job) -> bool:
    problem = job.view.problem
    if is_plain(problem) and not problem.constraints:
        return False
    return not is_tiny(problem) and is_nearly_linear(problem)


def can_prove(job: Job) -> bool:
    if not (_applies(job) and job.view.passes_bounds):
        return False
    return trust.is_trusted(trust.without_far_limits(program_of(job.view.problem)))


def relaxation(job: Job) -> Subsolver | None:
    return Relaxing(job) if _applies(job) else None


def branch_and_bound(job: Job) -> Subsolver | None:
    """Leaving out continuous variables multiplies coefficients.

    If HiGHS is trusted only before that, it works on the model as stated.
    """
    if not _applies(job):
        return None
    view, given = job.view, job.view.pool.problem
    if given._continuous.labels and view.passes_bounds and not can_prove(job):
        stated = job.through(View(view.findings, as_stated(given), view.name))
        if can_prove(stated):
            return Branching(stated)
    return Branching(job)


class UsesHighs(Subsolver):
    """If HiGHS fails, the solve goes on without this subsolver."""

    def run(self, budget: Budget) -> Status:
        try:
            return self._run(budget)
        except highs.HighsFailed as error:
            self.session.notes.append(f"HiGHS failed, so the search went on without it: {error}.")
            return Status.FINISHED

    def _run(self, budget: Budget) -> Status:
        raise NotImplementedError


class _OnTheWhole(UsesHighs):
    role = Role.PROVE
    resource = Resource.ONE_CORE

    @cached_property
    def _program(self) -> Program:
        return program_of(self.view.problem)

    def _solution(self) -> np.ndarray | None:
        """The incumbent as all columns, if it keeps the rows."""
        best = self.view.incumbent
        if best is None or self.view.problem.violations(best[:, 0]):
            return None
        return self._program.extended(best[:, 0])

    def _take_answer(self, z: np.ndarray) -> None:
        if self.job.proofs_may_answer:
            self.view.offer(self._program.assignment(z))


class Relaxing(_OnTheWhole):
    """Gives a bound, and the reduced costs that neighbourhoods are made from.

    With no feasible answer yet, it dives. An LP that is cut off goes on in the next slice.
    """

    share = 0.35

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._resume: Resume | None = None
        self._pivots = 0

    def _run(self, budget: Budget) -> Status:
        if self._program.has_crossed_limits:
            self.view.offer_infeasible()
            return Status.FINISHED
        a_pivot = min(A_PIVOT + A_PIVOT_A_ROW * self._program.matrix.shape[0], LONGEST_PIVOT)
        must_stop = budget.lasting(1.25 * budget.left + GRACE).must_stop
        seconds = min(budget.seconds_left, 0.9 * self.session.seconds_left)
        limits = highs.Limits(must_stop, seconds, pivots=budget.affordable(a_pivot))
        has_bits = self.view.problem.kind != "integer"
        dives = self.job.proofs_may_answer and self.pool.needs_an_answer and has_bits
        handlers: highs.Handlers = {"relaxed": self._take_duals, "answer": self._take_answer}
        start = self._solution()
        outcome = highs.relax(
            self._program, limits, handlers, dives, start, resume=self._resume, presolve="off"
        )
        self._pivots += outcome.pivots
        self._resume = outcome.resume
        budget.spend(a_pivot * outcome.pivots)
        self._take_verdict(outcome, limits)
        if outcome.has_ended:
            return Status.FINISHED
        is_all_there_is = self.job.proof == "prove" or not self.view.problem.n
        return Status.WORKING if is_all_there_is else Status.SETTLED

    def _take_verdict(self, outcome: highs.Outcome, limits: highs.Limits) -> None:
        view = self.view
        if outcome.is_optimal and view.relaxation is not None:
            work = (1 + self._pivots) * max(self._program.matrix.nnz, 1)
            view.findings.relaxations[view.problem] = view.relaxation._replace(work=work)
        is_refuted = outcome.duals is not None and self._program.is_refuted_by(outcome.duals)
        if is_refuted or (outcome.is_infeasible and implied_bounds(view.problem)[1]):
            view.offer_infeasible()
        elif outcome.may_be_unbounded and view.transform.guarantee == Guarantee.EXACT:
            self.claims.has_ray |= rays.has_ray(self._program, limits)

    def _take_duals(self, solution: tuple[np.ndarray, np.ndarray]) -> None:
        values, duals = solution
        program = self._program
        relaxed = Relaxation(values[: program.n], program.reduced_costs(duals)[: program.n])
        self.view.findings.relaxations[self.view.problem] = relaxed
        bound = program.dual_bound(duals)
        # Only what the safe bound has lost against the LP's own value may part it from an optimum.
        lost = 2 * program.unit * abs(program.costs @ values - bound) + program.tolerance_at(0.0)
        self.view.offer_bound(program.as_objective(bound), min(lost, program.tolerance_at(bound)))
        if np.abs(relaxed.values % 1 - 0.5).min(initial=0.5) > 0.4:
            self._take_answer(values)


class Branching(_OnTheWhole):
    """Each slice begins afresh from the incumbent, and is handed each better answer."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem = self.view.problem
        self._products = product_count(problem)
        self._insists = job.proof == "prove" and (self._is_trusted or not is_discrete(problem))
        self.share = QUADRATIC_SHARE if self._products and not self._insists else LINEAR_SHARE
        self._checked: Answer | None = None
        self._seen: Answer | None = None

    def _run(self, budget: Budget) -> Status:
        checks = self._checks(budget)
        outcome = highs.Outcome()
        if checks >= LEAST_CHECKS:
            outcome = self._branch(highs.Limits(budget.must_stop, checks=checks))
            budget.spend(budget.left if checks < math.inf else 0)
        has_its_own_answer = not self.view.own_best[0]
        if outcome.is_optimal and not self.view.passes_bounds and has_its_own_answer:
            return Status.SOLVED
        if outcome.has_ended:
            return Status.FINISHED
        return Status.WORKING if self._insists else Status.SETTLED

    def _branch(self, limits: highs.Limits) -> highs.Outcome:
        handlers: highs.Handlers = {"answer": self._take_answer, "bound": self._take_bound}
        options: dict[str, Any] = {"random_seed": self.session.seed % 2**31}
        if limits.checks < math.inf:
            options |= SHORT_TRY
        self._seen = self.pool.incumbent if self.pool.answers else None
        start = self._solution()
        outcome = highs.branch_and_bound(
            self._relaxed, limits, handlers, start, self._news, **options
        )
        self._take_verdict(outcome)
        if outcome.may_be_unbounded:
            self._find_some_answer(limits, options)
        return outcome

    def _find_some_answer(self, limits: highs.Limits, options: dict[str, Any]) -> None:
        """The costs fall without end, unless a far limit stops them or no answer is feasible."""
        handlers: highs.Handlers = {"answer": self._take_answer}
        if self._relaxed is not self._program and not self.claims.has_ray:
            highs.branch_and_bound(self._program, limits, handlers, **options)
        if self.pool.needs_an_answer:
            any_will_do = self._relaxed._replace(costs=0 * self._relaxed.costs)
            outcome = highs.branch_and_bound(any_will_do, limits, handlers, **options)
            if outcome.is_infeasible:
                self._take_verdict(outcome)

    @cached_property
    def _is_trusted(self) -> bool:
        """It waits until the program is needed anyway, so as not to delay the first answer."""
        return can_prove(self.job)

    @cached_property
    def _relaxed(self) -> Program:
        return trust.without_far_limits(self._program)

    def _checks(self, budget: Budget) -> float:
        """How many the budget is good for. Where only time counts, they have no limit."""
        most = budget.affordable(A_CHECK)
        relaxation = self.view.relaxation
        needs_an_answer = self.pool.needs_an_answer
        # On a mixed problem no other search may find an answer, and the LP may be another form's.
        is_alone = not is_discrete(self.view.problem) and (needs_an_answer or relaxation is None)
        if most == math.inf or is_alone:
            return most
        if relaxation is None or (self._products > PRODUCTS_FOR_A_TRY and not needs_an_answer):
            return 0
        return min(most, budget.affordable(A_CHECK_AN_ENTRY * relaxation.work))

    def _news(self) -> np.ndarray | None:
        """The incumbent, if it is feasible and HiGHS has not had it."""
        if self.pool.needs_an_answer or self.pool.incumbent is self._seen:
            return None
        self._seen = self.pool.incumbent
        return None if self.pool.stage == self.view.name else self._solution()

    def _take_verdict(self, outcome: highs.Outcome) -> None:
        if outcome.has_failed:
            with self.pool.lock:
                self.claims.distrust_highs()
            self.session.notes.append(
                f"HiGHS ended with the status {outcome.status}, so nothing rests on its word."
            )
        elif outcome.is_infeasible and self._is_trusted and self._checked is None:
            self.view.offer_infeasible(by_highs=True)
        elif not (outcome.is_infeasible or outcome.may_be_unbounded):
            # With continuous variables there is no grid, so no bound alone could close the gap.
            is_mixed = bool(self.view.problem._continuous.labels)
            is_attained = outcome.is_optimal and is_mixed and self.job.proofs_may_answer
            self._take_bound(outcome.bound, outcome.is_optimal, is_attained)

    def _take_bound(self, bound: float, is_last: bool = False, is_attained: bool = False) -> None:
        """Until HiGHS has ended, a better answer may lie within its tolerance of the incumbent."""
        if math.isfinite(bound) and self._has_come_within_limits():
            tolerance = self._program.tolerance_at(bound)
            least = self._program.as_objective(bound) - tolerance
            self.view.offer_bound(least, 2 * tolerance * is_last, True, is_attained)

    def _has_come_within_limits(self) -> bool:
        """The answers as good as the incumbent may all lie within closer bounds."""
        is_new = not self.pool.needs_an_answer and self.pool.incumbent is not self._checked
        if not self._is_trusted and is_new and self.view.passes_bounds:
            self._checked = self.pool.incumbent
            program = self._relaxed
            objective = self._checked.rank[1] + program.error + self.view.transform.error
            bounds = program.bounds_if_costs_are_at_most(
                (objective - program.offset) / program.unit
            )
            self._is_trusted = trust.is_trusted(program, bounds)
        return self._is_trusted
