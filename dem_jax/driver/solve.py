"""`solve`: from a problem to a result."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from dem_jax import solvers
from dem_jax.core.inputs import real_number
from dem_jax.core.limits import check_memory
from dem_jax.core.problem import Problem
from dem_jax.driver import starts
from dem_jax.driver.archive import Archive
from dem_jax.driver.campaign import Campaign
from dem_jax.driver.fusion import fuse
from dem_jax.driver.polish import polish
from dem_jax.driver.result import Result
from dem_jax.driver.session import OutOfTime, Session, default_workers
from dem_jax.solvers.base import Plan, Solver, Stage
from dem_jax.solvers.model import Model, model_of
from dem_jax.solvers.presolve import ENUMERABLE, enumerate_best

BOUND_SHARE = 0.35
"""The part of a time limit that is kept for the bound."""


def solve(
    problem: Problem,
    solver: str | Solver = "auto",
    seed: int | None = 0,
    time_limit: float | None = None,
    target: float | None = None,
    bound: bool = False,
    **options: Any,
) -> Result:
    """Search for the best assignment. Ctrl-C returns the best so far.

    Args:
        problem: from `from_qubo`, `from_ising`, `from_maxcut`, `from_bqm` or `read`.
        solver: a name from `dem-jax solvers`, or the result of `from_sampler`.
        seed: without a time limit, the same seed and `workers` give the same answer. None draws a fresh one.
        time_limit: seconds of wall time from this call, compilation included. The solver uses them all.
        target: stop as soon as the objective is at least this good.
        bound: also prove a value that no assignment can beat.
        **options: the solver's options. Those left out are derived from the problem.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        makers = "from_qubo, from_ising, from_maxcut, from_bqm or read"
        raise TypeError(f"solve needs a Problem, not a {type(problem).__name__}; make one with dem_jax.{makers}")
    method = solver if isinstance(solver, Solver) else solvers.get(solver)
    given = method.options.parse(options, method.name).filled(workers=default_workers())
    seed = starts.checked_seed(seed)
    if time_limit is not None:
        time_limit = None if time_limit == math.inf else real_number(time_limit, "time_limit")
    if time_limit is not None and time_limit < 0:
        raise ValueError(f"time_limit must be at least 0, not {time_limit:g}")
    archive = Archive(problem, given.keep, None if target is None else real_number(target, "target"), started)
    session = Session(archive, started, time_limit, given.workers, given.progress)
    try:
        deadline = session.deadline
        if bound and time_limit is not None:
            session.deadline -= BOUND_SHARE * time_limit
        search = _Search(session, method, given, seed)
        stop_reason = search.run()
        session.deadline, proven = deadline, None
        if bound:
            from dem_jax.driver.bound import dual_bound  # Its linear algebra is slow to import.

            proven = dual_bound(session, problem, seed)
    finally:
        session.close()
    if failures := session.diagnostics.get("clarabel_failures"):
        session.notes.append(f"Clarabel failed {failures} times; each time the last good factor was kept.")
    return Result(
        x=archive.answers[0][1],
        objective=archive.answers[0][0],
        bound=proven,
        stop_reason="interrupted" if session.interrupted else stop_reason,
        solver=method.name,
        options=search.options.as_dict(),
        seed=seed,
        labels=problem.labels,
        kind=problem.kind,
        sense=problem.sense,
        stage=archive.stage,
        samples=np.array([x for _, x in archive.answers]),
        objectives=np.array([value for value, _ in archive.answers]),
        trace=tuple(archive.trace),
        plan=tuple((stage.solver.name, stage.options.as_dict()) for stage in search.stages if not method.kernels),
        notes=tuple(session.notes),
        diagnostics=dict(session.diagnostics),
        **search.factor_details(),
        compile_seconds=session.compile_seconds,
        seconds=time.perf_counter() - started,
    )


