"""Fill a pool: run the portfolio, finish on the host, and say how it went."""

import math
from collections.abc import Sequence

from dem_jax.linear.rays import has_falling_square
from dem_jax.model.problem import is_plain
from dem_jax.model.resolution import blind_below
from dem_jax.search import auto, policy
from dem_jax.search.answers import is_as_good
from dem_jax.search.budget import WallClock
from dem_jax.search.parameters import Parameters
from dem_jax.search.portfolio import Made, Member, Portfolio
from dem_jax.search.scheduler import Scheduler
from dem_jax.search.subsolver import Job, Report, Role, Status
from dem_jax.search.subsolvers import equal_optima
from dem_jax.search.subsolvers.fallback import Fallback
from dem_jax.search.subsolvers.finishing import Conflict, Descent, RunnersUp
from dem_jax.search.subsolvers.prover import Prover
from dem_jax.search.view import View
from dem_jax.transforms.base import Guarantee
from dem_jax.transforms.recovery import hidden_constraints

Reports = list[tuple[Made, Report]]


def search(job: Job, members: Sequence[Member] = ()) -> tuple[str, Report]:
    """Return why it stopped, and the favourite's report with the stages of every search that ran.

    Afterwards the pool holds at least one answer, however early the search was stopped.
    """
    session, pool, params = job.session, job.view.pool, Parameters()
    job.view.claims.has_ray = has_falling_square(pool.problem)
    limit = session.deadline - pool.started
    fills_time = limit < math.inf and job.request.options.fill_time
    runners_up = RunnersUp(_named(job, "runners-up")) if pool.keep > 1 else None
    if runners_up and limit < math.inf:
        limit -= policy.kept_for_runners_up(runners_up.seconds_needed, limit, params)

    # Neither a named solver's answer nor that of a run of a set length is the stand-in's to give.
    fallback = Fallback(_named(job, "fallback"), competes=fills_time and job.request.solver.is_auto)
    portfolio = Portfolio(members or members_for(job), job, fills_time)
    clock = WallClock(used=session.working_clock)
    scheduler = Scheduler(portfolio, job, fallback, limit, fills_time, clock, params)
    scheduler.run()
    reports = _reports(portfolio)
    stop_reason = _stop_reason(job, scheduler, reports)
    fallback.ensure_an_answer()
    if pool.stage == fallback.view.name:
        session.notes.append(fallback.note)
    try:
        _finish(job, scheduler, reports, runners_up)
    except KeyboardInterrupt:
        session.interrupted = True
    _add_notes(job, reports)
    _conclude_the_bound(job, portfolio)
    session.poll()
    scheduler.report()
    if session.interrupted:
        stop_reason = "interrupted"
    elif job.view.findings.reached_target:
        stop_reason = "target"
    return stop_reason, _merged(job, reports)


def members_for(job: Job) -> Sequence[Member]:
    solver = job.request.solver
    if solver.is_auto:
        return solver.portfolio or auto.AUTO
    return auto.NAMED_WITH_PROOF if job.proof else auto.NAMED


def _named(job: Job, name: str) -> Job:
    return job.through(View(job.view.findings, name=name))


def _reports(portfolio: Portfolio) -> Reports:
    """Of the searches that count, and then of the starts, the latest first."""
    starts = [each for each in portfolio.made if each.account.role is Role.START]
    counted = [each for each in portfolio.searches if each.account.is_main or each.account.history]
    counted += [each for each in reversed(starts) if each.account.history]
    return [(each, each.subsolver.report()) for each in counted]


