"""Ejection chains: the search in which integers move by steps, followers follow, and soft rows are only prices."""

import math
import time
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from dem_jax.kernels.ejection import Pace, Walk, advance
from dem_jax.model.problem import is_plain
from dem_jax.runtime import compiler
from dem_jax.runtime.ejection import Ejection
from dem_jax.search.answers import WORST, Rank, is_as_good
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers.enumeration import is_tiny

FIRST_SWEEPS, LEAST_SWEEPS, LEAST_WORK, GROWTH = 30, 3, 2e6, 2
SWEEPS_TO_COOL = 100
"""A shorter anneal could not undo its heat, so it accepts less in proportion to the square of its length."""
USUAL_WORK, USUAL_WORK_WITHOUT_ROWS, USUAL_ROUNDS, AGREEMENT = 5e7, 1.5e7, 2, 4
"""Without a time limit, rounds grow until they pass this work and number, or so many have found the same answer."""
LARGE_GAIN, MOST_PATIENCE = 0.02, 4
"""While a round gains that share of the objective, they go on up to this many times the usual work."""
CALL_WORK, LEAST_CALLS, CALLS_BETWEEN_OFFERS = 2e6, 16, 8
COMPILE_SECONDS = 1.5
SECONDS_AN_ENTRY = 4e-9


class Schedule(NamedTuple):
    """The shares of uphill moves that an anneal accepts at first and at last, and the rest of its `Pace`."""

    hot: float
    cold: float
    heavier: float
    lighter: float


SCHEDULES = (
    Schedule(0.1, 5e-4, 0.05, 0.02),
    Schedule(0.02, 1e-4, 0.01, 0.001),
    Schedule(0.3, 0.01, 0.05, 0.02),
)
"""One swings in and out of feasibility, one is cool and mostly stays in, and one stays hot, for rough landscapes."""
LOYALTY = 0.5
"""The share of anneals that are sure to take the schedule which has last done best."""
FROM_INCUMBENT = 0.1
"""An anneal from the incumbent begins with this share of the usual acceptance."""


class _Walker(NamedTuple):
    """`start` is the incumbent's rank if the round began there. `heat` scales the first acceptance."""

    walk: Walk
    rng: np.random.Generator
    start: Rank = WORST
    schedule: Schedule = SCHEDULES[0]
    heat: float = 1.0


def if_general(job: Job) -> Subsolver | None:
    return None if is_plain(job.view.problem) or is_tiny(job.view.problem) else EjectionChains(job)


