"""What is added once the search has ended: a descent on the user's own problem, the runners-up, or a conflict."""

import itertools
import math
import timeit

import numpy as np

from dem_jax.heuristics.repair import Flips
from dem_jax.heuristics.runners_up import runners_up
from dem_jax.linear.conflict import conflict
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search.pool import scored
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
        flips = Flips(problem.to_qubo())
        lower = flips.descended(
            self.pool.incumbent.x > 0, lambda: budget.must_stop() or next(moves) * flips.work > DESCENT_OPERATIONS
        )
        self.view.offer(problem.from_bits(lower[:, None]), self.pool.stage if problem.constraints else self.name)


class Conflict(UsesHighs):
    name = "conflict"

    def _run(self, budget: Budget) -> None:
        rows = self.pool.problem.constraints
        assert rows is not None
        if self.pool.problem.kind != "qubo":  # Moving the limits may round, so they are widened by that much.
            bits = rows.substituted(2, -1)
            ranges = bits.ranges._replace(floor=bits.floor - rows.rounding, ceiling=bits.ceiling + rows.rounding)
            rows = bits.with_ranges(bits.matrix, ranges)
        self.pool.conflict = conflict(rows, budget.must_stop)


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
        known, rng = np.array([answer.x > 0 for answer in pool.answers]), np.random.default_rng(self.session.seed)
        found = runners_up(
            pool.problem, known, pool.keep, rng, budget._replace(end=budget.end - to_hand_over).must_stop
        )
        for batch in np.array_split(found, 1 + int(scoring * len(found) / POLL_SECONDS)):
            if len(batch) and budget.seconds_left + POLL_SECONDS / 2 > SCORINGS_A_COPY * scoring * len(pool.answers):
                self.view.offer(pool.problem.from_bits(batch.T), Descent.name)