def _stop_reason(job: Job, scheduler: Scheduler, reports: Reports) -> str:
    claims = job.view.claims
    if claims.leave_nothing_to_find or claims.is_infeasible:
        return "converged"
    has_converged = False
    for (_, subsolver, account), report in reports:
        has_the_best = is_as_good(subsolver.view.own_best, job.view.pool.best_rank)
        has_agreed = account.status is Status.CONVERGED and has_the_best
        has_converged |= has_agreed or report.has_converged
    was_cut_short = any(report.was_cut_short for _, report in reports)
    if was_cut_short or scheduler.has_work_left() or scheduler.policy().now.left <= 0:
        return "time_limit"
    return "converged" if has_converged else "steps"


def _finish(job: Job, scheduler: Scheduler, reports: Reports, runners_up: RunnersUp | None) -> None:
    """A descent follows a search that could not see every term, row or step of an integer."""
    pool, claims, polishes = job.view.pool, job.view.claims, job.request.options.polish
    if claims.is_infeasible:
        scheduler.run_apart(Conflict(_named(job, "conflict")))
    if claims.is_complete or claims.is_unbounded:
        return
    needs_a_descent = any(report.sees_every_term for _, report in reports)
    needs_a_descent |= bool(pool.problem.constraints) or not is_plain(pool.problem)
    if not (needs_a_descent or claims.is_optimal) and (grain := blind_below(pool.problem)):
        needs_a_descent = True
        job.session.notes.append(
            "The coefficients span more than the search can see: it cannot tell apart terms that "
            f"differ by less than {grain:.2g}. Use lighter penalties, or state the constraints "
            "with subject_to."
        )
    is_good_enough = claims.is_optimal or job.view.findings.reached_target
    if polishes and needs_a_descent and not is_good_enough:
        scheduler.run_apart(Descent(_named(job, "descent")))

    # A solver that was named, and has enough answers of its own, keeps them as they are.
    wants_more = polishes or len(pool.answers) < pool.keep
    if runners_up and wants_more and pool.problem.n and not pool.incumbent.violation:
        scheduler.run_apart(runners_up)
        if job.request.solver.is_auto and (listing := equal_optima.if_proven(job)):
            scheduler.run_apart(listing)


def _add_notes(job: Job, reports: Reports) -> None:
    notes = job.session.notes
    for (member, subsolver, account), _ in reports:
        view = subsolver.view
        best = view.incumbent if account.is_main and hidden_constraints in member.through else None
        if best is not None and view.problem.violations(best[:, 0]):
            notes.append(
                "The best answer breaks them: their penalties may be weak, or only look like ones."
            )
    if any(made.account.history and report.stages for made, report in reports):
        from dem_jax.kernels import backend  # It needs JAX.

        if not backend.has_native_loops():
            notes.append(
                "XLA's native loops are not in use, so the search is several times slower."
            )


def _conclude_the_bound(job: Job, portfolio: Portfolio) -> None:
    """If one was asked for and has not met the answer, bring it up to date and say why."""
    claims, notes = job.view.claims, job.session.notes
    if not job.proof or claims.is_optimal or claims.is_infeasible or claims.has_ray:
        return
    provers = [each.subsolver for each in portfolio.made if isinstance(each.subsolver, Prover)]
    if provers or is_plain(job.view.problem):
        prover = provers[0] if provers else Prover(_named(job, "proof"))
        prover.take_stock()
        notes += [] if claims.is_optimal else prover.notes()
        return
    with job.view.pool.lock:
        claims.take_stock()
    if claims.bound is None:
        notes.append("No bound was found: some term of the objective has none of its own.")
    elif not (claims.is_optimal or job.view.findings.relaxations):
        notes.append("The bound is valid but may be loose: it only takes every term at its best.")


def _merged(job: Job, reports: Reports) -> Report:
    stages = {made.subsolver.view.name: report.stages for made, report in reports if report.stages}
    stated = [
        report
        for made, report in reports
        if made.subsolver.view.transform.guarantee != Guarantee.GUESS
    ]
    on_host = next((each.on_host for each in stated if each.on_host), ())
    first = stated[0] if stated else Report(job.request)
    return first._replace(stages=sum(stages.values(), ()), on_host=on_host)
