"""The proof as a subsolver. It runs a step at a time, so that the clock or Ctrl-C can stop it."""

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dem_jax.heuristics.enumeration import enumerated, is_enumerable
from dem_jax.model.problem import is_better, is_discrete, is_plain
from dem_jax.model.recent import spin_form
from dem_jax.proofs.part import WORK_PER_SECOND, Work
from dem_jax.proofs.relaxations import Relaxed, relaxations
from dem_jax.proofs.whole_bound import WholeBound
from dem_jax.runtime import loading
from dem_jax.runtime.session import Session
from dem_jax.search.answers import Answer, scored
from dem_jax.search.budget import Budget, WorkClock
from dem_jax.search.parameters import Parameters
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers import linear
from dem_jax.transforms.contraction import has_narrow_layers
from dem_jax.transforms.general import CHEAP, as_bits, terms_on_bits
from dem_jax.transforms.integer_form import IntegerForm

if TYPE_CHECKING:  # The rest of the proofs is slow to import, and most solves have no need of it.
    from dem_jax.proofs import triangles
    from dem_jax.proofs.proof import Proof

SHARES = {"prove": 0.85, "bound": 0.35, None: 0.2}
"""Of a time limit, by what the user asked for."""
FIRST_SLICE = 0.4
"""Of its first budget, what an insisting proof uses before the search has another turn."""
HEAD_START = 0.15
"""Of its time, what the proof gets before the plain SDP, which is the surer bound."""
SHORT_SECONDS = 10.0
"""With less time, the SDP must not wait for the dense proof to compile."""
LEAST_SPINS = 100
"""On fewer, searches agree sooner than a proof could close."""
MOST_DEGREE = 8
WIDEST_IN_ROOTS = 2.5
"""Cycles are likely to close the gap where layers are as narrow as a flat lattice's."""
WORK_A_COUPLING = 1e5
"""About what such a proof takes."""
SMALL_LATTICE = 2000
"""With more couplings, it takes more for each."""
LEAST_WORK = 0.2
"""It gets this much on the smallest."""


def if_asked(job: Job) -> "Prover | None":
    """Unless HiGHS can prove it."""
    problem = job.view.problem
    if not job.proof or linear.can_prove(job):
        return None
    if is_plain(problem):
        return Prover(job)
    has_few_bits = is_discrete(problem) and terms_on_bits(problem) <= CHEAP
    return Prover(job) if has_few_bits and not is_enumerable(problem) else None


def beside_highs(job: Job) -> "Prover | None":
    """Where HiGHS can prove it, penalties stand a chance only with products."""
    problem = job.view.problem
    has_a_chance = job.proof and is_plain(problem) and problem.quadratic.nnz
    return Prover(job) if has_a_chance and linear.can_prove(job) else None


def if_asked_or_likely(job: Job) -> "Prover | None":
    problem, options = job.view.problem, job.request.options
    if job.proof or problem.constraints or not is_plain(problem) or options.steps is not None:
        return if_asked(job)
    seconds = SHARES[None] * job.session.seconds_left
    if seconds == math.inf or not options.fill_time:
        seconds = Parameters().proof_work
    most_pairs = min(MOST_DEGREE * problem.n / 2, seconds * WORK_PER_SECOND / WORK_A_COUPLING)
    if not LEAST_SPINS <= problem.n <= problem.quadratic.nnz <= most_pairs:
        return None
    is_flat = has_narrow_layers(spin_form(problem)[0], WIDEST_IN_ROOTS * problem.n**0.5)
    return Prover(job) if is_flat else None


class Cores:
    """The session's workers, as the `Machine` of dense proofs."""

    def __init__(self, session: Session, workers: int) -> None:
        from threadpoolctl import ThreadpoolController

        self.workers = workers
        self._session = session
        self._libraries = ThreadpoolController()

    def improve(self, cases: "triangles.Relaxation") -> "triangles.Improved":
        from dem_jax.proofs import triangles
        from dem_jax.runtime import compiler

        compiling = compiler.executable(triangles.improve, (cases,), self._session.devices.cpus[0])
        (program,) = self._session.compiled([compiling])
        return triangles.Improved(*map(np.asarray, compiler.call(program, cases)))

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        # The idle threads of BLAS spin, and slow the workers by half.
        with self._libraries.limit(limits=1, user_api="blas"):
            return list(self._session.workers.map(function, items))


