"""The focused walk on the *core* of a model: the variables of least reduced cost in its LP.

Most of a large model's variables are in no good answer, and only slow a search down.
"""

from concurrent.futures import Future
from typing import Any

import numpy as np

from dem_jax.heuristics.neighbourhoods import core
from dem_jax.model.problem import is_plain
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers import enumeration, focused
from dem_jax.search.subsolvers.construction import has_rows_to_search
from dem_jax.search.subsolvers.linear import is_nearly_linear
from dem_jax.transforms.general import neighbourhood

ROUNDS = 4
"""On one core. They grow, so the last takes most of the time."""
SIZES = (2, 6)
"""Each core has between so many variables for each that the incumbent or the LP sets."""
LARGEST = 0.5
"""As a share of the variables. A larger core saves too little."""


def if_it_has_an_lp(job: Job) -> Subsolver | None:
    """The bits of integers have none."""
    is_stated_in_bits = is_plain(job.view.findings.forms.simplified().problem)
    has_an_lp = is_stated_in_bits and has_rows_to_search(job) and is_nearly_linear(job.view.problem)
    return Core(job) if has_an_lp else None


class Core(Subsolver):
    """A slice is one round of the walk. Until the LP has been solved, it does nothing."""

    role = Role.IMPROVE
    share = 0.5

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._rng = np.random.default_rng([job.session.seed, 2])
        self._walk: Subsolver | None = None
        self._rounds = 0

    def prepare(self) -> list[Future[Any]]:
        return self._walk.prepare() if self._walk else []

    def run(self, budget: Budget) -> Status:
        if self._walk is not None:
            has_finished = self._walk.run(budget) in (Status.FINISHED, Status.SOLVED)
            self._rounds += 1
            if has_finished or self._rounds >= ROUNDS:
                self._walk = None
        if self._walk is not None or budget.must_stop():
            return Status.SETTLED
        best, relaxation = self.view.incumbent, self.view.relaxation
        if best is None or relaxation is None:
            return Status.SETTLED
        is_in = core(relaxation, best[:, 0], self._rng, self._rng.uniform(*SIZES))
        if is_in.mean() <= LARGEST:
            self._begin_on(is_in)
        return Status.SETTLED if self._walk else Status.FINISHED

    def _begin_on(self, is_in: np.ndarray) -> None:
        problem = self.view.problem
        part = neighbourhood(problem, problem.bounds.fixed(~is_in, 0))
        request = self.job.request.with_options(initial=None)
        job = self.job._replace(view=self.view.through(part), request=request)
        self._walk = enumeration.if_tiny(job) or focused.if_rows(job)
        self._rounds = 0
