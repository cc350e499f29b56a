"""The solver that the user chose: an algorithm, or another library.

One that cannot take the rows gets penalties.
"""

import math
import time
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.algorithms.constrained import SearchesWithinRows
from dem_jax.algorithms.factors import TakesCounts
from dem_jax.model.problem import Problem, most_that_a_flip_gains, penalty_that_suffices
from dem_jax.runtime import starts
from dem_jax.runtime.layout import counting_rows, layout_of
from dem_jax.runtime.stages import layout_spec, single_plan
from dem_jax.search import improve
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver
from dem_jax.search.subsolvers import enumeration
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.transforms.base import Context, as_qubo
from dem_jax.transforms.penalties import with_penalties
from dem_jax.transforms.slack import without_slack

FIRST_PENALTY = 1.25
"""Times what one flip can gain."""
PENALTY_GROWTH = 8


def solver(job: Job) -> Subsolver:
    view, method = job.view, job.request.solver.algorithm
    problem = view.problem
    view.name = job.request.solver.name
    if not problem.constraints:
        return _as_it_stands(job)
    if isinstance(method, TakesCounts) and counting_rows(problem):
        job.session.diagnostics["penalty"] = 0.0
        return _as_it_stands(job)
    if not isinstance(method, SearchesWithinRows):
        return WithPenalties(job.through(view.through(as_qubo(problem))))
    rng = None if view.findings.on_run is None else np.random.default_rng(job.session.seed)
    form = None if enumeration.is_tiny(problem) else without_slack(problem, Context(rng=rng))
    return _as_it_stands(job if form is None else job.through(view.through(form)))


def _as_it_stands(job: Job) -> Subsolver:
    problem = job.view.problem
    if job.request.solver.external:
        return OtherLibrary(job)
    if not problem.n or enumeration.is_constant(problem):
        return enumeration.Enumeration(job)
    accelerators = job.session.devices.accelerators
    layout = layout_of(problem, layout_spec(job.request, accelerators, bool(problem.constraints)))
    return Chain(job, layout, single_plan(job.request, layout))


class OtherLibrary(Subsolver):
    """A slice is one call. That cannot be stopped, so another is made only if it would fit."""

    role = Role.SEARCH

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._calls = 0
        self._has_no_time_left = False

    def run(self, budget: Budget) -> Status:
        chosen, options = self.job.request
        assert chosen.external is not None
        problem = self.view.problem
        began = time.perf_counter()
        (word, _), _ = starts.shard_randomness(self.session.seed, self._calls, 0)
        found = chosen.external(problem, int(word) // 2)
        if options.polish:
            found = improve.polished(problem, found)
        if options.fuse:
            found = np.column_stack([found, improve.fused(problem, found)])
        self.view.offer(found)
        self.session.count(runs=1)
        self._calls += 1
        self._has_no_time_left = time.perf_counter() - began > self.session.seconds_left
        return Status.FINISHED if self._has_no_time_left else Status.SETTLED

    def report(self) -> Report:
        was_cut_short = self._has_no_time_left and self.job.request.options.fill_time
        return Report(self.job.request, was_cut_short=was_cut_short)


class WithPenalties(Subsolver):
    """A light penalty is easier to search, so it begins at what one flip can gain.

    It grows for as long as the best of a first run breaks a row. Another library may charge by the
    call, so it gets at once the penalty that is sure to suffice.
    """

    role = Role.SEARCH

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._enough = penalty_that_suffices(self.view.problem)
        light = FIRST_PENALTY * most_that_a_flip_gains(self.view.problem) or math.inf
        self._weigh(self._enough if job.request.solver.external else light)

    def _weigh(self, weight: float) -> None:
        self._weight = min(weight, self._enough)
        self._is_on_trial = self._weight < self._enough
        self.session.diagnostics["penalty"] = self._weight
        view = self.view.through(with_penalties(self.view.problem, self._weight))
        self._inner = _as_it_stands(self.job.through(view))

    def set_up_seconds(self) -> float:
        return self._inner.set_up_seconds()

    def prepare(self) -> list[Future[Any]]:
        return self._inner.prepare()

    def run(self, budget: Budget) -> Status:
        status = self._inner.run(budget)
        must_grow = self._is_on_trial and _breaks_a_row(self._inner, self.view.problem)
        self._is_on_trial = False
        if must_grow and not budget.must_stop():
            self.session.before_deadline(lambda: self._weigh(PENALTY_GROWTH * self._weight))
            return Status.WORKING
        return status

    def report(self) -> Report:
        return self._inner.report()._replace(sees_every_term=True)


def _breaks_a_row(subsolver: Subsolver, qubo: Problem) -> bool:
    """Whether its lowest sample does."""
    if not isinstance(subsolver, Chain) or subsolver.lowest is None:
        return bool(subsolver.view.own_best[0])
    lowest = subsolver.lowest
    spins = subsolver.layout.model.lift(lowest.spins[:, lowest.energies.argmin()])
    return bool(qubo.violations(subsolver.view.problem.from_spins(spins)[: qubo.n]))
