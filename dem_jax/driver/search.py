"""Fill a session's archive, by whichever route suits the solver and the problem."""

import contextlib

import numpy as np

from dem_jax.analysis.repair import Flips
from dem_jax.core.limits import check_memory
from dem_jax.driver import meanwhile, routes, starts
from dem_jax.driver.direct import Findings, Steps, directly
from dem_jax.driver.session import OutOfTime, Session
from dem_jax.driver.solvers import Request
from dem_jax.kernels import backend


def search(session: Session, request: Request) -> Findings:
    """Afterwards the archive holds at least one answer, however early the search was stopped."""
    archive, findings, initial = session.archive, Findings(request), None
    check_memory(8 * request.options.keep * max(archive.problem.n, 16), "keep")
    if request.options.initial is not None:
        spins = starts.assignments_as_spins(archive.problem, request.options.initial)
        initial = archive.problem.from_spins(spins)
        archive.offer_spins(spins, "initial")
    try:
        if not archive.reached_target:
            with contextlib.closing(_route(session, request, initial)) as steps:
                for findings in steps:  # noqa: B007  # Each replaces the last, so a stop at any point keeps the latest.
                    pass
    except OutOfTime:
        findings = findings._replace(stop_reason="time_limit")
    except KeyboardInterrupt:
        session.interrupted = True
    _fall_back(session)
    if archive.problem.constraints and request.options.polish and not session.must_stop:
        polished = Flips(archive.problem.to_qubo()).descended(archive.best.x > 0, lambda: session.must_stop)
        archive.offer_bits(polished[:, None], archive.stage)
    if findings.summary.lowest is not None and not backend.has_native_loops():
        session.notes.append(
            "XLA's native loops are not in use, so answers are the same but come several times slower."
        )
    return findings._replace(stop_reason="target") if archive.reached_target else findings


def _route(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    solver = request.solver
    if not session.archive.problem.constraints:
        return (routes.with_recovery if solver.is_auto else directly)(session, request, initial)
    return (routes.within_constraints if solver.takes_constraints else routes.by_penalties)(session, request, initial)


def _fall_back(session: Session) -> None:
    """If nothing has given an answer, make one now. Say so if the best answer is the host's."""
    archive, how = session.archive, "a simple search on the host"
    if not archive.answers:
        assignments, settled = meanwhile.last_resort(archive.problem, session.seed)
        archive.offer(assignments, meanwhile.STAGE)
        how = "a plain descent" if settled else "a short descent, and may not be a local optimum"
    if archive.stage == meanwhile.STAGE:
        session.notes.append(f"The answer was found during set-up or compilation, by {how}.")
