"""Search on the host while set-up or compilation is under way, so that a short time limit still buys a good answer."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from functools import cache

import numpy as np

from dem_jax.heuristics.bifurcation import Bifurcation
from dem_jax.heuristics.construction import constructed
from dem_jax.heuristics.repair import Flips
from dem_jax.model.problem import is_plain
from dem_jax.runtime import loading
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search.improve import local_search
from dem_jax.search.pool import Pool, View
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.transforms.base import Transform

GROWTH, LONGEST_SECONDS = 5, 0.5
"""Anneals grow up to this length, unless that is too few steps. Tracing has to wait for each."""
LEAST_STEPS = 30
ANNEALING_SHARE, WALK_SECONDS = 0.3, 0.02
"""On few enough spins, the anneal gets that share of a slice. Tabu search has the rest, in pieces that long."""
OPERATIONS_PER_SECOND = 1e8
"""A cautious rate, for products with a matrix that is far out of the cache."""
COMPILE_SECONDS = 4.0
"""About the longest that a cold start takes. With more time left than this, the host mostly just waits for it."""
HEAD_START, SHORT_HEAD_START = 0.3, 0.01
"""Seconds before any tracing begins, with less time left than that and with more."""
SET_UP_SECONDS, SECONDS_A_TERM = 1.0, 2e-6
"""Set-up that takes longer is that of a large problem, whose first compiled answer may come this much later too."""
LONG_CALLS = 2e6
"""With this many couplings, NumPy's calls take so long that waiting for the GIL between them costs little."""
LAST_RESORT_OPERATIONS = 20_000_000
SHAKEN = 4
"""About how many variables move before each descent by steps."""