class EjectionChains(Subsolver):
    """A slice is a round: one anneal on each core. Half of them begin at the incumbent, and less hot."""

    role = Role.SEARCH

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._ejection, self._device = Ejection.of(self.view.problem), job.session.devices.cpus[0]
        blank = self._ejection.walk_from(np.zeros(self.view.problem.n))
        self._shapes = (
            self._ejection.model,
            *_arguments(_Walker(blank, np.random.default_rng(0)), 0, 0),
        )
        with jax.enable_x64(True):
            self._model = jax.device_put(self._ejection.model, self._device)
        rngs = np.random.default_rng([job.session.seed, 2]).spawn(job.request.options.workers)
        self._walkers, self._program = [_Walker(blank, rng) for rng in rngs], list[Future[Any]]()
        steps, sweep = job.request.options.steps, self._ejection.sweep_work
        first = max(min(FIRST_SWEEPS * sweep, USUAL_WORK / 2), LEAST_SWEEPS * sweep, LEAST_WORK)
        self._work: float = first if steps is None else steps * sweep
        self._status = Status.WORKING
        self._rounds, self._rate, self._ends, self._favoured = (
            0,
            math.inf,
            list[Rank](),
            SCHEDULES[0],
        )

    def set_up_seconds(self) -> float:
        return (
            0.0
            if self._program or compiler.is_at_hand(advance, self._shapes, self._device)
            else COMPILE_SECONDS
        )

    def prepare(self) -> list[Future[Any]]:
        if not self._program:
            self._program = [compiler.executable(advance, self._shapes, self._device)]
        return self._program

    def run(self, budget: Budget) -> Status:
        (program,), began = self.session.compiled(self.prepare()), time.perf_counter()
        seconds = max(0.9 * budget.seconds_left, 0.01)
        work = min(
            self._work, self._rate * seconds, max(budget.affordable(SECONDS_AN_ENTRY), LEAST_WORK)
        )
        walkers = [self._restarted(k, work) for k in range(min(budget.cores, len(self._walkers)))]
        calls, done = max(LEAST_CALLS, math.ceil(work / CALL_WORK)), 0

        def anneal(walker: _Walker) -> _Walker:
            for call in range(done, min(done + CALLS_BETWEEN_OFFERS, calls)):
                walk = compiler.call(
                    program, self._model, *_arguments(walker, call / (calls - 1), work / calls)
                )
                walker = walker._replace(walk=jax.block_until_ready(walk))
                if budget.must_stop():
                    break
            return walker

        ranks, before = list[Rank](), self.view.own_best
        while done < calls and not (ranks and budget.must_stop()):
            walkers, done = self.session.in_parallel(anneal, walkers), done + CALLS_BETWEEN_OFFERS
            ranks = [self._offer(walker) for walker in walkers]
        self._walkers[: len(walkers)], self._rounds = walkers, self._rounds + 1
        self._ends += [
            rank for rank, walker in zip(ranks, walkers, strict=True) if walker.start == WORST
        ]
        if self.view.own_best < before:
            self._favoured = walkers[ranks.index(min(ranks))].schedule
        self._rate = (1 + work) * min(done / calls, 1) / (time.perf_counter() - began)
        budget.spend(SECONDS_AN_ENTRY * work)
        self._plan_next_round(before, work)
        self.view.offer_bound(
            -math.inf
        )  # The pool then sees if the answer has every term at its best.
        return self._status

    def _plan_next_round(self, before: Rank, work: float) -> None:
        may_be_best = self.claims.is_infeasible or not self.pool.needs_an_answer
        agree = (
            may_be_best
            and sum(is_as_good(rank, self.pool.best_rank) for rank in self._ends) >= AGREEMENT
        )
        has_steps = self.job.request.options.steps is not None
        enough = USUAL_WORK if self.view.problem.constraints else USUAL_WORK_WITHOUT_ROWS
        enough *= 1 if np.allclose(before, self.view.own_best, LARGE_GAIN) else MOST_PATIENCE
        if agree:
            self._status = Status.CONVERGED
        elif has_steps or (self._work > enough and self._rounds >= USUAL_ROUNDS):
            self._status = Status.SETTLED
        self._work = self._work if has_steps else max(GROWTH * work, LEAST_WORK)

    def _restarted(self, number: int, work: float) -> _Walker:
        (walk, rng, *_), best = self._walkers[number], self.view.incumbent
        schedule = (
            self._favoured if rng.random() < LOYALTY else SCHEDULES[rng.integers(len(SCHEDULES))]
        )
        if not self._rounds and (starts := self.view.starts) is not None:
            x, start = starts[:, number % starts.shape[1]], self.pool.best_rank
        elif (number + self._rounds) % 2 and best is not None and not self.pool.needs_an_answer:
            x, start = best[:, 0], self.pool.best_rank
        else:
            x, start = np.asarray(walk.x)[: self.view.problem.n], WORST
        heat = min(work / (SWEEPS_TO_COOL * self._ejection.sweep_work), 1) ** 2
        heat *= 1 if start == WORST else FROM_INCUMBENT
        return _Walker(self._ejection.walk_from(x, walk), rng, start, schedule, heat)

    def _offer(self, walker: _Walker) -> Rank:
        """What it found from the incumbent is its own only if it is better."""
        best = np.asarray(walker.walk.best)[: self.view.problem.n, None].astype(np.int64)
        rank = self.view.offer(best, is_own=walker.start == WORST)
        self.view.own_best = min(self.view.own_best, self.view.best_gain)
        return rank


def _arguments(walker: _Walker, progress: float, work: float) -> tuple[Any, ...]:
    hot, cold, *reweighting = walker.schedule
    first = walker.heat * hot
    numbers: Any = np.array([first ** (1 - progress) * min(cold, first) ** progress, *reweighting])
    return (
        walker.walk,
        walker.rng.integers(2**32, size=2, dtype=np.uint32),
        Pace(*numbers),
        np.int32(work),
    )