class _Search:
    """Fills the session's archive, by whichever way suits the solver and the problem."""

    def __init__(self, session: Session, solver: Solver, options: Any, seed: int) -> None:
        self.session, self.solver, self.options, self.seed = session, solver, options, seed
        self.problem = session.archive.problem
        self.campaign: Campaign | None = None
        self.stages: tuple[Stage, ...] = ()

    def run(self) -> str:
        """Return the reason for stopping."""
        session, archive, reason = self.session, self.session.archive, "time_limit"
        initial = None
        check_memory(8 * self.options.keep * max(self.problem.n, 16), "keep")
        if self.options.initial is not None:
            initial = starts.assignments_as_spins(self.problem, self.options.initial)
            archive.offer_spins(initial, "initial")
        try:
            if not archive.reached_target:
                reason = self._call_external() if self.solver.external else self._run_plan(initial)
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            session.interrupted = True
        if not archive.answers:
            archive.offer(starts.quick_answer(self.problem, self.seed), "fallback")
            session.notes.append("The solve ended during set-up or compilation, so the answer is from a plain descent.")
        return "target" if archive.reached_target else reason

    def _call_external(self) -> str:
        """Another library cannot be stopped, so it is called again only while a further call would fit."""
        session, seconds, calls = self.session, 0.0, 0
        assert self.solver.external is not None
        timed = session.deadline < math.inf and self.options.fill_time
        while not calls or (timed and not session.must_stop and seconds < session.seconds_left):
            began = time.perf_counter()
            found = self.solver.external(self.problem, int(starts.shard_randomness(self.seed, calls, 0)[0][0]) // 2)
            session.archive.offer(self._finished(found), self.solver.name)
            seconds, calls = time.perf_counter() - began, calls + 1
        session.diagnostics.update(runs=calls)
        return "time_limit" if timed else "steps"

    def _finished(self, assignments: np.ndarray) -> np.ndarray:
        """Another library's assignments, with what `polish` and `fuse` make of them."""
        if self.options.polish:
            assignments = polish(self.problem, assignments.T).T
        if self.options.fuse:
            assignments = np.column_stack([assignments, fuse(self.problem, assignments.T)])
        return assignments

    def _prepare(self) -> tuple[Model, np.ndarray | None, Any, Plan | None]:
        solver, options = self.solver, self.options
        # Merging spins keeps an optimum but loses runners-up.
        model = model_of(self.problem, options.layout, reduce=solver.presolves and options.keep == 1)
        factor = getattr(options, "factor", None)
        if factor is not None:
            factor = model.restrict(starts.checked_factor(factor, model.n))
        if not model.matrix.nnz or (solver.presolves and model.n <= ENUMERABLE):
            return model, factor, options, None
        options = options.filled(layout="dense" if model.dense else "sparse")
        plan = solver.plan(model, options) if solver.plan else Plan((Stage(solver, solver.resolve(model, options)),))
        for stage in plan.stages:
            check_memory(4 * stage.solver.floats(model, stage.options), f"{solver.name} with these options")
        model.couplings(self.session.devices[0])
        return model, factor, solver.resolve(model, options), plan

    def _run_plan(self, initial: np.ndarray | None) -> str:
        session, given = self.session, self.options
        small = self.problem.n + self.problem.quadratic.nnz < 5000
        model, factor, self.options, plan = self._prepare() if small else session.build(self._prepare)
        if plan is None:
            tiny = 0 < model.n <= ENUMERABLE
            spins = enumerate_best(model.matrix, given.keep + 3) if tiny else np.ones((model.n, 1), np.int8)
            session.archive.offer_spins(model.lift(spins), "exact")
            return "converged"
        self.stages = plan.stages
        self.campaign = Campaign(
            session, model, self.seed, None if initial is None else model.restrict(initial), factor
        )
        timed = session.deadline < math.inf and given.fill_time
        self.campaign.run(plan, timed, stretch=self.solver.stretches and given.steps is None)
        if not timed and not self.campaign.cut_short:
            return "converged" if self.campaign.converged else "steps"
        if given.steps is None and self.solver.kernels and self.solver.stretches and self.campaign.longest_run:
            self.options = dataclasses.replace(self.options, steps=self.campaign.longest_run)
        return "time_limit"

    def factor_details(self) -> dict[str, Any]:
        if self.campaign is None or self.campaign.lowest is None or not hasattr(self.options, "factor"):
            return {}
        model, lowest = self.campaign.model, self.campaign.lowest
        assert lowest.factor is not None
        details = {"factor": model.lift(lowest.factor)}
        if lowest.history is not None and lowest.unpolished is not None:
            details["expected"] = model.objective(model.expectation(lowest.factor))
            details["history"] = model.objective(lowest.history)
            details["values"] = model.objective(model.energies(lowest.unpolished))
        return details