class Fallback(Subsolver):
    """A slice is one anneal, with constraints one walk, or with integers one descent. It hurries once it is called off.

    A solver that was asked for by name must give its own answer if it can, and so must a run of a set length. Then the
    fallback's answers are kept apart, and count only if there is no other.
    """

    name = "fallback"

    def __init__(self, job: Job) -> None:
        self._shared, pool = job.view.pool, job.view.pool
        competes = job.request.solver.is_auto and job.fills_time
        super().__init__(job._replace(view=View(pool if competes else Pool(pool.problem, pool.keep))))
        self._rng, self._finish_seconds = np.random.default_rng(job.session.seed), 0.0
        self._bifurcation, self._flips = cache(Bifurcation.of), cache(lambda problem: Flips(problem.to_qubo()))
        self._steps = cache(local_search)
        self._how = "a simple search on the host"
        if (left := job.session.seconds_left) < math.inf:
            job.session.head_start = min(left / 3, HEAD_START) if left < COMPILE_SECONDS else SHORT_HEAD_START

    def is_worthwhile(self, waited: float, is_set_up: bool) -> bool:
        """NumPy would slow the tracing, so it runs before that, and later only if a compiled answer may be late."""
        left = self.session.seconds_left
        is_urgent = left < COMPILE_SECONDS / 4 + SECONDS_A_TERM * self.view.problem.quadratic.nnz
        is_long = waited > min(left / 10, POLL_SECONDS) and (is_urgent or (is_set_up and waited > SET_UP_SECONDS))
        return (loading.is_holding_back() or is_long) and left > self._finish_seconds and not loading.is_turn_taken()

    def follow(self, form: Transform) -> None:
        """Search this form of the problem from now on."""
        if form.problem is not self.view.problem:
            gains, self.view = self.view.gains, View(self.pool, form)
            self.view.gains = gains

    def run(self, budget: Budget) -> None:
        problem = self.view.problem
        with loading.turn() if problem.quadratic.nnz < LONG_CALLS else contextlib.nullcontext():
            (self._descend if not is_plain(problem) else self._walk if problem.constraints else self._anneal)(budget)

    def ensure_an_answer(self) -> None:
        """If nothing has given the pool an answer, make one now."""
        if self._shared.answers:
            return
        if self.pool.answers:
            self._shared.offer(np.column_stack([answer.x for answer in self.pool.answers]), self.name)
            return
        assignments, is_local_optimum = self._last_resort()
        self._shared.offer(self.view.transform.lift(assignments), self.name)
        self._how = "a plain descent" if is_local_optimum else "a short descent, and may not be a local optimum"

    @property
    def note(self) -> str:
        return f"The answer was found during set-up or compilation, by {self._how}."

    def _anneal(self, budget: Budget) -> None:
        search = self._bifurcation(self.view.problem)
        step_seconds = search.work / OPERATIONS_PER_SECOND
        self._finish_seconds = self._finish_seconds or 8 * step_seconds
        seconds, left = max(self.next_seconds, LEAST_STEPS * step_seconds), budget.seconds_left - self._finish_seconds
        if left <= 0:
            self._finish_seconds = math.inf
            return
        if not loading.is_loaded() and (held := loading.seconds_held_back()) > LEAST_STEPS * step_seconds:
            left = min(left, held)
        seconds = left if left < 2 * seconds else seconds
        budget, annealing = budget.within(seconds), max(ANNEALING_SHARE * seconds, LEAST_STEPS * step_seconds)
        end = budget.within(annealing).end if search.can_walk else budget.end
        spins = search.anneal(self._rng, end, is_needed=lambda: not budget.is_called_off())
        began = time.perf_counter()
        search.descend(self._rng, spins, most_rounds=30 if step_seconds < 0.005 else 3)
        self.view.offer(search.assignments(spins), self.name)
        self._finish_seconds = 1.5 * (time.perf_counter() - began)
        self.next_seconds = min(GROWTH * seconds, max(LONGEST_SECONDS, 10 * LEAST_STEPS * step_seconds))
        walks = search.walks(self._rng, spins)
        while search.can_walk and not budget.must_stop() and self.session.seconds_left > WALK_SECONDS:
            self.view.offer(search.assignments(next(walks)), self.name)

    def _walk(self, budget: Budget) -> None:
        """It goes on from the best answer."""
        problem = self.view.problem
        budget = budget.within(min(self.next_seconds, 0.9 * budget.seconds_left))
        found = self._flips(problem).walk(self._rng, self._start(), budget.must_stop)
        self.view.offer(problem.from_bits(found[:, None]), self.name)
        self.next_seconds = min(GROWTH * self.next_seconds, LONGEST_SECONDS / 2)

    def _descend(self, budget: Budget) -> None:
        budget = budget.within(min(self.next_seconds, 0.9 * budget.seconds_left))
        self.view.offer(self._by_steps(budget.must_stop), self.name)
        self.next_seconds = min(GROWTH * self.next_seconds, LONGEST_SECONDS / 2)

    def _by_steps(self, must_stop: Callable[[], bool]) -> np.ndarray:
        """A descent from the best answer, shaken a little; or at first from the values nearest to 0."""
        form, steps = self._steps(self.view.problem)
        bounds, n = form.problem.bounds, form.problem.n
        if (best := self.view.incumbent) is None:
            start = np.zeros((n, 1))
        else:
            start = form.restrict(best) + self._rng.choice([-1, 1], (n, 1)) * (self._rng.random((n, 1)) * n < SHAKEN)
        return form.lift(steps.descended(bounds.clipped(start)[:, 0], must_stop)[:, None])

    def _start(self) -> np.ndarray:
        if (best := self.view.incumbent) is not None:
            return best[:, 0] > 0
        late = time.perf_counter() + POLL_SECONDS + max(self.session.seconds_left, 0) / 2
        return constructed(self.view.problem.to_qubo(), self._rng, lambda: time.perf_counter() > late)

    def _last_resort(self) -> tuple[np.ndarray, bool]:
        """Assignments from a short descent, and whether they are local optima."""
        problem, rng, moves = self.view.problem, np.random.default_rng(self.session.seed), itertools.count()
        if not is_plain(problem):
            work = self._steps(problem)[1].work
            return self._by_steps(lambda: next(moves) * work > LAST_RESORT_OPERATIONS), False
        if problem.constraints:
            flips = self._flips(problem)
            best = flips.walk(rng, self._start(), lambda: next(moves) * flips.work > LAST_RESORT_OPERATIONS)
            return problem.from_bits(best[:, None]), False
        search = self._bifurcation(problem)
        spins = rng.choice(np.array([-1, 1], np.float32), (problem.n, int(np.clip(50_000 // search.work, 1, 32))))
        is_local_optimum = search.descend(rng, spins, int(np.clip(LAST_RESORT_OPERATIONS // search.work, 2, 60)))
        return search.assignments(spins), is_local_optimum
