"""The proof as a subsolver. It runs a step at a time, so that the clock and Ctrl-C can stop it anywhere."""

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dem_jax.heuristics.enumeration import enumerated, is_enumerable
from dem_jax.model.problem import is_better, is_plain
from dem_jax.model.recent import spin_form
from dem_jax.proofs.gap import Gap
from dem_jax.proofs.part import WORK_PER_SECOND, Work
from dem_jax.proofs.relaxations import Relaxed, relaxations
from dem_jax.runtime import loading
from dem_jax.runtime.session import Session
from dem_jax.search.answers import Answer, scored
from dem_jax.search.pool import View
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers import linear
from dem_jax.transforms.contraction import has_narrow_layers
from dem_jax.transforms.general import CHEAP, as_bits, terms_on_bits
from dem_jax.transforms.integer_form import IntegerForm

if TYPE_CHECKING:  # The rest of the proofs is slow to import, and most solves have no need of it.
    from dem_jax.proofs import triangles
    from dem_jax.proofs.proof import Proof

SHARES = {"prove": 0.85, "bound": 0.35, None: 0.1}
"""Of a time limit, by what the user asked for."""
USUAL_WORK = 1.5 * WORK_PER_SECOND
"""What it may do without a time limit, unless a proof was asked for. It is counted, so that a solve can be repeated."""
FIRST_SLICE = 0.4
"""Of a proof's time, what comes before the search has another turn."""
HEAD_START = 0.15
"""Of its time, what the proof gets before the plain SDP, which is the surer bound."""
SHORT_SECONDS = 10.0
"""With less time, the SDP must not wait for the dense proof to compile."""
LEAST_SPINS, MOST_DEGREE, WIDEST_IN_ROOTS = 100, 8, 2.5
"""Cycles are likely to close the gap where layers are as narrow as a flat lattice's. On fewer spins searches agree."""
WORK_A_COUPLING = 1e5
"""About what such a proof takes."""


def if_asked(job: Job) -> "Prover | None":
    """Where HiGHS can prove it, penalties stand a chance only with products, and only beside it."""
    if not job.proof:
        return None
    is_left_to_highs = linear.can_prove(job) and not (job.fills_time and job.view.problem.quadratic.nnz)
    return None if is_left_to_highs else Prover(job)


def on_bits_if_asked(job: Job) -> "Prover | None":
    """For a simplified problem that is not plain."""
    if not job.proof or linear.can_prove(job) or is_enumerable(job.view.problem):
        return None
    return Prover(job) if terms_on_bits(job.view.problem) <= CHEAP else None


def if_asked_or_likely(job: Job) -> "Prover | None":
    problem, seconds = job.view.problem, SHARES[None] * job.request.options.workers * job.session.seconds_left
    work = seconds * WORK_PER_SECOND if job.fills_time else USUAL_WORK
    pairs = problem.quadratic.nnz
    is_in_reach = LEAST_SPINS <= problem.n <= pairs <= min(MOST_DEGREE * problem.n / 2, work / WORK_A_COUPLING)
    if job.proof or problem.constraints or not is_in_reach or job.request.options.steps is not None:
        return if_asked(job)
    return Prover(job) if has_narrow_layers(spin_form(problem)[0], WIDEST_IN_ROOTS * problem.n**0.5) else None


class Cores:
    """The session's workers, as the `Machine` of dense proofs."""

    def __init__(self, session: Session, workers: int) -> None:
        from threadpoolctl import ThreadpoolController

        self.workers, self._session, self._libraries = workers, session, ThreadpoolController()

    def improve(self, cases: "triangles.Relaxation") -> "triangles.Improved":
        from dem_jax.proofs import triangles
        from dem_jax.runtime import compiler

        (program,) = self._session.compiled(
            [compiler.executable(triangles.improve, (cases,), self._session.devices.cpus[0])]
        )
        return triangles.Improved(*map(np.asarray, compiler.call(program, cases)))

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        with self._libraries.limit(limits=1, user_api="blas"):  # Its idle threads spin, and slow the workers by half.
            return list(self._session.workers.map(function, items))


