"""The solver that the user chose: an algorithm, or another library. One that cannot take the rows gets penalties."""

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
from dem_jax.search.subsolver import Budget, Job, Report, Subsolver
from dem_jax.search.subsolvers import enumeration
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.transforms.base import Context, as_qubo
from dem_jax.transforms.penalties import with_penalties
from dem_jax.transforms.slack import without_slack

FIRST_PENALTY, PENALTY_GROWTH = 1.25, 8
"""The first is this many times what one flip can gain."""


def solver(job: Job) -> Subsolver:
    problem, method = job.view.problem, job.request.solver.algorithm
    if not problem.constraints:
        return _as_it_stands(job)
    if isinstance(method, TakesCounts) and counting_rows(problem):
        job.session.diagnostics["penalty"] = 0.0
        return _as_it_stands(job)
    if not isinstance(method, SearchesWithinRows):
        return WithPenalties(job._replace(view=job.view.through(as_qubo(problem))))
    rng = None if job.view.pool.on_run is None else np.random.default_rng(job.session.seed)
    form = None if enumeration.is_tiny(problem) else without_slack(problem, Context(rng=rng))
    return _as_it_stands(job if form is None else job._replace(view=job.view.through(form)))


def _as_it_stands(job: Job) -> Subsolver:
    problem = job.view.problem
    if job.request.solver.external:
        return OtherLibrary(job)
    if not problem.n or enumeration.is_constant(problem):
        return enumeration.Enumeration(job)
    layout = layout_of(problem, layout_spec(job.request, job.session.devices.accelerators, bool(problem.constraints)))
    plan = single_plan(job.request, layout)
    return Chain(job, layout, plan)


class OtherLibrary(Subsolver):
    """A slice is one call. That cannot be stopped, so another is made only if it would fit."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.name, self._calls = job.request.solver.name, 0

    def run(self, budget: Budget) -> None:
        (chosen, options), problem, began = self.job.request, self.view.problem, time.perf_counter()
        assert chosen.external is not None
        (word, _), _ = starts.shard_randomness(self.session.seed, self._calls, 0)
        found = chosen.external(problem, int(word) // 2)
        found = improve.polished(problem, found) if options.polish else found
        self.view.offer(np.column_stack([found, improve.fused(problem, found)]) if options.fuse else found, self.name)
        self.session.count(runs=1)
        self._calls, self.next_seconds = self._calls + 1, time.perf_counter() - began
        self.was_cut_short = self.job.fills_time and self.next_seconds > self.session.seconds_left
        self.is_finished = self.was_cut_short or not self.job.fills_time


class WithPenalties(Subsolver):
    """A light penalty is easier to search, so it begins at what one flip can gain, and grows if the best breaks a row.

    Another library may charge by the call, so it gets at once the penalty that is sure to suffice.
    """

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.name, self._enough = job.request.solver.name, penalty_that_suffices(self.view.problem)
        light = FIRST_PENALTY * most_that_a_flip_gains(self.view.problem) or math.inf
        self._weigh(self._enough if job.request.solver.external else light)

    def _weigh(self, weight: float) -> None:
        self._weight = self.session.diagnostics["penalty"] = min(weight, self._enough)
        self._view = self.view.through(with_penalties(self.view.problem, self._weight))
        self._begin(is_on_trial=self._weight < self._enough)

    def _begin(self, is_on_trial: bool) -> None:
        request = self.job.request.with_options(fill_time=False) if is_on_trial else self.job.request
        self._is_on_trial, self._inner = is_on_trial, _as_it_stands(self.job._replace(view=self._view, request=request))

    def prepare(self) -> list[Future[Any]]:
        return self._inner.prepare()

    def run(self, budget: Budget) -> None:
        inner = self._inner
        inner.run(budget)
        self.has_converged, self.was_cut_short = inner.has_converged, inner.was_cut_short
        trial_has_ended = self._is_on_trial and inner.is_finished
        if trial_has_ended and not budget.must_stop() and _breaks_a_row(inner, self.view.problem):
            self.session.before_deadline(lambda: self._weigh(PENALTY_GROWTH * self._weight))
        elif trial_has_ended and self.job.fills_time:
            self._begin(is_on_trial=False)
        else:
            self.is_finished = inner.is_finished

    def report(self) -> Report:
        report = self._inner.report()
        return report._replace(request=report.request.with_options(fill_time=self.job.request.options.fill_time))


def _breaks_a_row(subsolver: Subsolver, qubo: Problem) -> bool:
    """Whether its lowest sample does."""
    if not isinstance(subsolver, Chain) or subsolver.lowest is None:
        return bool(subsolver.view.own_best[0])
    spins = subsolver.layout.model.lift(subsolver.lowest.spins[:, subsolver.lowest.energies.argmin()])
    return bool(qubo.violations(subsolver.view.problem.from_spins(spins)[: qubo.n]))
