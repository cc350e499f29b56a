"""What the subsolvers of one solve share. Each kind of finding has a store of its own."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dem_jax.heuristics.neighbourhoods import Relaxation
from dem_jax.model.problem import Problem
from dem_jax.search.claims import Claims
from dem_jax.search.forms import Forms
from dem_jax.search.pool import Pool

MOST_PARENTS = 16


class Parents(NamedTuple):
    """For recombination with searches on other machines: those to send, and those to use."""

    made: deque[np.ndarray]
    received: deque[np.ndarray]

    @classmethod
    def empty(cls) -> "Parents":
        return cls(deque(maxlen=MOST_PARENTS), deque(maxlen=MOST_PARENTS))


class Findings:
    """The user's starts are offered to the pool by `begin_from`.

    Attributes:
        pool: the answers.
        claims: what is proven about them.
        relaxations: what the LP says, for each form of the problem that it was solved for.
        forms: the problem after each chain of transforms.
        starts: the user's, as columns.
        target: an objective at which the search may stop.
        parents: only on a worker of an executor.
        on_run: called with the steps of each run that ends, and all its samples as columns.
    """

    def __init__(
        self,
        problem: Problem,
        keep: int = 1,
        target: float | None = None,
        started: float = 0.0,
        seconds_left: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self.pool = Pool(problem, keep, started, seconds_left)
        self.forms = Forms(problem)
        self.claims = Claims(problem, self.forms.simplified, started)
        self.pool.listeners.append(self.claims.review)
        self.relaxations: dict[Problem, Relaxation] = {}
        self.starts: np.ndarray | None = None
        self.target = target
        self.parents: Parents | None = None
        self.on_run: Callable[[int, np.ndarray], object] | None = None

    def begin_from(self, starts: np.ndarray) -> None:
        self.starts = starts
        self.pool.offer(starts, "initial")

    @property
    def reached_target(self) -> bool:
        if self.target is None or self.pool.needs_an_answer:
            return False
        excess = self.pool.problem.sign * (self.pool.incumbent.objective - self.target)
        return excess <= 1e-12 * abs(self.target)
