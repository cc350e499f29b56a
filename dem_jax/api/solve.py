"""`solve`: from a problem to a result."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dem_jax.api.assignments import as_columns
from dem_jax.api.result import Result
from dem_jax.model.constraints import broken_in_words, conflict_in_words
from dem_jax.model.inputs import real_number
from dem_jax.model.problem import Problem, violations_at
from dem_jax.runtime import loading, solvers, starts
from dem_jax.runtime.session import Session
from dem_jax.search.answers import Answer, is_as_good
from dem_jax.search.findings import Findings
from dem_jax.search.search import search
from dem_jax.search.subsolver import Job, Report
from dem_jax.search.view import View
from dem_jax.system.memory import check_memory

if TYPE_CHECKING:
    from dem_jax.algorithms import Algorithm
    from dem_jax.runtime.devices import DeviceChoice, Devices


class Gain(NamedTuple):
    """What the `callback` of `solve` is handed at each better answer. The fields are those of a `Result`."""

    x: np.ndarray
    objective: float
    feasible: bool
    stage: str
    seconds: float
    labels: tuple[Hashable, ...]

    @property
    def assignment(self) -> dict[Hashable, int]:
        return dict(zip(self.labels, self.x.tolist(), strict=True))


def solve(
    problem: Problem,
    solver: "str | Algorithm[Any] | solvers.Solver" = "auto",
    seed: int | None = 0,
    time_limit: float | None = None,
    target: float | None = None,
    bound: bool = False,
    *,
    prove: bool = False,
    callback: Callable[[Gain], object] | None = None,
    device: "DeviceChoice" = None,
    executor: Executor | None = None,
    **options: Any,
) -> Result:
    """Search for the best assignment. Ctrl-C returns the best so far.

    Args:
        problem: from `from_qubo`, another `from_` function, or `read`, with any constraints.
        solver: a name from `dem-jax solvers`, an algorithm of `dem_jax.algorithms` or of your own, or the result of
            `from_sampler`.
        seed: without a time limit, the same seed and `workers` give the same answer on a CPU. None draws a fresh one.
        time_limit: seconds of wall time from this call, compilation included. The solver uses them all, unless
            it proves its answer optimal.
        target: stop as soon as a feasible answer is at least this good.
        bound: also prove a value that no assignment can beat. That takes a few seconds, or up to 35% of a time limit.
        prove: tighten the bound until it meets the answer, and `optimal` is true. Without a time limit, that can take
            longer than anyone will wait.
        callback: called at each better answer, with its `x`, `assignment`, `objective`, `feasible`, `stage` and
            `seconds`. If it returns a true value, the search stops as on Ctrl-C.
        device: where the search runs: a JAX device, a list of them, or a platform such as "gpu". By default the CPU.
            Searches within constraints run on a CPU in any case, but for DEM with counting rows.
        executor: a `concurrent.futures.Executor` to spread the search over, such as a Dask client's. The option
            `workers` then says how many of its tasks to keep running, each on one core.
        **options: the solver's options. Those left out are derived from the problem.

    Returns:
        A `Result`, whose `x` has shape (n,) and whose `objective` is rescored in float64.

    Example:
        >>> import dem_jax
        >>> result = dem_jax.solve(dem_jax.from_qubo({("a", "a"): -2, ("b", "b"): -3, ("a", "b"): 4}))
        >>> result.assignment, result.objective
        ({'a': 0, 'b': 1}, -3.0)
    """
    hooks = Hooks(callback)
    return hooked_solve(problem, solver, seed, time_limit, target, bound, prove, device, hooks, options, executor)


class Hooks(NamedTuple):
    """The caller's functions. The first two stop the search by returning a true value. The last is in `Findings`."""

    callback: Callable[[Gain], object] | None = None
    interrupt_function: Callable[[], object] | None = None
    on_run: Callable[[int, np.ndarray], object] | None = None

    def attach(self, session: Session, findings: Findings) -> None:
        """They are called in the caller's thread, so a gain from another waits for the next poll."""
        for name, hook in self._asdict().items():
            if not (hook is None or callable(hook)):
                raise TypeError(f"{name} must be a function, not {hook!r}")
        gains, thread = deque[Gain](), threading.current_thread()

        def hand_over_gains() -> None:
            while gains and self.callback is not None and threading.current_thread() is thread:
                gain = gains.popleft()
                session.interrupted = session.interrupted or bool(self.callback(gain))

        def on_gain(answer: Answer, stage: str, seconds: float) -> None:
            x, labels = answer.x.astype(np.int64), findings.pool.problem.labels
            gains.append(Gain(x, answer.objective, not answer.violation, stage, seconds, labels))
            hand_over_gains()

        def on_poll() -> object:
            hand_over_gains()
            return self.interrupt_function is not None and self.interrupt_function()

        if self.callback is not None:
            findings.pool.listeners.append(on_gain)
        findings.on_run = self.on_run
        session.on_poll = on_poll


