"""Fill a pool: run the portfolio, finish on the host, and say how it went."""

from collections.abc import Sequence

from dem_jax.linear.rays import has_falling_square
from dem_jax.model.problem import is_plain
from dem_jax.model.resolution import blind_below
from dem_jax.search import auto
from dem_jax.search.pool import Pool, View
from dem_jax.search.portfolio import Member, Portfolio
from dem_jax.search.scheduler import Scheduler
from dem_jax.search.subsolver import Job, Report
from dem_jax.search.subsolvers import equal_optima, first_run
from dem_jax.search.subsolvers.fallback import Fallback
from dem_jax.search.subsolvers.finishing import Conflict, Descent, RunnersUp
from dem_jax.search.subsolvers.prover import Prover
from dem_jax.transforms.base import Guarantee


def search(job: Job, members: Sequence[Member] = ()) -> tuple[str, Report]:
    """Return why it stopped, and the favourite's report with the stages of every subsolver that ran.

    Afterwards the pool holds at least one answer, however early the search was stopped.
    """
    session, pool = job.session, job.view.pool
    pool.claims.has_ray = has_falling_square(pool.problem)
    fallback, runners_up = Fallback(job), RunnersUp(job._replace(view=View(pool))) if pool.keep > 1 else None
    portfolio = Portfolio(members or members_for(job), job)
    scheduler = Scheduler(portfolio, job, fallback, runners_up)
    if first := first_run.if_small(job._replace(view=View(pool))):
        scheduler.run_apart(first)
    scheduler.run()
    stop_reason = _stop_reason(pool, portfolio)
    fallback.ensure_an_answer()
    if pool.stage == fallback.name:
        session.notes.append(fallback.note)
    try:
        _finish(job, portfolio, scheduler, runners_up)
    except KeyboardInterrupt:
        session.interrupted = True
    _conclude(job, portfolio)
    session.poll()
    scheduler.report()
    stop_reason = "target" if pool.reached_target else stop_reason
    return "interrupted" if session.interrupted else stop_reason, _report(job, portfolio)


def members_for(job: Job) -> Sequence[Member]:
    solver = job.request.solver
    return solver.portfolio or auto.portfolio_for(is_plain(job.view.problem), solver.is_auto, bool(job.proof))


def _stop_reason(pool: Pool, portfolio: Portfolio) -> str:
    if pool.claims.leave_nothing_to_find or pool.claims.is_infeasible:
        return "converged"
    if portfolio.has_work or any(each.subsolver.was_cut_short for each in portfolio.accounts):
        return "time_limit"
    return "converged" if any(each.subsolver.has_converged for each in portfolio.searches) else "steps"


def _finish(job: Job, portfolio: Portfolio, scheduler: Scheduler, runners_up: RunnersUp | None) -> None:
    """A descent follows a search that could not see every term or row, or every step of an integer."""
    pool, polishes = job.view.pool, job.request.options.polish
    if pool.claims.is_infeasible:
        scheduler.run_apart(Conflict(job._replace(view=View(pool))))
    if pool.claims.is_complete or pool.claims.is_unbounded:
        return
    is_blind = not (pool.claims.is_optimal or any(each.subsolver.sees_every_term for each in portfolio.searches))
    is_general = not is_plain(pool.problem)
    if grain := blind_below(pool.problem) if is_blind and not (is_general or pool.problem.constraints) else None:
        job.session.notes.append(
            f"The coefficients span more than the search can see: it cannot tell apart terms that differ by less than "
            f"{grain:.2g}. Use lighter penalties, or state the constraints with subject_to."
        )
    if polishes and (grain or is_general or not is_blind) and not (pool.claims.is_optimal or pool.reached_target):
        scheduler.run_apart(Descent(job._replace(view=View(pool))))
    # A solver that was named, and has enough answers of its own, keeps them as they are.
    if runners_up and (polishes or len(pool.answers) < pool.keep) and pool.problem.n and not pool.incumbent.violation:
        scheduler.run_apart(runners_up)
        if job.request.solver.is_auto and (listing := equal_optima.if_proven(job)):
            scheduler.run_apart(listing)


def _conclude(job: Job, portfolio: Portfolio) -> None:
    notes, pool = job.session.notes, job.view.pool
    for view in (each.subsolver.view for each in portfolio.searches if each.is_needed):
        best = view.incumbent if view.transform.guarantee == Guarantee.GUESS else None
        if best is not None and view.problem.violations(best[:, 0]):
            notes.append("The best answer breaks them: their penalties may be weak, or only look like ones.")
    ran_programs = any(each.curve and each.subsolver.report().stages for each in portfolio.searches)
    if ran_programs and not _has_native_loops():
        notes.append("XLA's native loops are not in use, so the search is several times slower.")
    if job.proof and not (pool.claims.is_optimal or pool.claims.is_infeasible or pool.claims.has_ray):
        provers = (each.subsolver for each in portfolio.accounts if isinstance(each.subsolver, Prover))
        if prover := next(provers, None) or (Prover(job) if is_plain(pool.problem) else None):
            prover.take_stock()
            notes += [] if pool.claims.is_optimal else prover.notes()
        else:
            with pool.lock:
                pool.claims.take_stock()
            if pool.claims.bound is None:
                notes.append("No bound was found: some term of the objective has none of its own.")
            elif not (pool.claims.is_optimal or pool.relaxations):
                notes.append("The bound is valid but may be loose: it only takes every term at its best.")


def _has_native_loops() -> bool:
    from dem_jax.kernels import backend  # It needs JAX.

    return backend.has_native_loops()


def _report(job: Job, portfolio: Portfolio) -> Report:
    ran = [each.subsolver for each in portfolio.searches if each.is_needed or each.curve]
    stages = {each.name: each.report().stages for each in ran}
    stated = [each.report() for each in ran if each.view.transform.guarantee != Guarantee.GUESS]
    on_host = next((each.on_host for each in stated if each.on_host), ())
    first = min(stated, key=lambda each: bool(each.on_host and not each.stages), default=Report(job.request))
    return first._replace(stages=sum(stages.values(), ()), on_host=on_host)
