"""Run a solver on a problem as it stands: lay it out, make a plan, and spend the budget on it."""

import math
import time
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dem_jax.core.memory import check_memory
from dem_jax.core.problem import Problem
from dem_jax.driver import auto, starts
from dem_jax.driver.devices import Devices
from dem_jax.driver.generations import in_generations
from dem_jax.driver.improve import fuse, polish
from dem_jax.driver.layout import Layout, layout_of
from dem_jax.driver.options import Options
from dem_jax.driver.plans import Plan, Stage, single_plan, wishes_of
from dem_jax.driver.rounds import Summary, run_plan
from dem_jax.driver.session import Session
from dem_jax.driver.solvers import Request
from dem_jax.driver.starts import Start
from dem_jax.heuristics.enumeration import ENUMERABLE, enumerated, is_enumerable, lowest_spins
from dem_jax.transforms.integer_form import IntegerForm


class Findings(NamedTuple):
    """What a result reports besides the answers.

    Attributes:
        request: with the defaults that were used.
        stop_reason: as in `Result`.
        layout: the problem as the algorithms saw it, if it got that far.
        plan: what ran, if anything had to.
        summary: how the runs went.
        is_exact: whether every assignment that could be among the best was tried.
    """

    request: Request
    stop_reason: str = "time_limit"
    layout: Layout | None = None
    plan: Plan | None = None
    summary: Summary = Summary()
    is_exact: bool = False

    def without_proof(self) -> "Findings":
        """For a search of another problem, whose optimum need not be the user's."""
        is_proof = self.stop_reason == "converged" and self.plan is None
        return self._replace(is_exact=False, stop_reason="steps" if is_proof else self.stop_reason)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.plan.stages if self.plan else ()


Steps = Generator[Findings, None, None]
"""A search, which gives its findings so far whenever they change."""


def directly(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    """Search the problem of the session's archive, from the assignments in the columns of `initial` if it is given."""
    if request.solver.external:
        yield from _call_external(session, request)
        return
    # A solver that was asked for by name must give its own answer if it can, and so must a run of a set length.
    with session.host_search(competes=request.solver.is_auto and request.options.fill_time):
        yield from _run(session, request, initial)


def _run(session: Session, request: Request, initial: np.ndarray | None) -> Steps:
    problem, given = session.archive.problem, request.options
    if is_enumerable(problem) and (request.solver.is_auto or not problem.n):
        session.archive.offer(enumerated(problem, given.keep), "exact")
        yield Findings(
            request.with_options(fuse=bool(given.fuse), layout=given.layout or "dense"), "converged", is_exact=True
        )
        return
    findings, factor = session.set_up(lambda: _prepare(problem, request, session.devices))
    layout, plan = findings.layout, findings.plan
    assert layout is not None
    model = layout.model
    if plan is None:
        spins = np.ones((model.n, 1), np.int8)  # Without couplings, any spins will do.
        if 0 < model.n <= ENUMERABLE:
            spins = lowest_spins(model.upper, given.keep + 3)
        # Changing to spins and merging them both round, which matters if the coefficients are far apart.
        integers, objective = IntegerForm.of(problem), problem.evaluate(problem.from_spins(model.lift(spins))[:, 0])
        is_exact = integers.is_negligible(integers.tolerance, objective)
        session.archive.offer_spins(model.lift(spins), "exact" if is_exact else "enumeration")
        yield findings._replace(stop_reason="converged" if is_exact else "steps", is_exact=is_exact and given.keep == 1)
        return

    yield from by_plan(session, findings, given, initial, factor)


def by_plan(
    session: Session, findings: Findings, given: Options, initial: np.ndarray | None, factor: np.ndarray | None = None
) -> Steps:
    """Spend the budget on the plan of these findings. `given` holds the options as the user set them."""
    layout, plan, solver = findings.layout, findings.plan, findings.request.solver
    assert layout is not None and plan is not None
    timed = session.deadline < math.inf and given.fill_time
    plan = plan._replace(stages=tuple(stage for stage in plan.stages if timed or not stage.only_to_fill_time))
    findings = findings._replace(plan=plan)
    yield findings
    if kept := [stage.name for stage in plan.stages if session.devices.of(stage.algorithm) != session.devices.products]:
        session.notes.append(
            f"Loops over single spins would crawl on that device, so {' and '.join(dict.fromkeys(kept))} used the CPU."
        )
    grow = solver.gains_from_length and given.steps is None
    spins = None if initial is None else starts.assignments_as_spins(session.archive.problem, initial.T)
    start = Start(None if spins is None else layout.model.restrict(spins), factor)
    if plan.recombines:
        summaries = in_generations(session, layout, plan, start, timed)
    else:
        summaries = run_plan(session, layout, plan, start, timed, grow)
    for summary in summaries:
        if not timed and not summary.cut_short:
            yield findings._replace(summary=summary, stop_reason="converged" if summary.converged else "steps")
        elif grow and summary.longest_run and not solver.is_auto:
            yield findings._replace(summary=summary, request=findings.request.with_options(steps=summary.longest_run))
        else:
            yield findings._replace(summary=summary)


def _prepare(problem: Problem, request: Request, devices: Devices) -> tuple[Findings, np.ndarray | None]:
    """The layout and the plan, which is None if there is nothing to search; and the user's factor, checked."""
    solver, options = request
    layout = layout_of(problem, wishes_of(request, bool(problem.constraints)))
    model = layout.model
    factor = None if options.factor is None else model.restrict(starts.checked_factor(options.factor, model.n))
    if not problem.constraints and (not model.matrix.nnz or (solver.is_auto and model.n <= ENUMERABLE)):
        return Findings(request, layout=layout), factor
    if solver.is_auto:
        request = Request(solver, auto.with_defaults(options, layout))
        plan = auto.plan(request.options, layout)
    else:
        plan = single_plan(request, layout)
        request = plan.stages[0].request
    for stage in plan.stages:
        check_memory(4 * stage.numbers_held(layout), f"{solver.name} with these options")
        layout.couplings(devices.of(stage.algorithm)[0])
    return Findings(request, layout=layout, plan=plan), factor


def _call_external(session: Session, request: Request) -> Steps:
    """Another library cannot be stopped, so it is called again only while a further call would fit."""
    (solver, options), problem = request, session.archive.problem
    assert solver.external is not None
    timed, seconds, calls = session.deadline < math.inf and options.fill_time, 0.0, 0
    while not calls or (timed and not session.must_stop and seconds < session.seconds_left):
        began = time.perf_counter()
        (word, _), _ = starts.shard_randomness(session.seed, calls, 0)
        found = solver.external(problem, int(word) // 2)
        if options.polish:
            found = polish(problem, found.T).T
        if options.fuse:
            found = np.column_stack([found, fuse(problem, found.T)])
        session.archive.offer(found, solver.name)
        session.count(runs=1)
        seconds, calls = time.perf_counter() - began, calls + 1
        yield Findings(request, "time_limit" if timed else "steps")
