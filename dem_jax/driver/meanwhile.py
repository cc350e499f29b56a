"""Search on the host while set-up or compilation is under way, so that a short time limit still buys a good answer."""

import contextlib
import itertools
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from dem_jax.core.problem import Problem
from dem_jax.driver import compiler
from dem_jax.driver.archive import Archive
from dem_jax.heuristics.bifurcation import Bifurcation
from dem_jax.heuristics.repair import Flips

STAGE = "fallback"
FIRST_SECONDS = 0.02
LONGEST_SECONDS = 0.5
"""Anneals grow up to this length, unless that is too few steps. Tracing has to wait for each."""
OPERATIONS_PER_SECOND = 1e8
"""A cautious rate, for products with a matrix that is far out of the cache."""
COMPILE_SECONDS = 4.0
"""About the longest that a cold start takes. With more time left than this, the host mostly just waits for it."""


def is_pending(futures: Sequence[Future[Any]]) -> bool:
    return not all(future.done() for future in futures)


class HostSearch:
    """Anneals of growing length, whose answers go to `archive`."""

    def __init__(self, archive: Archive, seed: int, deadline: float) -> None:
        self.archive, self._deadline, self._rng = archive, deadline, np.random.default_rng(seed)
        self._bifurcation: Bifurcation | None = None
        self._flips: Flips | None = None
        self._next_seconds, self._finish_seconds = FIRST_SECONDS, 0.0

    @property
    def is_urgent(self) -> bool:
        """Whether so little time is left that a compiled answer may come too late. Large problems need more."""
        return self._seconds_left < COMPILE_SECONDS / 4 + 2e-6 * self.archive.problem.quadratic.nnz

    @property
    def _seconds_left(self) -> float:
        return self._deadline - time.perf_counter()

    @contextlib.contextmanager
    def head_start(self) -> Iterator[list[Future[Any]]]:
        """Search before any tracing begins, for the programs that the block asks for and puts in the list.

        Programs that are on disk need no tracing, so for them there is no head start.
        """
        futures: list[Future[Any]] = []
        with _turn() as has_turn:
            yield futures
            seconds = min(self._seconds_left / 3, 0.3) if self._seconds_left < COMPILE_SECONDS else 0.01
            end = time.perf_counter() + seconds
            while has_turn and is_pending(futures) and time.perf_counter() < end:
                if not (compiler.waiting_for_turn and self.anneal(futures)):
                    wait(futures, 0.005)

    def anneal(self, awaited: Sequence[Future[Any]]) -> bool:
        """Make one anneal, which hurries to its end once `awaited` is done. Return whether there was a chance to."""
        with _turn() as has_turn:
            if not has_turn or self.archive.reached_target or self._seconds_left <= 0:
                return False
            if self.archive.problem.constraints:
                return self._walk(awaited)
            bifurcation = self._bifurcation = self._bifurcation or Bifurcation.of(self.archive.problem)
            step_seconds = bifurcation.work / OPERATIONS_PER_SECOND
            seconds, left = max(self._next_seconds, 30 * step_seconds), self._seconds_left
            left -= self._finish_seconds or 8 * step_seconds
            if left <= 0:
                return False
            end = time.perf_counter() + (left if left < 2 * seconds else seconds)
            spins = bifurcation.anneal(self._rng, end, is_needed=lambda: is_pending(awaited))

            began = time.perf_counter()
            bifurcation.descend(self._rng, spins, most_rounds=30 if step_seconds < 0.005 else 3)
            self.archive.offer(bifurcation.assignments(spins), STAGE)
            self._finish_seconds = 1.5 * (time.perf_counter() - began)
            self._next_seconds = min(5 * seconds, max(LONGEST_SECONDS, 300 * step_seconds))
            return True

    def _walk(self, awaited: Sequence[Future[Any]]) -> bool:
        """With constraints, go on from the best answer."""
        archive, end = self.archive, time.perf_counter() + min(self._next_seconds, 0.9 * self._seconds_left)
        self._flips = self._flips or Flips(archive.problem.to_qubo())
        start = archive.best.x > 0 if archive.answers else np.zeros(archive.problem.n)
        best = self._flips.walk(self._rng, start, lambda: time.perf_counter() > end or not is_pending(awaited))
        archive.offer_bits(best[:, None], STAGE)
        self._next_seconds = min(5 * self._next_seconds, LONGEST_SECONDS / 2)
        return True


@contextlib.contextmanager
def _turn() -> Iterator[bool]:
    """Keep any tracing from starting, unless some is under way."""
    has_turn = compiler.python_turn.acquire(blocking=False)
    try:
        yield has_turn
    finally:
        if has_turn:
            compiler.python_turn.release()


def last_resort(problem: Problem, seed: int) -> tuple[np.ndarray, bool]:
    """Assignments as columns from a short descent, and whether they are local minima."""
    rng = np.random.default_rng(seed)
    if problem.constraints:
        flips, moves = Flips(problem.to_qubo()), itertools.count()
        best = flips.walk(rng, np.zeros(problem.n), lambda: next(moves) * flips.work > 20_000_000)
        return problem.from_bits(best[:, None]), False
    bifurcation = Bifurcation.of(problem)
    spins = rng.choice(np.array([-1, 1], np.float32), (problem.n, int(np.clip(50_000 // bifurcation.work, 1, 32))))
    settled = bifurcation.descend(rng, spins, int(np.clip(20_000_000 // bifurcation.work, 2, 60)))
    return bifurcation.assignments(spins), settled