class Prover(Subsolver):
    """Raises the pool's bound towards its incumbent. Unasked, it tries only cycles, which need no compilation.

    It works on the user's own problem, as bits, unless presolve has removed all its rows.
    """

    name, proves = "proof", True

    def __init__(self, job: Job) -> None:
        pool, view = job.view.pool, job.view
        has_no_rows = is_plain(view.problem) and not view.problem.constraints
        keeps_form = view.passes_bounds and has_no_rows and not is_enumerable(pool.problem)
        super().__init__(
            job if keeps_form else job._replace(view=View(pool, pool.simplified.then(as_bits(pool.simplified.problem))))
        )
        self._is_direct = self.view.problem is pool.problem
        problem, self.share, self._insists = self.view.problem, SHARES[job.proof], job.proof == "prove"
        is_sparse = not problem.constraints and 2 * problem.quadratic.nnz <= MOST_DEGREE * problem.n
        self.runs_beside = job.fills_time and is_sparse and not self._insists and job.request.options.workers > 1
        self._allowance = math.inf if self._insists or job.fills_time else USUAL_WORK
        self._steps, self._budget = self._all_steps(), Budget(0.0, bool)
        self._needs_sdp, self._sdp_is_due, self._no_sdp_because = job.proof is not None, math.inf, "time ran out"

    @cached_property
    def _gap(self) -> Gap:
        gap = self.pool.claims.gap if self._is_direct else None
        return gap if isinstance(gap, Gap) else Gap(IntegerForm.of(self.view.problem))

    @property
    def _x(self) -> np.ndarray:
        return self.view.transform.restrict(self.pool.incumbent.x[:, None])[:, 0]

    @cached_property
    def _best_of_all(self) -> Answer | None:
        problem = self.pool.problem
        best = scored(problem, enumerated(problem, 1)[:, 0]) if is_enumerable(problem) else None
        return None if best is None or best.violation else best

    @property
    def _is_met(self) -> bool:
        return not self.pool.incumbent.violation and self._gap.is_met_by(self._x)

    def run(self, budget: Budget) -> None:
        """Go on until the gap is met, nothing is left to try, or the slice is over."""
        now, is_first, self._budget = time.perf_counter(), not self._budget.end, budget
        if self.pool.reached_target and not self._insists:
            self._allowance = min(self._allowance, USUAL_WORK)
        self._sdp_is_due = min(self._sdp_is_due, now + HEAD_START * budget.seconds_left)
        if is_first and self._insists and self.job.fills_time:
            budget = budget.within(FIRST_SLICE * budget.seconds_left)
        self.is_finished = self._best_of_all is not None or self._is_met
        self.take_stock()
        while not (self.is_finished or budget.must_stop()):
            self.is_finished = next(self._steps, True) is True
            if time.perf_counter() > self._sdp_is_due:
                self._take_sdp()

    def take_stock(self) -> None:
        """Give the pool the bound, and say whether its incumbent meets it."""
        pool, problem = self.pool, self.pool.problem
        with pool.lock:
            if (best := self._best_of_all) is not None:
                if self.job.proofs_may_answer:
                    (self.view if self._is_direct else pool).offer(best.x[:, None], "exact")
                is_beaten = is_better(problem, best.point.values, pool.incumbent.point.values)
                pool.claims.raise_bound(best.objective, is_met=not (pool.incumbent.violation or is_beaten))
                return
            if self._is_direct:
                pool.claims.take_stock()
            else:
                if (
                    self.job.proofs_may_answer
                ):  # Presolve may have given some variables better values than the incumbent has.
                    self.view.offer(self._x[:, None], self.name)
                self.view.offer_bound(problem.sign * self._gap.bound(), self._gap.tolerance)
            if not pool.claims.bound_trace:
                pool.claims.take_stock()
            first, objective = (pool.claims.bound_trace or [(0.0, 0.0)])[0][1], pool.incumbent.objective
            self.session.activity = (self.name, (self._gap.bound() - first) / (objective - first or 1))

    def notes(self) -> Iterator[str]:
        """Why a bound that was asked for has not met the answer."""
        if self._best_of_all is not None:
            return
        if self._is_met:
            last = self._gap.tolerance
            yield f"The coefficients span too wide a range to prove the last {last:.2g} of the objective."
        elif self._no_sdp_because and not self.pool.relaxations:
            why = "the solve was interrupted" if self.session.interrupted else self._no_sdp_because
            yield f"The bound is valid but may be loose: it is not the SDP's, because {why}."
        if self.view.problem.constraints and not self.pool.relaxations:
            yield "The bound is valid but may be loose: it takes the constraints only as penalties, if at all."

    def _all_steps(self) -> Iterator[None]:
        for relaxed in relaxations(self._gap.integers):
            yield from self._steps_for(relaxed)
            if self._allowance <= 0 or self._is_met:
                break
        self._take_sdp()

    def _steps_for(self, relaxed: Relaxed) -> Iterator[None]:
        loading.load()
        from dem_jax.proofs.proof import Proof

        start, rng = relaxed.extend(self._x), np.random.default_rng(self.session.seed)
        cores = Cores(self.session, self.job.request.options.workers) if self.job.proof else None
        proof = Proof(relaxed.integers, start, rng, cores, self._work_left)
        self._keep(relaxed, proof.bound, proof.best())
        yield from self._run(relaxed, proof, proof.by_cycles())
        if self._budget.seconds_left < SHORT_SECONDS:
            self._take_sdp()
        yield from self._run(relaxed, proof, proof.by_triangles())
        self._take_sdp()
        is_ahead = relaxed.least(proof.bound) >= self._gap.least - relaxed.rounding - 1
        if self._insists or is_ahead:
            yield from self._run(relaxed, proof, proof.by_branching(), while_it_can_prove=not relaxed.is_last)

    def _run(self, relaxed: Relaxed, proof: "Proof", work: Work, while_it_can_prove: bool = False) -> Iterator[None]:
        """With constraints, a relaxation can prove nothing once it has a better assignment that breaks them."""
        gain: np.ndarray | None = proof.best()
        seen, cases = None, proof.cases
        while self._allowance > 0 and not proof.is_closed and not (while_it_can_prove and self._is_lost(relaxed, gain)):
            yield
            if (best := self.pool.incumbent) is not seen:
                proof.offer(relaxed.extend(self._x))
            done, gain = next(work, None), proof.gain()
            self._keep(relaxed, proof.bound, gain)
            self.session.count(proof_cases=proof.cases - cases)
            if done is None:
                return
            seen, cases, self._allowance = best, proof.cases, self._allowance - done

    def _is_lost(self, relaxed: Relaxed, found: np.ndarray | None) -> bool:
        if found is None or self.pool.incumbent.violation:
            return found is not None
        return is_better(relaxed.integers.problem, found, relaxed.extend(self._x))

    def _work_left(self) -> float:
        seconds = self.session.seconds_left if self._insists else self._budget.seconds_left
        return 0.0 if self._budget.is_called_off() else min(self._allowance, seconds * WORK_PER_SECOND)

    def _keep(self, relaxed: Relaxed, bound: float, found: np.ndarray | None) -> None:
        with self.pool.lock:
            if self._budget.is_called_off():  # The result may have been made already.
                return
            self._gap.raise_to(relaxed.least(bound), relaxed.rounding)
            if found is not None and self.job.proofs_may_answer:
                self.view.offer(relaxed.restrict(found)[:, None], self.name)
            self.take_stock()

    def _take_sdp(self) -> None:
        """Raise the bound to that of the plain SDP, unless that has been done."""
        if not self._needs_sdp:
            return
        from dem_jax.search.subsolvers.sdp_bound import sdp_bound

        known, self._needs_sdp = self.pool.problem.sign * self._gap.bound(), False
        bound = known if self._is_met else sdp_bound(self.job, self._budget, self._x, known)
        self._no_sdp_because = bound if isinstance(bound, str) else ""
        if not (isinstance(bound, str) or self._budget.is_called_off()):
            self._gap.raise_to_objective(bound)
            self.take_stock()
