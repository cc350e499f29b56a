"""Share a solve between the search and the proof, for `bound=True` and `prove=True`."""

import math
import time
from typing import NamedTuple

from dem_jax.core.problem import is_better
from dem_jax.driver.archive import scored
from dem_jax.driver.direct import Findings
from dem_jax.driver.prover import Prover
from dem_jax.driver.search import search
from dem_jax.driver.session import Session
from dem_jax.driver.solvers import Request
from dem_jax.heuristics.enumeration import enumerated, is_enumerable
from dem_jax.proofs.gap import Gap
from dem_jax.proofs.part import WORK_PER_SECOND

BOUND_SHARE = 0.35
"""The most of a time limit that `bound=True` takes."""
USUAL_WORK = 1.5 * WORK_PER_SECOND
"""What `bound=True` may do without one. It is counted, not timed, so that a solve can be repeated."""


class Proven(NamedTuple):
    """The fields of a `Result` that the proof gives."""

    bound: float
    optimal: bool
    bound_trace: tuple[tuple[float, float], ...]


def search_and_prove(session: Session, request: Request, insists: bool) -> tuple[Findings, Proven]:
    """A search of the usual length comes first, then the proof. What time the proof leaves goes back to the search."""
    archive, options, limit = session.archive, request.options, session.seconds_left
    gap, competes = Gap(archive.problem), request.solver.is_auto and options.fill_time
    with session.for_a_share(1 - BOUND_SHARE), session.host_search(competes):
        findings = search(session, request.with_options(fill_time=False))
    findings = findings._replace(request=findings.request.with_options(fill_time=options.fill_time))
    fills_time = limit < math.inf and options.fill_time and not archive.reached_target
    may_answer = insists or request.solver.is_auto  # Otherwise the answer must be that of the solver that was named.

    def search_on(share: float) -> Findings:
        if not fills_time or session.must_stop or share * session.seconds_left < limit / 20:
            return findings
        with session.for_a_share(share):
            later = search(session, request)
        return findings if later.plan is None and not request.solver.external else later

    if (proven := _by_enumeration(session, may_answer)) is not None:
        if not proven.optimal:
            findings = search_on(1.0)
        return findings, proven if proven.optimal else _by_enumeration(session, may_answer) or proven

    prover = Prover(
        session, gap, options.workers, insists, may_answer, math.inf if insists or fills_time else USUAL_WORK
    )
    if fills_time:
        with session.for_a_share(min(BOUND_SHARE * limit / max(session.seconds_left, 1e-9), 1.0)):
            prover.advance()
        if not prover.is_met:
            findings = search_on(0.2 if insists and not prover.is_finished else 1.0)
    if insists or not fills_time:
        prover.advance()

    proven = _concluded(session, gap, prover)
    if proven.optimal and (insists or fills_time) and findings.stop_reason != "target":
        findings = findings._replace(stop_reason="converged")
    elif not proven.optimal and (fills_time or (insists and not prover.is_finished)) and not archive.reached_target:
        findings = findings._replace(stop_reason="time_limit")
    return findings, proven


def _by_enumeration(session: Session, may_answer: bool) -> Proven | None:
    archive, problem = session.archive, session.archive.problem
    if not is_enumerable(problem) or (best := scored(problem, enumerated(problem, 1)[:, 0])).miss:
        return None
    if may_answer:
        archive.offer(best.x[:, None], "exact")
    is_met = not archive.best.miss and not is_better(problem, best.x, archive.best.x)
    bound = archive.best.objective if is_met else best.objective
    return Proven(bound, is_met, ((time.perf_counter() - archive.started, bound),))


def _concluded(session: Session, gap: Gap, prover: Prover) -> Proven:
    archive, bound = session.archive, gap.bound()
    objective, notes = archive.best.objective, session.notes
    optimal = prover.is_met and gap.integers.is_negligible(gap.tolerance, objective)
    if optimal and (not gap.integers.is_rounded or archive.stage == "exact"):
        bound = objective
    elif prover.is_met and not optimal:
        notes.append(f"The coefficients span too wide a range to prove the last {gap.tolerance:.2g} of the objective.")
    elif not optimal and prover.no_sdp_because:
        why = "the solve was interrupted" if session.interrupted else prover.no_sdp_because
        notes.append(f"The bound is valid but may be loose: it is not the SDP's, because {why}.")
    if archive.problem.constraints and not optimal:
        notes.append("The bound is valid but may be loose: it takes the constraints only as penalties, if at all.")
    if not archive.best.miss and archive.problem.sign * (bound - objective) > 0:  # By the rounding of `evaluate`.
        bound = objective
    return Proven(bound, optimal, tuple(prover.trace))
