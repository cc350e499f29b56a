"""Search on the host while set-up or compilation is under way, so that a short time limit still buys a good answer."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from dem_jax.analysis.stopgap import Stopgap
from dem_jax.core.problem import Problem
from dem_jax.driver.archive import Archive

STAGE = "fallback"
FIRST_SECONDS = 0.02
LONGEST_SECONDS = 0.5
"""Anneals grow up to this length, unless that is too few steps. Tracing has to wait for each."""
OPERATIONS_PER_SECOND = 1e8
"""A cautious rate, for products with a matrix that is far out of the cache."""


def anneals(archive: Archive, seed: int, deadline: float, is_needed: Callable[[], bool]) -> Iterator[None]:
    """Each advance of this iterator makes one anneal, longer than the last, and offers its answers."""
    stopgap, rng = Stopgap.of(archive.problem), np.random.default_rng(seed)
    step_seconds = stopgap.work / OPERATIONS_PER_SECOND
    length, finishing = max(FIRST_SECONDS, 30 * step_seconds), 8 * step_seconds
    rounds = 30 if step_seconds < 0.005 else 3
    while (left := deadline - time.perf_counter() - finishing) > 0:
        spins = stopgap.anneal(rng, time.perf_counter() + (left if left < 2 * length else length), is_needed)
        began = time.perf_counter()
        stopgap.descend(rng, spins, rounds)
        archive.offer(stopgap.assignments(spins), STAGE)
        length, finishing = (
            min(5 * length, max(LONGEST_SECONDS, 300 * step_seconds)),
            1.5 * (time.perf_counter() - began),
        )
        yield


def last_resort(problem: Problem, seed: int) -> tuple[np.ndarray, bool]:
    """Assignments as columns from a short descent, and whether they are local minima."""
    stopgap, rng = Stopgap.of(problem), np.random.default_rng(seed)
    spins = rng.choice(np.array([-1, 1], np.float32), (problem.n, int(np.clip(50_000 // stopgap.work, 1, 32))))
    settled = stopgap.descend(rng, spins, int(np.clip(20_000_000 // stopgap.work, 2, 60)))
    return stopgap.assignments(spins), settled
