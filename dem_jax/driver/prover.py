"""Run a proof in a thread of its own, a step at a time, so that the clock and Ctrl-C can stop it anywhere."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import wait
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dem_jax.driver import compiler
from dem_jax.driver.bound import sdp_bound
from dem_jax.driver.session import REDRAW_SECONDS, Session
from dem_jax.proofs import triangles
from dem_jax.proofs.gap import Gap
from dem_jax.proofs.part import WORK_PER_SECOND, Work
from dem_jax.proofs.proof import Proof
from dem_jax.proofs.relaxations import Relaxed, relaxations

Value = TypeVar("Value")

STAGE = "proof"
HEAD_START = 0.15
"""Of its time, what the proof gets before the plain SDP, which is the surer bound."""
SHORT_SECONDS = 10.0
"""With less time, the SDP must not wait for the dense proof to compile."""


class Cores:
    """The session's workers, as the `Machine` of dense proofs."""

    def __init__(self, session: Session, workers: int) -> None:
        self.workers, self._session = workers, session
        self._libraries: ThreadpoolController | None = None

    def improve(self, cases: triangles.Relaxation) -> triangles.Improved:
        began = time.perf_counter()
        future = compiler.executable(triangles.improve, (cases,), self._session.devices.loops[0])
        if not future.done():
            wait([future])
            self._session.compile_seconds += time.perf_counter() - began
        return triangles.Improved(*map(np.asarray, compiler.call(future.result(), cases)))

    def map(self, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        self._libraries = self._libraries or ThreadpoolController()
        with self._libraries.limit(limits=1, user_api="blas"):  # Its idle threads spin, and slow the workers by half.
            return list(self._session.workers.map(function, items))


class Prover:
    """Raises `gap` towards the best answer of the session's archive.

    Args:
        session: with an answer.
        gap: for its problem.
        workers: threads for a dense proof.
        insists: whether to go on even where the bound is not likely to gain.
        may_answer: whether a better assignment that the proof finds goes to the archive.
        allowance: the work that it may do, whatever the clock says.
    """

    def __init__(
        self, session: Session, gap: Gap, workers: int, insists: bool, may_answer: bool, allowance: float = math.inf
    ) -> None:
        self._session, self._archive, self._gap, self._cores = session, session.archive, gap, Cores(session, workers)
        self._insists, self._may_answer, self._allowance = insists, may_answer, allowance
        self._end, self._rng = session.deadline, np.random.default_rng(session.seed)
        self._steps, self._needs_sdp, self._sdp_is_due = self._all_steps(), True, math.inf
        self.trace: list[tuple[float, float]] = []
        self.is_finished, self.no_sdp_because = False, "time ran out"
        self._record()

    @property
    def is_met(self) -> bool:
        return not self._archive.best.miss and self._gap.is_met_by(self._archive.best.x)

    def advance(self) -> None:
        """Go on until the gap is met, nothing is left to try, or the session's deadline."""
        session = self._session
        if not self._insists:
            self._end = session.deadline
        self._sdp_is_due = time.perf_counter() + HEAD_START * session.seconds_left
        try:
            self.is_finished = self.is_finished or self.is_met
            while not (self.is_finished or session.interrupted or session.seconds_left <= 0):
                self.is_finished = next(self._steps, True) is True
                session.show()
        except KeyboardInterrupt:
            session.interrupted = True

    def _all_steps(self) -> Iterator[None]:
        ladder = relaxations(self._gap.integers)
        while self._allowance > 0 and not self.is_met and (relaxed := (yield from self._awaited(next, ladder, None))):
            yield from self._steps_for(relaxed)
        self._take_sdp()

    def _steps_for(self, relaxed: Relaxed) -> Iterator[None]:
        start = relaxed.extend(self._archive.best.x)
        proof = yield from self._awaited(Proof, relaxed.integers, start, self._rng, self._cores, self._affords)
        self._keep(relaxed, proof.bound, proof.best())
        yield from self._run(relaxed, proof, proof.by_cycles())
        if self._session.seconds_left < SHORT_SECONDS:
            self._take_sdp()
        yield from self._run(relaxed, proof, proof.by_triangles())
        self._take_sdp()
        is_ahead = relaxed.least(proof.bound) >= self._gap.least - relaxed.rounding - 1
        if self._insists or is_ahead:
            yield from self._run(relaxed, proof, proof.by_branching(), while_it_can_prove=not relaxed.is_last)

    def _run(self, relaxed: Relaxed, proof: Proof, work: Work, while_it_can_prove: bool = False) -> Iterator[None]:
        """With constraints, a relaxation can prove nothing once it has a better assignment that breaks them."""
        gain: np.ndarray | None = proof.best()
        seen, cases = None, proof.cases

        def step(offered: np.ndarray | None) -> tuple[float | None, np.ndarray | None]:
            if offered is not None:
                proof.offer(relaxed.extend(offered))
            return next(work, None), proof.gain()

        while self._allowance > 0 and not proof.is_closed and not (while_it_can_prove and self._is_lost(relaxed, gain)):
            best = self._archive.best
            done, gain = yield from self._awaited(step, None if best is seen else best.x)
            self._keep(relaxed, proof.bound, gain)
            self._session.count(proof_cases=proof.cases - cases)
            if done is None:
                return
            seen, cases, self._allowance = best, proof.cases, self._allowance - done

    def _is_lost(self, relaxed: Relaxed, found: np.ndarray | None) -> bool:
        if found is None or self._archive.best.miss:
            return found is not None
        problem = relaxed.integers.problem
        return problem.sign * (problem.evaluate(found) - problem.evaluate(relaxed.extend(self._archive.best.x))) < 0

    def _awaited(self, function: Callable[..., Value], *arguments: Any) -> Generator[None, None, Value]:
        future = self._session.background.submit(function, *arguments)
        while True:
            if time.perf_counter() > self._sdp_is_due:
                self._take_sdp()
            yield
            if wait([future], min(REDRAW_SECONDS / 2, max(self._session.seconds_left, 0))).done:
                return future.result()

    def _affords(self, work: float) -> bool:
        left = min(self._allowance, (self._end - time.perf_counter()) * WORK_PER_SECOND)
        return work < left and not self._session.abandoned

    def _keep(self, relaxed: Relaxed, bound: float, found: np.ndarray | None) -> None:
        self._gap.raise_to(relaxed.least(bound), relaxed.rounding)
        if found is not None and self._may_answer:
            self._archive.offer(relaxed.restrict(found)[:, None], STAGE)
        self._record()

    def _take_sdp(self) -> None:
        """Raise the bound to that of the plain SDP, unless that has been done."""
        if not self._needs_sdp:
            return
        known, self._needs_sdp = self._archive.problem.sign * self._gap.bound(), False
        bound = known if self.is_met else sdp_bound(self._session, known)
        self.no_sdp_because = bound if isinstance(bound, str) else ""
        if not isinstance(bound, str):
            self._gap.raise_to_objective(bound)
            self._record()

    def _record(self) -> None:
        session, bound = self._session, self._gap.bound()
        if bound != session.bound:
            self.trace.append((time.perf_counter() - self._archive.started, bound))
            session.bound = bound
        first, best = self.trace[0][1], self._archive.best.objective
        session.activity = (STAGE, (bound - first) / (best - first or 1))
