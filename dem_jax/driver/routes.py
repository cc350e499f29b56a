"""Searches on a problem other than the user's: without its slack, with penalties, or with constraints read back.

Each has an archive of its own, which hands every answer on to the user's to be scored there.
"""

import contextlib
import math
import time
from functools import partial

import numpy as np

from dem_jax.core.penalties import squares_of
from dem_jax.core.problem import Problem, adds_exactly, most_that_a_flip_gains, penalty_that_suffices
from dem_jax.driver import auto
from dem_jax.driver.archive import Relay
from dem_jax.driver.direct import Findings, Steps, directly
from dem_jax.driver.layout import LayoutWithRows, recovered_from
from dem_jax.driver.plans import Plan
from dem_jax.driver.session import Session
from dem_jax.driver.solvers import Request
from dem_jax.heuristics.enumeration import ENUMERABLE, is_enumerable
from dem_jax.heuristics.repair import Flips
from dem_jax.transforms.recovery.wording import in_words
from dem_jax.transforms.slack import WithoutSlack, without_slack

PLAIN_SHARE = 0.1
"""Of a time limit, what the plain search keeps beside recovered constraints that seem right."""


def within_constraints(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    given = session.archive
    if is_enumerable(given.problem):
        yield from directly(session, request, initial)
        return
    qubo, rng = given.problem.to_qubo(), np.random.default_rng(session.seed)
    form = session.set_up(lambda: without_slack(qubo))
    # Slack has many encodings, of which only one is lifted. So it keeps the optimum, but not the runners-up.
    is_exact = form.is_exact and given.keep == 1 and (qubo is given.problem or _converts_exactly(given.problem))
    archive = Relay(form.problem, given, form.lift, is_exact, lift_reads=partial(form.lift, rng=rng))
    if archive.on_run is not None and not form.problem.n:  # All is slack, so the reads are only its encodings.
        archive.on_run(0, np.zeros((0, request.options.replicas), np.int64))
    yield from _on(session, request, initial, form, archive)


def _converts_exactly(problem: Problem) -> bool:
    return adds_exactly(problem) and not (problem.constraints and problem.constraints.rounding.any())


def _on(session: Session, request: Request, initial: np.ndarray | None, form: WithoutSlack, archive: Relay) -> Steps:
    start = None if initial is None else (initial[form.kept] > 0).astype(int)
    with session.using(archive), contextlib.closing(directly(session, request, start)) as steps:
        yield from steps if archive.is_exact else map(Findings.without_proof, steps)


def by_penalties(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    """A light penalty is easier to search, so it begins at what one flip can gain, and grows if the best breaks a row.

    Another library may charge by the call, so it gets at once the penalty that is sure to suffice.
    """
    qubo = session.archive.problem.to_qubo()
    assert qubo.constraints is not None
    enough = penalty_that_suffices(qubo)
    weight = enough if request.solver.external else min(1.25 * most_that_a_flip_gains(qubo) or enough, enough)
    start = None if initial is None else squares_of(qubo.constraints)[0].with_slack(initial > 0)
    usual_length = request.with_options(fill_time=False)
    while True:
        archive = Relay(session.set_up(lambda: qubo.with_penalties(weight)), session.archive, lambda x: x[: qubo.n])  # noqa: B023
        session.diagnostics["penalty"] = weight
        with session.using(archive):
            if weight < enough:
                for findings in map(Findings.without_proof, directly(session, usual_length, start)):
                    yield findings._replace(request=findings.request.with_options(fill_time=request.options.fill_time))
            if weight == enough or (archive.answers and not qubo.violations(archive.best.x[: qubo.n])):
                if weight == enough or (session.deadline < math.inf and request.options.fill_time):
                    yield from map(Findings.without_proof, directly(session, request, start))
                return
        if session.must_stop:
            return
        weight = min(8 * weight, enough)


def with_recovery(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    """`auto` on a problem without constraints. Those that it hides get a search, and the plain search still runs.

    With no limit the plain search goes first, so that a small problem which it settles at once pays for nothing more.
    """
    problem, plain = session.archive.problem, Findings(request)
    if session.deadline == math.inf:
        for plain in directly(session, request, initial):
            yield plain
        if session.must_stop or plain.is_exact or auto.is_settled(plain.layout, plain.stop_reason):
            return
    with session.host_search(competes=request.options.fill_time):
        form = recovered(session, problem)
        if form is None and session.deadline < math.inf:
            yield from directly(session, request, initial)
    if form is None:
        return

    session.notes.append(f"Found constraints among the penalties: {in_words(form)}.")
    race = _Race(session, request, initial, form, plain)
    try:
        yield from race.within() if session.deadline == math.inf else race.by_the_clock()
    finally:  # A proof may close the search early.
        if race.given.answers and form.problem.violations(race.given.best.x[form.kept] > 0):
            session.notes.append("The best answer breaks them: their penalties may be weak, or only look like ones.")


def recovered(session: Session, problem: Problem) -> WithoutSlack | None:
    """The problem with the constraints that its penalties stand for, if a share of the time left shows any."""
    if problem.n < ENUMERABLE:
        return None
    end = time.perf_counter() + 0.4 * session.seconds_left
    return session.set_up(lambda: recovered_from(problem, lambda: session.abandoned or time.perf_counter() > end))


class _Race:
    """The search within recovered constraints, and the plain one, whose findings are reported as one."""

    def __init__(
        self, session: Session, request: Request, initial: np.ndarray | None, form: WithoutSlack, plain: Findings
    ) -> None:
        self.session, self.request, self.initial, self.form, self.findings = session, request, initial, form, plain
        self.archive = Relay(form.problem, session.archive, form.lift)
        self.given = session.archive

    def within(self) -> Steps:
        request = self.request.with_options(layout=None)
        with contextlib.closing(_on(self.session, request, self.initial, self.form, self.archive)) as steps:
            for findings in steps:
                yield self._joined(findings._replace(request=self.findings.request))

    def _plainly(self) -> Steps:
        with contextlib.closing(directly(self.session, self.request, self.initial)) as steps:
            yield from map(self._joined, steps)

    def _joined(self, findings: Findings) -> Findings:
        earlier, later = self.findings.stages, findings.stages
        names = {stage.name for stage in earlier}
        plan = Plan((*earlier, *(each for each in later if each.name not in names)))
        self.findings = findings._replace(plan=plan, is_exact=False)
        return self.findings

    def by_the_clock(self) -> Steps:
        """If one flip can improve the best answer, the penalties are weak or misread, so the searches compete."""
        session, began, seconds = self.session, time.perf_counter(), self.session.seconds_left
        flips, is_doubtful = Flips(self.given.problem.to_qubo()), False
        with session.for_a_share(1 - PLAIN_SHARE), contextlib.closing(self.within()) as steps:
            for findings in steps:
                yield findings
                if findings.summary.lowest is not None and time.perf_counter() - began > 0.1 * seconds:
                    is_doubtful = self._is_improved_by_descent(flips) or self.archive.best.miss > 0
                    if is_doubtful and session.seconds_left > 0.3 * seconds:
                        break
        is_doubtful = self._is_improved_by_descent(flips) or is_doubtful
        if is_doubtful and self.request.options.fill_time and not session.must_stop:
            to_match = self.given.best.objective
            with session.for_a_share(0.3):
                yield from self._plainly()
            if not (session.must_stop or self._has_plainly_reached(to_match)):
                yield from self.within()
        if not session.must_stop:
            yield from self._plainly()

    def _has_plainly_reached(self, objective: float) -> bool:
        lowest, layout = self.findings.summary.lowest, self.findings.layout
        if lowest is None or layout is None or isinstance(layout, LayoutWithRows):
            return False
        best = layout.model.objective(layout.model.energies(lowest.spins[:, [lowest.energies.argmin()]])[0])
        return bool(layout.model.sense * (best - objective) <= 1e-12 * abs(objective))

    def _is_improved_by_descent(self, flips: Flips) -> bool:
        if not self.given.answers:
            return False
        before = self.given.best
        lower = flips.descended(before.x > 0, lambda: self.session.must_stop)
        self.given.offer_bits(lower[:, None], "descent")
        return self.given.best.objective != before.objective
