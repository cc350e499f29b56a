"""Fill a session's archive, by whichever route suits the solver and the problem."""

import contextlib
import itertools
import math
import timeit

import numpy as np

from dem_jax.core.memory import check_memory
from dem_jax.core.problem import Problem
from dem_jax.core.resolution import blind_below
from dem_jax.driver import conflicts, meanwhile, routes, starts
from dem_jax.driver.archive import scored
from dem_jax.driver.direct import Findings, Steps, directly
from dem_jax.driver.session import REDRAW_SECONDS, OutOfTime, Session
from dem_jax.driver.solvers import Request
from dem_jax.heuristics.repair import Flips
from dem_jax.heuristics.runners_up import runners_up
from dem_jax.kernels import backend

LEAST_SHARE, MOST_SHARE = 0.1, 0.6
"""Of a time limit, what is kept for the search for runners-up."""
SCORINGS_TO_SET_UP, SCORINGS_AN_ANSWER, SCORINGS_A_COPY = 80, 1.8, 0.4
"""In the time of scoring an answer: what that search takes to find its first, to hand each over, and of that, to copy
it into the result."""


def search(session: Session, request: Request) -> Findings:
    """Afterwards the archive holds at least one answer, however early the search was stopped."""
    archive, findings, initial = session.archive, Findings(request), None
    check_memory(8 * request.options.keep * max(archive.problem.n, 16), "keep")
    if request.options.initial is not None:
        spins = starts.assignments_as_spins(archive.problem, request.options.initial)
        initial = archive.problem.from_spins(spins)
        archive.offer_spins(spins, "initial")
    scoring = _seconds_to_score(archive.problem) if archive.keep > 1 and session.deadline < math.inf else 0.0
    needed = scoring * (1.5 * SCORINGS_TO_SET_UP + SCORINGS_AN_ANSWER * archive.keep) / max(session.seconds_left, 1e-9)
    with session.for_a_share(1 - (scoring and min(max(needed, LEAST_SHARE), MOST_SHARE))):
        try:
            if not (archive.reached_target or session.interrupted):
                with contextlib.closing(_route(session, request, initial)) as steps:
                    for findings in steps:  # noqa: B007  # Each replaces the last, so any stop keeps the latest.
                        pass
        except OutOfTime:
            findings = findings._replace(stop_reason="time_limit")
        except KeyboardInterrupt:
            session.interrupted = True
    _fall_back(session)
    try:
        _finish_on_the_host(session, request, findings)
        _add_runners_up(session, request, findings, scoring)
    except KeyboardInterrupt:
        session.interrupted = True
    if findings.summary.lowest is not None and not backend.has_native_loops():
        session.notes.append(
            "XLA's native loops are not in use, so answers are the same but come several times slower."
        )
    return findings._replace(stop_reason="target") if archive.reached_target else findings


def _finish_on_the_host(session: Session, request: Request, findings: Findings) -> None:
    """What float64 can add: a descent where the search could not see every term or row."""
    archive, problem, options = session.archive, session.archive.problem, request.options
    had_rows = bool(problem.constraints) or any(stage.request.solver.takes_constraints for stage in findings.stages)
    had_conflicts = isinstance(findings.layout, conflicts.LayoutOfConflicts)  # Its search never sees the penalties.
    grain = None if findings.is_exact or had_rows or had_conflicts or request.solver.external else blind_below(problem)
    if grain is not None:
        session.notes.append(
            f"The coefficients span more than the search can see: it cannot tell apart terms that differ by less than "
            f"{grain:.2g}. Use lighter penalties, or state the constraints with subject_to."
        )
    if (problem.constraints or grain or had_conflicts) and options.polish and not session.must_stop:
        flips, moves = Flips(problem.to_qubo()), itertools.count()
        lower = flips.descended(archive.best.x > 0, lambda: session.must_stop or next(moves) * flips.work > 1e9)
        archive.offer_bits(lower[:, None], archive.stage if problem.constraints else "descent")


def _seconds_to_score(problem: Problem) -> float:
    x = np.ones(problem.n, np.int8)
    return min(timeit.repeat(lambda: scored(problem, x), number=1, repeat=2))


def _add_runners_up(session: Session, request: Request, findings: Findings, scoring: float) -> None:
    """The search ends in time to score what it has found, at `scoring` seconds an answer."""
    archive, problem, keep = session.archive, session.archive.problem, request.options.keep
    # A solver that was named, and has enough answers of its own, keeps them as they are.
    is_wanted = keep > 1 and (request.options.polish or len(archive.answers) < keep)
    if not is_wanted or not problem.n or findings.is_exact or archive.best.miss:
        return
    if session.abandoned or session.seconds_left < SCORINGS_TO_SET_UP * scoring:
        return
    to_hand_over = min(SCORINGS_AN_ANSWER * scoring * keep, session.seconds_left - SCORINGS_TO_SET_UP * scoring)
    known, rng = np.array([answer.x > 0 for answer in archive.answers]), np.random.default_rng(session.seed)
    found = runners_up(problem, known, keep, rng, lambda: session.abandoned or session.seconds_left <= to_hand_over)
    for batch in np.array_split(found, 1 + int(scoring * len(found) / REDRAW_SECONDS)):
        if len(batch) and session.seconds_left + REDRAW_SECONDS / 2 > SCORINGS_A_COPY * scoring * len(archive.answers):
            archive.offer_bits(batch.T, "descent")


def _route(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    solver = request.solver
    if solver.is_auto:
        with session.host_search(competes=request.options.fill_time):
            if (graph := conflicts.graph_of(session)) is not None:
                yield from conflicts.within_conflicts(session, request, initial, graph)
                return
    if not session.archive.problem.constraints:
        yield from (routes.with_recovery if solver.is_auto else directly)(session, request, initial)
    else:
        yield from (routes.within_constraints if solver.takes_constraints else routes.by_penalties)(
            session, request, initial
        )


def _fall_back(session: Session) -> None:
    """If nothing has given an answer, make one now. Say so if the best answer is the host's."""
    archive, how = session.archive, "a simple search on the host"
    if not archive.answers:
        assignments, settled = meanwhile.last_resort(archive.problem, session.seed)
        archive.offer(assignments, meanwhile.STAGE)
        how = "a plain descent" if settled else "a short descent, and may not be a local optimum"
    if archive.stage == meanwhile.STAGE:
        session.notes.append(f"The answer was found during set-up or compilation, by {how}.")
