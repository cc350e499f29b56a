"""What is added once the search has ended: a descent, the runners-up, or a conflict."""

import itertools
import math
import timeit

import numpy as np

from dem_jax.heuristics.runners_up import runners_up
from dem_jax.linear.conflict import conflict
from dem_jax.model.problem import is_discrete
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search.answers import scored
from dem_jax.search.budget import Budget
from dem_jax.search.improve import local_search
from dem_jax.search.rescoring import Rescoring
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.linear import UsesHighs
from dem_jax.transforms.base import as_qubo

DESCENT_OPERATIONS = 1e9
SCORINGS_TO_SET_UP = 80
"""What the search for runners-up takes to find its first, in the time of scoring an answer."""
SCORINGS_AN_ANSWER = 1.8
"""To hand each over."""
SCORINGS_A_COPY = 0.4
"""Of that, to copy it into the result."""


class Descent(Subsolver):
    """On the user's own problem. With rows, a gain still counts as the search's."""

    role = Role.IMPROVE

    def run(self, budget: Budget) -> Status:
        problem = self.pool.problem
        form, search = local_search(problem)
        moves = itertools.count()

        def must_stop() -> bool:
            return budget.must_stop() or next(moves) * search.work > DESCENT_OPERATIONS

        start = form.restrict(self.pool.incumbent.x[:, None])[:, 0]
        lower = form.lift(search.descended(start, must_stop)[:, None])
        self.view.offer(lower, self.pool.stage if problem.constraints else "")
        return Status.FINISHED


class Conflict(UsesHighs):
    role = Role.PROVE

    def _run(self, budget: Budget) -> Status:
        rows = conflict(self.pool.problem, budget.must_stop, self.claims.trusts_highs)
        self.claims.conflicting_rows = rows
        return Status.FINISHED


class RunnersUp(Subsolver):
    """It ends in time to score what it has found."""

    role = Role.IMPROVE

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._scoring = 0.0
        if self.session.deadline < math.inf:
            x = np.ones(self.pool.problem.n, np.int8)
            self._scoring = min(
                timeit.repeat(lambda: scored(self.pool.problem, x), number=1, repeat=2)
            )
        self._set_up = SCORINGS_TO_SET_UP * self._scoring
        self._handing_over = SCORINGS_AN_ANSWER * self._scoring * self.pool.keep

    @property
    def seconds_needed(self) -> float:
        return 1.5 * self._set_up + self._handing_over

    def run(self, budget: Budget) -> Status:
        if budget.seconds_left <= self._set_up:
            return Status.FINISHED
        kept = min(self._handing_over, budget.seconds_left - self._set_up)
        found = self._found(budget._replace(latest=budget.deadline - kept))
        for batch in np.array_split(found, 1 + int(self._scoring * len(found) / POLL_SECONDS)):
            copying = SCORINGS_A_COPY * self._scoring * len(self.pool.answers)
            if len(batch) and budget.seconds_left + POLL_SECONDS / 2 > copying:
                self.view.offer(batch.T, "descent")
        return Status.FINISHED

    def _found(self, budget: Budget) -> np.ndarray:
        """As rows."""
        pool, form = self.pool, self.view.findings.forms.simplified()
        is_mirrored = form.problem.kind == "maxcut" and not form.problem.constraints
        if form.problem.kind in ("ising", "maxcut"):
            form = form.then(as_qubo(form.problem))
        known = form.restrict(pool.as_columns()).T
        if not form.problem.n:
            return known[:0]
        if is_discrete(form.problem):
            rng = np.random.default_rng(self.session.seed)
            found = runners_up(form.problem, known, pool.keep, rng, budget.must_stop, is_mirrored)
        else:
            found = Rescoring(form.problem).runners_up(known, pool.keep, budget.must_stop)
        return form.lift(found.T).T
