"""`solve`: from a problem to a result."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dem_jax.algorithms import Algorithm
from dem_jax.core.constraints import broken_in_words
from dem_jax.core.inputs import real_number
from dem_jax.core.problem import Problem
from dem_jax.driver import devices, solvers, starts
from dem_jax.driver.archive import Archive, Gain
from dem_jax.driver.direct import Findings
from dem_jax.driver.result import Result
from dem_jax.driver.search import search
from dem_jax.driver.session import Session


def solve(
    problem: Problem,
    solver: str | Algorithm[Any] | solvers.Solver = "auto",
    seed: int | None = 0,
    time_limit: float | None = None,
    target: float | None = None,
    bound: bool = False,
    *,
    prove: bool = False,
    callback: Callable[[Gain], object] | None = None,
    device: devices.DeviceChoice = None,
    **options: Any,
) -> Result:
    """Search for the best assignment. Ctrl-C returns the best so far.

    Args:
        problem: from `from_qubo`, `from_ising`, `from_maxcut`, `from_bqm`, `from_cqm` or `read`, with any constraints.
        solver: a name from `dem-jax solvers`, an algorithm of `dem_jax.algorithms` or of your own, or the result of
            `from_sampler`.
        seed: without a time limit, the same seed and `workers` give the same answer. None draws a fresh one.
        time_limit: seconds of wall time from this call, compilation included. The solver uses them all, unless
            it proves its answer optimal.
        target: stop as soon as a feasible answer is at least this good.
        bound: also prove a value that no assignment can beat. That takes a few seconds, or up to 35% of a time limit.
        prove: tighten the bound until it meets the answer, and `optimal` is true. Without a time limit, that can take
            longer than anyone will wait.
        callback: called at each better answer, with its `x`, `assignment`, `objective`, `feasible`, `stage` and
            `seconds`. If it returns a true value, the search stops as on Ctrl-C.
        device: where algorithms that are only products run: a JAX device, a list of them, or a platform such as
            "gpu". By default the CPU. Those that loop over single spins always run on a CPU.
        **options: the solver's options. Those left out are derived from the problem.

    Returns:
        A `Result`, whose `x` has shape (n,) and whose `objective` is rescored in float64.

    Example:
        >>> import dem_jax
        >>> result = dem_jax.solve(dem_jax.from_qubo({("a", "a"): -2, ("b", "b"): -3, ("a", "b"): 4}))
        >>> result.assignment, result.objective
        ({'a': 0, 'b': 1}, -3.0)
    """
    return hooked_solve(problem, solver, seed, time_limit, target, bound, prove, device, Hooks(callback), options)


class Hooks(NamedTuple):
    """The caller's functions. The first two stop the search by returning a true value. The last is `Archive`'s."""

    callback: Callable[[Gain], object] | None = None
    interrupt_function: Callable[[], object] | None = None
    on_run: Callable[[int, np.ndarray], object] | None = None

    def attach(self, session: Session) -> None:
        for name, hook in self._asdict().items():
            if not (hook is None or callable(hook)):
                raise TypeError(f"{name} must be a function, not {hook!r}")

        def on_gain(gain: Gain) -> None:
            if self.callback is not None and not session.interrupted and self.callback(gain):
                session.interrupted = True

        session.archive.on_gain, session.archive.on_run = self.callback and on_gain, self.on_run
        session.should_stop = self.interrupt_function or bool


def hooked_solve(
    problem: Problem,
    solver: str | Algorithm[Any] | solvers.Solver,
    seed: int | None,
    time_limit: float | None,
    target: float | None,
    bound: bool,
    prove: bool,
    device: devices.DeviceChoice,
    hooks: Hooks,
    options: dict[str, Any],
) -> Result:
    started = time.perf_counter()
    check_problem(problem, "solve")
    request, chosen = solvers.request(solver, options), devices.choose(device)
    given = request.options.filled(workers=chosen.default_workers)
    time_limit = _checked_time_limit(time_limit)
    archive = Archive(problem, given.keep, None if target is None else real_number(target, "target"), started)
    with Session(archive, starts.checked_seed(seed), chosen, time_limit, given.workers, given.progress) as session:
        hooks.attach(session)
        if not (bound or prove):
            return _result(session, search(session, request._replace(options=given)))
        from dem_jax.driver.proving import search_and_prove  # Its linear algebra is slow to import.

        findings, proven = search_and_prove(session, request._replace(options=given), prove)
        return dataclasses.replace(_result(session, findings), **proven._asdict())


def check_problem(problem: object, caller: str) -> None:
    if not isinstance(problem, Problem):
        makers = "from_qubo, from_ising, from_maxcut, from_bqm, from_cqm or read"
        raise TypeError(f"{caller} needs a Problem, not a {type(problem).__name__}; make one with dem_jax.{makers}")


def _checked_time_limit(time_limit: float | None) -> float | None:
    if time_limit is None or time_limit == math.inf:
        return None
    if (seconds := real_number(time_limit, "time_limit")) < 0:
        raise ValueError(f"time_limit must be at least 0, not {seconds:g}")
    return seconds


def _result(session: Session, findings: Findings) -> Result:
    archive, problem, solver = session.archive, session.archive.problem, findings.request.solver
    if failures := session.diagnostics.get("clarabel_failures"):
        session.notes.append(f"Clarabel failed {failures} times; each time the last good factor was kept.")
    if violations := problem.violations(archive.best.x):
        session.notes.append(
            f"No feasible answer was found, though one may exist. The nearest breaks {broken_in_words(violations)}."
        )
    elif (count := len(archive.answers)) < archive.keep:
        why = "there are no others" if findings.is_exact else "more may exist"
        session.notes.append(f"Only {count:,} of the {archive.keep:,} answers asked for were found; {why}.")
    chained = findings.stages if solver.is_auto else ()
    return Result(
        x=archive.best.x.astype(np.int64),
        objective=archive.best.objective,
        bound=None,
        stop_reason="interrupted" if session.interrupted else findings.stop_reason,
        solver=solver.name,
        options=findings.request.as_dict(),
        seed=session.seed,
        labels=problem.labels,
        kind=problem.kind,
        sense=problem.sense,
        stage=archive.stage,
        samples=np.array([answer.x for answer in archive.answers], np.int64),
        objectives=np.array([answer.objective for answer in archive.answers]),
        trace=tuple(archive.trace),
        plan=tuple((stage.name, stage.request.as_dict()) for stage in chained),
        notes=tuple(dict.fromkeys(session.notes)),
        violations=violations,
        diagnostics=dict(session.diagnostics),
        **({} if solver.is_auto else _factor_details(findings)),
        compile_seconds=session.compile_seconds,
        seconds=time.perf_counter() - archive.started,
    )


def _factor_details(findings: Findings) -> dict[str, Any]:
    lowest = findings.summary.lowest
    if findings.layout is None or lowest is None or lowest.factor is None:
        return {}
    model = findings.layout.model
    details: dict[str, Any] = {"factor": model.lift(lowest.factor)}
    if lowest.history is not None and lowest.unpolished is not None:
        details["expected"] = model.objective(model.expectation(lowest.factor))
        details["history"] = model.objective(lowest.history)
        details["values"] = model.objective(model.energies(lowest.unpolished))
    return details
