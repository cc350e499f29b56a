"""The compiled searches on a part of a problem with rows: its core, or what is left with fewer things open."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.heuristics.neighbourhoods import core
from dem_jax.search import recipes
from dem_jax.search.answers import WORST
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers import chain, enumeration, focused
from dem_jax.search.subsolvers.construction import has_rows_to_search
from dem_jax.search.subsolvers.linear import is_nearly_linear
from dem_jax.transforms.base import Transform
from dem_jax.transforms.implied import Implied, implied_variables, with_open
from dem_jax.transforms.general import neighbourhood

ROUNDS = 4
"""On one part. They grow, so the last takes most of the time."""
LARGEST_CORE = 0.5
"""As a share of the variables."""


class _OnParts(Subsolver):
    """A slice is one round of a search on the present part. It counts as gaining only if it beats the incumbent."""

    def __init__(self, job: Job, search: Callable[[Job], Subsolver | None]) -> None:
        super().__init__(job)
        self._search, self._rounds, self._rng = search, 0, np.random.default_rng([job.session.seed, 2])
        self._inner: Subsolver | None = None
        self.view.owns_its_gains = True

    def _next_part(self) -> Transform | None:
        raise NotImplementedError

    def _is_done_with_it(self) -> bool:
        return self._rounds >= ROUNDS

    def prepare(self) -> list[Future[Any]]:
        return self._inner.prepare() if self._inner else []

    def run(self, budget: Budget) -> None:
        if self._inner is not None:
            self._inner.run(budget)
            self._rounds, self.next_seconds = self._rounds + 1, self._inner.next_seconds
        if self._inner is None or self._inner.is_finished or self._is_done_with_it():
            self._inner, self._rounds, self.next_seconds = None, 0, Subsolver.next_seconds
            if not budget.must_stop() and (part := self._next_part()) is not None:
                request = self.job.request._replace(options=dataclasses.replace(self.job.request.options, initial=None))
                job = self.job._replace(view=self.view.through(part), request=request)
                self._inner = enumeration.if_tiny(job) or self._search(job)
                self.is_finished |= self._inner is None


def if_core(job: Job) -> Subsolver | None:
    return Core(job, focused.if_rows) if has_rows_to_search(job) and is_nearly_linear(job.view.problem) else None


class Core(_OnParts):
    """The variables of least reduced cost. Most of a large model's are in no good answer, and only slow a search."""

    name, share = "core", 0.5

    @property
    def is_ready(self) -> bool:
        return self.view.problem in self.pool.relaxations and bool(self.pool.answers)

    def _next_part(self) -> Transform | None:
        best = self.view.incumbent
        assert best is not None
        is_in = core(self.pool.relaxations[self.view.problem], best[:, 0], self._rng, self._rng.uniform(2, 6))
        self.is_finished = is_in.mean() > LARGEST_CORE
        return neighbourhood(self.view.problem, self.view.problem.bounds.fixed(~is_in, 0))


def if_implied(job: Job) -> Subsolver | None:
    implied = implied_variables(job.view.problem) if has_rows_to_search(job) else None
    return implied and Closing(job, implied)


class Closing(_OnParts):
    """Closes one of the incumbent's implied variables, most often a little used one, and searches for the rest."""

    name = "closing"

    def __init__(self, job: Job, implied: Implied) -> None:
        super().__init__(job, lambda job: chain.within_rows(recipes.exchanges)(job))
        self._implied, self._from, self._failures = implied, WORST, 0

    @property
    def is_ready(self) -> bool:
        return bool(self.pool.answers)

    def _is_done_with_it(self) -> bool:
        return self.pool.incumbent.rank < self._from or self._rounds >= ROUNDS + self._failures

    def _next_part(self) -> Transform | None:
        best, (variables, needs), qubo = self.view.incumbent, self._implied, self.view.problem
        assert best is not None
        self._failures = 0 if self.pool.incumbent.rank < self._from else self._failures + 1
        self._from, is_open = self.pool.incumbent.rank, best[variables, 0] > 0
        self.is_finished = is_open.sum() < 2 or (self._failures > 0 and not self.job.fills_time)
        use = (
            needs
            @ best[:, 0]
            / np.abs(qubo.linear[variables])
            * self._rng.lognormal(0, self._failures / 2, len(is_open))
        )
        is_open[np.where(is_open, use, np.inf).argmin()] = self._from[0] > 0
        return None if self.is_finished else with_open(qubo, self._implied, is_open)
