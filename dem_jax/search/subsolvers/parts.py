"""The compiled searches on a part of a problem with rows: its core, or what is left with fewer things open."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.heuristics.neighbourhoods import core
from dem_jax.model.problem import is_plain
from dem_jax.search.answers import WORST
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers import chains, enumeration, focused
from dem_jax.search.subsolvers.construction import has_rows_to_search
from dem_jax.search.subsolvers.linear import is_nearly_linear
from dem_jax.transforms.base import Transform
from dem_jax.transforms.general import neighbourhood
from dem_jax.transforms.implied import Implied, implied_variables, with_open

ROUNDS = 4
"""On one part. They grow, so the last takes most of the time."""
LARGEST_CORE = 0.5
"""As a share of the variables."""


class _OnParts(Subsolver):
    """A slice is one round of a search on the present part. It counts as gaining only if it beats the incumbent."""

    role = Role.IMPROVE

    def __init__(self, job: Job, search: Callable[[Job], Subsolver | None]) -> None:
        super().__init__(job)
        self._search = search
        self._rounds = 0
        self._rng = np.random.default_rng([job.session.seed, 2])
        self._inner: Subsolver | None = None
        self._status = Status.WORKING

    def _next_part(self) -> Transform | None:
        raise NotImplementedError

    def _is_done_with_it(self) -> bool:
        return self._rounds >= ROUNDS

    def prepare(self) -> list[Future[Any]]:
        return self._inner.prepare() if self._inner else []

    def run(self, budget: Budget) -> Status:
        if self._inner is not None:
            has_finished = self._inner.run(budget) in (Status.FINISHED, Status.SOLVED)
            self._rounds += 1
            if has_finished or self._is_done_with_it():
                self._inner = None
        if self._inner is None and not budget.must_stop() and (part := self._next_part()):
            request = self.job.request.with_options(initial=None)
            job = self.job._replace(view=self.view.through(part), request=request)
            self._inner = enumeration.if_tiny(job) or self._search(job)
            self._rounds = 0
            if self._inner is None:
                return Status.FINISHED
        return self._status


def if_core(job: Job) -> Subsolver | None:
    return (
        Core(job, focused.if_rows)
        if is_plain(job.view.findings.forms.simplified().problem)
        and has_rows_to_search(job)
        and is_nearly_linear(job.view.problem)
        else None
    )


class Core(_OnParts):
    """The variables of least reduced cost. Most of a large model's are in no good answer, and only slow a search."""

    share = 0.5

    def _next_part(self) -> Transform | None:
        best = self.view.incumbent
        if best is None or self.view.relaxation is None:
            return None
        is_in = core(self.view.relaxation, best[:, 0], self._rng, self._rng.uniform(2, 6))
        self._status = Status.FINISHED if is_in.mean() > LARGEST_CORE else Status.SETTLED
        return neighbourhood(self.view.problem, self.view.problem.bounds.fixed(~is_in, 0))


def if_implied(job: Job) -> Subsolver | None:
    implied = implied_variables(job.view.problem) if has_rows_to_search(job) else None
    return implied and Closing(job, implied)


class Closing(_OnParts):
    """Closes one of the incumbent's implied variables, most often a little used one, and searches for the rest."""

    def __init__(self, job: Job, implied: Implied) -> None:
        super().__init__(job, chains.exchanges)
        self._implied, self._from, self._failures = implied, WORST, 0

    def _is_done_with_it(self) -> bool:
        return self.pool.incumbent.rank < self._from or self._rounds >= ROUNDS + self._failures

    def _next_part(self) -> Transform | None:
        best, (variables, needs), qubo = self.view.incumbent, self._implied, self.view.problem
        assert best is not None
        self._failures = 0 if self.pool.incumbent.rank < self._from else self._failures + 1
        self._from, is_open = self.pool.incumbent.rank, best[variables, 0] > 0
        if is_open.sum() < 2:
            self._status = Status.FINISHED
            return None
        if self._failures:
            self._status = Status.SETTLED
        use = (
            needs
            @ best[:, 0]
            / np.abs(qubo.linear[variables])
            * self._rng.lognormal(0, self._failures / 2, len(is_open))
        )
        is_open[np.where(is_open, use, np.inf).argmin()] = self._from[0] > 0
        return with_open(qubo, self._implied, is_open)
