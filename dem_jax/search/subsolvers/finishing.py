"""What is added once the search has ended: a descent on the user's own problem, the runners-up, or a conflict."""

import itertools
import math
import timeit

import numpy as np

from dem_jax.heuristics.runners_up import runners_up
from dem_jax.heuristics.steps import Steps
from dem_jax.linear.conflict import conflict
from dem_jax.model.problem import is_discrete, is_plain
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search.answers import scored
from dem_jax.search.improve import local_search
from dem_jax.search.rescoring import Rescoring
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.linear import UsesHighs

DESCENT_OPERATIONS = 1e9
SCORINGS_TO_SET_UP, SCORINGS_AN_ANSWER, SCORINGS_A_COPY = 80, 1.8, 0.4
"""In the time of scoring an answer: what the search for runners-up takes to find its first, to hand each over, and of
that, to copy it into the result."""


class Descent(Subsolver):
    name = "descent"

    def run(self, budget: Budget) -> None:
        problem, moves = self.pool.problem, itertools.count()
        form, search = local_search(problem)
        start = form.restrict(self.pool.incumbent.x[:, None])[:, 0]
        lower = search.descended(start, lambda: budget.must_stop() or next(moves) * search.work > DESCENT_OPERATIONS)
        self.view.offer(form.lift(lower[:, None]), self.pool.stage if problem.constraints else self.name)


class Conflict(UsesHighs):
    name = "conflict"

    def _run(self, budget: Budget) -> None:
        claims = self.pool.claims
        claims.conflicting_rows = conflict(self.pool.problem, budget.must_stop, claims.trusts_highs)


class RunnersUp(Subsolver):
    """It ends in time to score what it has found."""

    name = "runners-up"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        x, self._scoring = np.ones(self.pool.problem.n, np.int8), 0.0
        if self.session.deadline < math.inf:
            self._scoring = min(timeit.repeat(lambda: scored(self.pool.problem, x), number=1, repeat=2))
        self.least_seconds = SCORINGS_TO_SET_UP * self._scoring
        self.next_seconds = 1.5 * self.least_seconds + SCORINGS_AN_ANSWER * self._scoring * self.pool.keep

    def run(self, budget: Budget) -> None:
        pool, scoring = self.pool, self._scoring
        to_hand_over = min(SCORINGS_AN_ANSWER * scoring * pool.keep, budget.seconds_left - self.least_seconds)
        found = self._found(budget._replace(end=budget.end - to_hand_over))
        for batch in np.array_split(found, 1 + int(scoring * len(found) / POLL_SECONDS)):
            if len(batch) and budget.seconds_left + POLL_SECONDS / 2 > SCORINGS_A_COPY * scoring * len(pool.answers):
                self.view.offer(batch.T, Descent.name)

    def _found(self, budget: Budget) -> np.ndarray:
        """As rows."""
        pool, form = self.pool, self.pool.simplified
        known = form.restrict(np.column_stack([answer.x for answer in pool.answers])).T
        if not form.problem.n:
            return known[:0]
        if not is_plain(form.problem):
            search = Steps(form.problem) if is_discrete(form.problem) else Rescoring(form.problem)
            return form.lift(search.runners_up(known, pool.keep, budget.must_stop).T).T
        found = runners_up(
            form.problem, known > 0, pool.keep, np.random.default_rng(self.session.seed), budget.must_stop
        )
        return form.lift(form.problem.from_bits(found.T)).T