class Prover(Subsolver):
    """Raises the bound towards the incumbent. Unasked, it tries only cycles, in NumPy.

    It works on the user's own problem, as bits, unless presolve has removed all its rows.
    """

    role = Role.PROVE

    def __init__(self, job: Job) -> None:
        view = job.view
        has_no_rows = is_plain(view.problem) and not view.problem.constraints
        if not (view.passes_bounds and has_no_rows) or is_enumerable(view.pool.problem):
            form = view.findings.forms.simplified()
            view = view.on(form.then(as_bits(form.problem)))
        super().__init__(job.through(view))
        self.share = SHARES[job.proof]
        self._is_direct = view.problem is view.pool.problem
        self._insists = job.proof == "prove"
        self._steps = self._all_steps()
        self._budget = Budget(WorkClock())
        self._has_run = False
        self._needs_sdp = job.proof is not None
        self._sdp_is_due = math.inf
        self._no_sdp_because = "time ran out"

    @cached_property
    def _bound(self) -> WholeBound:
        return WholeBound(IntegerForm.of(self.view.problem))

    @property
    def _likely_work(self) -> float:
        """A proof by cycles that has not closed by then seldom does."""
        pairs = self.view.problem.quadratic.nnz
        work = WORK_A_COUPLING * pairs * max(pairs / SMALL_LATTICE, 1) / WORK_PER_SECOND
        return max(work, LEAST_WORK)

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
        return not self.pool.incumbent.violation and self._bound.is_met_by(self._x)

    def run(self, budget: Budget) -> Status:
        """Go on until the gap is met, nothing is left to try, or the slice is over."""
        self._budget = budget
        self._sdp_is_due = min(
            self._sdp_is_due, time.perf_counter() + HEAD_START * budget.seconds_left
        )
        if self._insists and not self._has_run:
            budget = budget.part(FIRST_SLICE * budget.left)
        elif not (self.job.proof or self._has_run):
            budget = budget.part(self._likely_work)
        self._has_run = True
        has_finished = self._best_of_all is not None or self._is_met
        self.take_stock()
        while not (has_finished or budget.must_stop()):
            has_finished = next(self._steps, True) is True
            if time.perf_counter() > self._sdp_is_due:
                self._take_sdp()
        if has_finished:
            return Status.FINISHED
        if self._insists:
            return Status.WORKING
        if not budget.is_called_off() and budget.seconds_left > 0:  # Its work is used up.
            self._take_sdp()
        return Status.SETTLED

    def take_stock(self) -> None:
        """Hand in the bound, and say whether the incumbent meets it."""
        pool, claims = self.pool, self.claims
        with pool.lock:
            if (best := self._best_of_all) is not None:
                self._hand_in_the_optimum(best)
                return
            if self.job.proofs_may_answer and not self._is_direct:
                self.view.offer(self._x[:, None])  # Presolve may give some variables better values.
            objective = pool.incumbent.objective
            bound, tolerance = self._bound.bound(), self._bound.tolerance
            if self._is_direct:
                claims.add_exact_bound(bound, tolerance, self._is_met)
            self.view.offer_bound(pool.problem.sign * bound, tolerance)
            if not claims.bound_trace:
                claims.take_stock()
            first = claims.bound_trace[0][1] if claims.bound_trace else 0.0
            progress = (self._bound.bound() - first) / (objective - first or 1)
            self.session.activity = (self.view.name, progress)

    def _hand_in_the_optimum(self, best: Answer) -> None:
        pool = self.pool
        if self.job.proofs_may_answer:
            (self.view if self._is_direct else pool).offer(best.x[:, None], "exact")
        is_beaten = is_better(pool.problem, best.point.values, pool.incumbent.point.values)
        self.claims.raise_bound(best.objective, is_met=not (pool.incumbent.violation or is_beaten))

    def notes(self) -> Iterator[str]:
        """Why a bound that was asked for has not met the answer."""
        if self._best_of_all is not None:
            return
        has_an_lp = bool(self.view.findings.relaxations)
        loose = "The bound is valid but may be loose"
        if self._is_met:
            last = f"the last {self._bound.tolerance:.2g} of the objective"
            yield f"The coefficients span too wide a range to prove {last}."
        elif self._no_sdp_because and not has_an_lp:
            why = "the solve was interrupted" if self.session.interrupted else self._no_sdp_because
            yield f"{loose}: it is not the SDP's, because {why}."
        if self.view.problem.constraints and not has_an_lp:
            yield f"{loose}: it takes the constraints only as penalties, if at all."

    def _all_steps(self) -> Iterator[None]:
        for relaxed in relaxations(self._bound.integers):
            yield from self._steps_for(relaxed)
            if self._is_met:
                break
        self._take_sdp()

    def _steps_for(self, relaxed: Relaxed) -> Iterator[None]:
        loading.load()
        from dem_jax.proofs.proof import Proof

        rng = np.random.default_rng(self.session.seed)
        cores = Cores(self.session, self.job.request.options.workers) if self.job.proof else None
        proof = Proof(relaxed.integers, relaxed.extend(self._x), rng, cores, self._work_left)
        self._keep(relaxed, proof.bound, proof.best())
        yield from self._follow(relaxed, proof, proof.by_cycles())
        if self._budget.seconds_left < SHORT_SECONDS:
            self._take_sdp()
        yield from self._follow(relaxed, proof, proof.by_triangles())
        self._take_sdp()
        is_ahead = relaxed.least(proof.bound) >= self._bound.least - relaxed.rounding - 1
        if self._insists or is_ahead:
            branching = proof.by_branching()
            yield from self._follow(
                relaxed, proof, branching, while_it_can_prove=not relaxed.is_last
            )

    def _follow(
        self, relaxed: Relaxed, proof: "Proof", work: Work, while_it_can_prove: bool = False
    ) -> Iterator[None]:
        """A relaxation can prove nothing once it has a better assignment that breaks the rows."""
        gain: np.ndarray | None = proof.best()
        seen = None
        cases = proof.cases
        while not proof.is_closed and not (while_it_can_prove and self._is_lost(relaxed, gain)):
            yield
            if self.pool.incumbent is not seen:
                seen = self.pool.incumbent
                proof.offer(relaxed.extend(self._x))
            done = next(work, None)
            gain = proof.gain()
            self._keep(relaxed, proof.bound, gain)
            self.session.count(proof_cases=proof.cases - cases)
            if done is None:
                return
            cases = proof.cases
            self._budget.spend(done / WORK_PER_SECOND)

    def _is_lost(self, relaxed: Relaxed, found: np.ndarray | None) -> bool:
        if found is None or self.pool.incumbent.violation:
            return found is not None
        return is_better(relaxed.integers.problem, found, relaxed.extend(self._x))

    def _work_left(self) -> float:
        if self._budget.is_called_off():
            return 0.0
        if self._insists:
            return WORK_PER_SECOND * self.session.seconds_left
        return WORK_PER_SECOND * min(self._budget.left, self._budget.seconds_left)

    def _keep(self, relaxed: Relaxed, bound: float, found: np.ndarray | None) -> None:
        with self.pool.lock:
            if self._budget.is_called_off():  # The result may have been made already.
                return
            self._bound.raise_to(relaxed.least(bound), relaxed.rounding)
            if found is not None and self.job.proofs_may_answer:
                self.view.offer(relaxed.restrict(found)[:, None])
            self.take_stock()

    def _take_sdp(self) -> None:
        """Raise the bound to that of the plain SDP, unless that has been done."""
        if not self._needs_sdp:
            return
        from dem_jax.search.subsolvers.sdp_bound import sdp_bound

        self._needs_sdp = False
        known = self.pool.problem.sign * self._bound.bound()
        bound = known if self._is_met else sdp_bound(self.job, self._budget, self._x, known)
        self._no_sdp_because = bound if isinstance(bound, str) else ""
        if not (isinstance(bound, str) or self._budget.is_called_off()):
            self._bound.raise_to_objective(bound)
            self.take_stock()
