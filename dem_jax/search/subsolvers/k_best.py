"""K-best search as a subsolver, for least squares without rows. It needs nothing compiled.

The first rounds try each of the problem's outlooks with a narrow beam. Later ones widen the beam
on the best.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from dem_jax.heuristics import k_best
from dem_jax.model.problem import adds_exactly, is_plain
from dem_jax.runtime import loading
from dem_jax.search.answers import WORST, Rank, is_as_good
from dem_jax.search.budget import Budget, WorkClock
from dem_jax.search.outlooks import Outlook, outlooks
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms import convex
from dem_jax.transforms.base import as_qubo

LONGEST_SET_UP = {Role.START: 0.5, Role.SEARCH: 10.0}
"""In seconds. This is what limits the size of a problem."""
SECONDS_A_CUBE = 1e-10
"""To factor a matrix, for each of n³."""
FACTORINGS_OF_BITS = 10
"""About how many it takes to find the diagonal of bits."""
SECONDS_A_CHILD = 7e-8
"""For each variable and each place in the beam."""
MOST_IN_A_BEAM = 2**25
"""Of variables times places, for the sake of memory."""
NARROW = 32
"""The width at which outlooks are compared."""
GROWTH = 4
"""Of the width, from one beam to the next."""
STALE = 2
"""So many outlooks or wider beams in a row without a gain are taken to end the gains."""
SHARES = {Role.START: 0.02, Role.SEARCH: 0.5}
"""A start also gets about a second in any case."""
USUAL_WORK = 0.5
"""Of a start without a time limit."""
SHUFFLE = 0.1
"""A repeated beam is given another order, by this much noise on the pivots."""


def as_a_start(job: Job) -> Subsolver | None:
    """Bits with whole coefficients are far more often penalties than measurements."""
    problem = job.view.problem
    if job.request.options.steps is not None or not _is_affordable(job, Role.START):
        return None
    return None if is_plain(problem) and adds_exactly(problem) else _if_convex(job, Role.START)


def as_a_challenger(job: Job) -> Subsolver | None:
    return _if_convex(job, Role.SEARCH) if _is_affordable(job, Role.SEARCH) else None


def _is_affordable(job: Job, role: Role) -> bool:
    problem = job.view.problem
    has_bits = is_plain(problem) or problem.bounds.is_bit.any()
    seconds = (FACTORINGS_OF_BITS if has_bits else 1) * SECONDS_A_CUBE * problem.n**3
    return seconds < min(job.session.seconds_left / 2, LONGEST_SET_UP[role])


def _if_convex(job: Job, role: Role) -> Subsolver | None:
    problem = job.view.problem
    if problem.constraints or is_tiny(problem):
        return None
    if not is_plain(problem):
        return KBest(job, role) if convex.looks_convex(problem) else None
    if not convex.looks_ill_conditioned(problem):
        return None
    return KBest(job.through(job.view.through(as_qubo(problem))), role)


class KBest(Subsolver):
    """A slice of a search tries the outlooks, or runs one beam. A start has one slice for all."""

    def __init__(self, job: Job, role: Role) -> None:
        super().__init__(job)
        self.role = role
        self.share = SHARES[role]
        self._rng = np.random.default_rng([job.session.seed, 4])
        self._budget = Budget(WorkClock())
        self._untried: Iterator[Outlook] | None = outlooks(self.view.problem, lambda: self._budget)
        self._chosen: Outlook | None = None
        self._best = WORST
        self._stale = 0
        self._was_exhaustive = False
        self._width = NARROW
        self._seconds_a_place = 0.0

    def run(self, budget: Budget) -> Status:
        is_start = self.role is Role.START
        self._budget = budget = budget.part(budget.clock.choose(math.inf, work=USUAL_WORK))
        with loading.turn():
            if self._untried is not None:
                self._try_outlooks(budget)
            elif self._chosen is not None:
                self._widen(self._chosen, budget)
            while is_start and self._chosen is not None and self._should_go_on(budget):
                self._widen(self._chosen, budget)
        has_ended = self._untried is None and (self._chosen is None or self._was_exhaustive)
        return Status.FINISHED if has_ended else Status.SETTLED

    def _should_go_on(self, budget: Budget) -> bool:
        """On bits the other searches are strong too, so they get the time once gains have ended."""
        is_stale = is_plain(self.view.problem) and self._stale >= STALE
        has_the_time = budget.left > self._width * self._seconds_a_place / 2
        return has_the_time and not (is_stale or self._was_exhaustive or budget.must_stop())

    def _try_outlooks(self, budget: Budget) -> None:
        assert self._untried is not None
        for outlook in self._untried:
            budget.spend(SECONDS_A_CUBE * self.view.problem.n**3)
            rank = self._beam(outlook, NARROW, budget)
            if is_as_good(rank, self._best):
                self._chosen = outlook
            self._count(rank)
            if self._stale >= STALE:
                break
            if budget.must_stop():
                return
        self._untried = None
        self._stale = 0

    def _widen(self, outlook: Outlook, budget: Budget) -> None:
        """A beam that can be no wider than the last has another order."""
        fitting = 0.9 * budget.left / self._seconds_a_place
        widest = min(GROWTH * self._width, fitting, MOST_IN_A_BEAM / len(outlook.centre))
        if widest < 2 * self._width:
            noise = self._rng.lognormal(0, SHUFFLE, len(outlook.centre))
            with contextlib.suppress(np.linalg.LinAlgError):
                triangle = k_best.Triangle.of(outlook.quadratic.matrix, noise)
                outlook = outlook._replace(triangle=triangle)
        self._width = max(int(widest), NARROW)
        self._count(self._beam(outlook, self._width, budget))

    def _beam(self, outlook: Outlook, width: int, budget: Budget) -> Rank:
        began = budget.clock.used()
        centre = outlook.centre
        slope = outlook.quadratic.half_gradient(centre)
        keep = max(self.pool.keep, NARROW // 4)
        found = k_best.search(
            outlook.triangle,
            centre,
            slope,
            outlook.form.problem.bounds,
            width,
            budget.must_stop,
            keep,
        )
        rank = self.view.offer(outlook.form.lift(found.assignments))
        self._was_exhaustive = found.is_exhaustive and width > NARROW
        budget.spend(SECONDS_A_CHILD * width * len(centre))
        self._seconds_a_place = max(budget.clock.used() - began, 1e-6) / width
        return rank

    def _count(self, rank: Rank) -> None:
        self._stale = self._stale + 1 if is_as_good(self._best, rank) else 0
        self._best = min(self._best, rank)
