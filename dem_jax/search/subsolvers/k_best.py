"""K-best search as a subsolver, for least squares without rows. It needs nothing compiled.

The search decides one variable at a time, so it must guess what the others will cost. Each way to
guess is an *outlook*: a convex form of the objective, in some basis, with its optimum in the box.
The first rounds try each outlook with a narrow beam. Later ones widen the beam on the best.

| problem | outlooks |
|---|---|
| integers whose bounds do not bind | the objective in a reduced basis of its lattice |
| other integers | the objective, and the same with a few sizes of ridge |
| bits | the objective with a falling diagonal, which on bits changes no value |
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dem_jax.heuristics import k_best
from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem, adds_exactly, is_plain
from dem_jax.runtime import loading
from dem_jax.search.answers import WORST, Rank, is_as_good
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms import convex, lattice
from dem_jax.transforms.base import Transform, as_qubo
from dem_jax.transforms.convex import Quadratic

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
USUAL_WORK = 0.5
"""Of a start without a time limit."""
SLIGHT = 1e-12
"""Of the diagonal: a ridge that only keeps a singular matrix definite."""
RIDGES = (0.0, 0.003, 0.03, 0.3, 3.0)
"""As shares of the geometric mean of the pivots."""
MOST_REDUCED = 200
"""With more variables, reducing the lattice would take many seconds."""
SHUFFLE = 0.1
"""A repeated beam is given another order, by this much noise on the pivots."""


class Outlook(NamedTuple):
    """Its assignments are those of the problem that `form` leads to."""

    quadratic: Quadratic
    triangle: k_best.Triangle
    centre: np.ndarray
    form: Transform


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
        self._must_stop: Callable[[], bool] = bool
        self._untried: Iterator[Outlook] | None = _outlooks(
            self.view.problem, lambda: self._must_stop()
        )
        self._chosen: Outlook | None = None
        self._best = WORST
        self._stale = 0
        self._was_exhaustive = False
        self._width = NARROW
        self._seconds_a_place = 0.0

    def run(self, budget: Budget) -> Status:
        is_start = self.role is Role.START
        budget = budget.part(budget.clock.choose(seconds=math.inf, work=USUAL_WORK))
        self._must_stop = budget.must_stop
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
            outlook = outlook._replace(triangle=k_best.Triangle.of(outlook.quadratic.matrix, noise))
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


def _outlooks(problem: Problem, must_stop: Callable[[], bool]) -> Iterator[Outlook]:
    centre = None
    try:
        given = Quadratic.of(problem).as_array()
        middle = np.clip(0.0, *problem.bounds)
        given = given.with_squares(SLIGHT * given.matrix.diagonal(), middle)
        if problem.bounds.is_bit.any():
            forms = convex.convexified(given, problem.bounds.is_bit)
        else:
            optimum = np.linalg.solve(given.matrix, -given.linear / 2)
            if problem.n <= MOST_REDUCED and _is_within(problem.bounds, optimum):
                form = lattice.reduced(problem, given.matrix, optimum, must_stop)
                yield _outlook(Quadratic.of(form.problem).as_array(), form, None, must_stop)
            forms = _with_ridges(given, problem.bounds, optimum)
        for quadratic in forms:
            outlook = _outlook(quadratic, Transform.none(problem), centre, must_stop)
            centre = outlook.centre
            yield outlook
    except np.linalg.LinAlgError:
        return  # It only looked convex.


def _with_ridges(given: Quadratic, bounds: Bounds, optimum: np.ndarray) -> Iterator[Quadratic]:
    """A ridge draws each variable towards the middle of its range, if it has one."""
    unit = math.exp(np.linalg.slogdet(given.matrix)[1] / len(optimum))
    narrow = Bounds(*np.where(bounds.is_too_wide, np.clip(optimum, *bounds), bounds))
    return (given.with_squares(ridge * unit, (narrow.lower + narrow.upper) / 2) for ridge in RIDGES)


def _outlook(
    quadratic: Quadratic, form: Transform, near: np.ndarray | None, must_stop: Callable[[], bool]
) -> Outlook:
    triangle = k_best.Triangle.of(quadratic.matrix)
    centre = triangle.solved(-quadratic.linear / 2)
    if not _is_within(form.problem.bounds, centre):
        start = centre if near is None else near
        centre = convex.box_optimum(quadratic, form.problem.bounds, start, must_stop)
    return Outlook(quadratic, triangle, centre, form)


def _is_within(bounds: Bounds, point: np.ndarray) -> bool:
    return bool(((bounds.lower <= point) & (point <= bounds.upper)).all())