def hooked_solve(
    problem: Problem,
    solver: "str | Algorithm[Any] | solvers.Solver",
    seed: int | None,
    time_limit: float | None,
    target: float | None,
    bound: bool,
    prove: bool,
    device: "DeviceChoice",
    hooks: Hooks,
    options: dict[str, Any],
    executor: Executor | None = None,
) -> Result:
    check_problem(problem, "solve")
    request = solvers.request(solver, options)
    search_in: Callable[[Job], tuple[str, Report]] = search
    only_searches_here = not (bound or prove) and device is None and executor is None
    if needs_jax := not (request.solver.is_auto and only_searches_here and loading.can_wait()):
        loading.load()
    started = time.perf_counter()
    if executor is not None:  # Then `workers` and `device` are meant for its processes.
        from dem_jax.search.remote.coordinator import Cluster, search_remotely

        search_in = partial(search_remotely, cluster=Cluster.of(executor, request.options.workers, device))
        request, device = request.with_options(workers=None), None
    chosen = _chosen(device) if needs_jax else None
    given = request.options.filled(workers=loading.usual_workers() if chosen is None else chosen.default_workers)
    time_limit = _checked_time_limit(time_limit)
    check_memory(8 * given.keep * max(problem.n, 16), "keep")
    target = None if target is None else real_number(target, "target")
    with Session(started, starts.checked_seed(seed), chosen, time_limit, given.workers, given.progress) as session:
        findings = Findings(problem, given.keep, target, started, lambda: session.seconds_left)
        hooks.attach(session, findings)
        session.standing = lambda: _standing(findings)
        if given.initial is not None:
            findings.begin_from(as_columns(problem, given.initial))
        job = Job(
            View(findings), session, request._replace(options=given), "prove" if prove else "bound" if bound else None
        )
        return _result(job, *search_in(job))


def _chosen(device: "DeviceChoice") -> "Devices":
    from dem_jax.runtime.devices import choose

    return choose(device)


def _standing(findings: Findings) -> str:
    pool, claims = findings.pool, findings.claims
    if not pool.answers:
        return ""
    best = pool.incumbent
    words = f"violation {best.violation:.4g}" if best.violation else f"best {best.objective:.10g}"
    return words if claims.bound is None else f"{words}, bound {claims.bound:.10g}"


def check_problem(problem: object, caller: str) -> None:
    if not isinstance(problem, Problem):
        makers = "from_qubo, from_ising, from_maxcut, from_integers, from_bqm, from_cqm or read"
        raise TypeError(f"{caller} needs a Problem, not a {type(problem).__name__}; make one with dem_jax.{makers}")


def _checked_time_limit(time_limit: float | None) -> float | None:
    if time_limit is None or time_limit == math.inf:
        return None
    if (seconds := real_number(time_limit, "time_limit")) < 0:
        raise ValueError(f"time_limit must be at least 0, not {seconds:g}")
    return seconds


def _claims(
    findings: Findings, violations: dict[Hashable, float], conflict: tuple[Hashable, ...], has_bound: bool
) -> Iterator[str]:
    """What is known and what is not, in words."""
    pool, claims = findings.pool, findings.claims
    count, point = len(pool.answers), pool.incumbent.point
    if conflict:
        yield f"No answer is feasible: {conflict_in_words(conflict)}. The nearest breaks {broken_in_words(violations)}."
    elif violations:
        yield f"No feasible answer was found, though one may exist. The nearest breaks {broken_in_words(violations)}."
    elif claims.is_unbounded:
        yield "The model is unbounded: from this feasible answer, the objective can improve without end."
    elif count < pool.keep:
        why = "there are no others" if claims.is_complete else "more may exist"
        yield f"Only {count:,} of the {pool.keep:,} answers asked for were found; {why}."
    if (rows := pool.problem.constraints) and rows.prices and (price := rows.costs(point.values).sum()):
        soft = broken_in_words(violations_at(pool.problem, point, soft=True))
        yield f"The objective includes {price:.10g} for breaking the soft {soft}."
    optima = sum(is_as_good(answer.rank, pool.incumbent.rank) for answer in pool.answers)
    if pool.keep > 1 and not violations and (claims.has_all_optima or (claims.is_complete and optima < pool.keep)):
        yield f"The answers include every optimal one, of which there {'is 1' if optima == 1 else f'are {optima:,}'}."
    if claims.rests_on_highs and (has_bound or conflict):
        claim = "proof" if claims.is_optimal or conflict else "bound"
        yield f"The {claim} comes from HiGHS's branch and bound, within the limits in which that is trusted."


def _result(job: Job, stop_reason: str, report: Report) -> Result:
    session, pool, request, fields = job.session, job.view.pool, report.request, report.fields
    claims = job.view.claims
    problem, best, is_auto = pool.problem, pool.incumbent, request.solver.is_auto
    if failures := session.diagnostics.get("clarabel_failures"):
        session.notes.append(f"Clarabel failed {failures} times; each time the last good factor was kept.")
    violations, conflict = violations_at(problem, best.point), claims.conflict
    bound = claims.reported_bound(was_asked_for=bool(job.proof))
    session.notes += _claims(job.view.findings, violations, conflict, has_bound=bound is not None)
    return Result(
        x=best.x.astype(np.int64),
        objective=best.objective,
        bound=bound,
        optimal=claims.is_optimal,
        bound_trace=() if bound is None else tuple(claims.bound_trace),
        stop_reason=stop_reason,
        solver=request.solver.name,
        options=request.as_dict(),
        seed=session.seed,
        labels=problem.labels,
        kind=problem.kind,
        sense=problem.sense,
        stage=pool.stage,
        samples=np.array([answer.x for answer in pool.answers], np.int64),
        objectives=np.array([answer.objective for answer in pool.answers]),
        trace=tuple(pool.trace),
        plan=report.plan if is_auto else (),
        notes=tuple(dict.fromkeys(session.notes)),
        violations=violations,
        infeasible=claims.is_infeasible,
        conflict=conflict,
        unbounded=claims.is_unbounded,
        continuous=dict(zip(problem._continuous.labels, best.point.values[problem.n :].tolist(), strict=True)),
        diagnostics=dict(session.diagnostics),
        **({} if is_auto or fields is None else fields),
        compile_seconds=min(session.compile_seconds, seconds := time.perf_counter() - pool.started),
        seconds=seconds,
    )
