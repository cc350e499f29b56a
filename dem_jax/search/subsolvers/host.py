"""The search in NumPy, which needs nothing compiled. It begins from any start of the user's.

It is the first search of a small problem or of one with rows, and stands in for the compiled
searches while they are awaited. What a slice does follows from the problem:

| problem | slice |
|---|---|
| few spins | independent walks of tabu search, until they agree |
| other couplings | an anneal by bifurcation, and then tabu search |
| rows or integers | a walk that weights the broken rows |
| mixed | a descent |
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dem_jax.heuristics import tabu, weighted_walk
from dem_jax.heuristics.bifurcation import Bifurcation
from dem_jax.heuristics.construction import constructed
from dem_jax.heuristics.steps import Steps
from dem_jax.model.problem import Problem, is_discrete, is_plain, rows_of, spin_columns
from dem_jax.model.recent import spin_form
from dem_jax.model.resolution import blind_below
from dem_jax.runtime.session import POLL_SECONDS
from dem_jax.search.budget import Budget
from dem_jax.search.improve import local_search
from dem_jax.search.rescoring import Rescoring
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver
from dem_jax.search.subsolvers import prover
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.base import Transform
from dem_jax.transforms.discrete import without_spins

FIRST_LENGTH = 0.02
FIRST_LENGTH_FROM_A_START = 0.25
"""Mending the user's answer may take more moves than it takes to see what a walk can do."""
GROWTH = 5
LONGEST = 0.5
"""Slices grow up to this length. Tracing has to wait for each."""
OPERATIONS_PER_SECOND = 1e8
"""A cautious rate, for products with a matrix that is far out of the cache."""
A_MOVE = 6e-5
SECONDS_AN_OPERATION = 1e-9
"""What a move of the weighted walk takes: the first, plus the second for each of its operations."""
PATIENCE = 100
"""The first walk ends after this many moves without a gain."""
SLOW_TO_SET_UP = 200_000
"""With more variables and entries of rows, some answer comes before the search is set up."""
SHAKEN = 4
"""About how many variables move before each descent."""

LEAST_STEPS = 30
"""Of an anneal."""
ANNEALING_SHARE = 0.3
"""Of a slice, on few enough spins. Tabu search has the rest."""
WALK_SECONDS = 0.02
"""About what tabu search takes between two offers."""

WALKS = 32
MOVES_A_SPIN = 3
"""The independent walks of a round, and the length of each."""
MOST_FLIPS = 1.5e6
"""That they may look at. That takes about as long as the compiled search of such a problem."""
CALL_SPINS = 64
"""A move on fewer spins is no quicker, since NumPy's calls then take most of its time."""
AGREEMENT = 6
"""The walks that must end at the lowest energy."""
CLOSE = 0.01
"""Of a typical field. Closer minima are a sign of penalties, under which walks agree too easily."""


def if_small(job: Job) -> Subsolver | None:
    """It leaves the problem to any proof, and to the searches that options are meant for."""
    problem, options = job.view.problem, job.request.options
    names = ("steps", "replicas", "rank", "rounds")
    has_options = any(getattr(options, name) is not None for name in names)
    if has_options or options.layout == "sparse" or is_tiny(problem) or not _round_count(problem):
        return None
    if job.proof or prover.if_asked_or_likely(job) or blind_below(problem):
        return None
    return HostSearch(job, by_independent_walks=True)


def if_rows(job: Job) -> Subsolver | None:
    """A walk is of use only if it can make some dozens of moves."""
    problem = job.view.problem
    if not (problem.constraints and problem.n and is_discrete(problem)) or is_tiny(problem):
        return None
    length = FIRST_LENGTH if job.view.findings.starts is None else FIRST_LENGTH_FROM_A_START
    entries = problem.constraints.matrix.nnz + problem.quadratic.nnz / 10
    return HostSearch(job) if 15 * entries * SECONDS_AN_OPERATION < length / 20 else None


def _round_count(problem: Problem) -> int:
    return int(MOST_FLIPS // (WALKS * MOVES_A_SPIN * problem.n * max(problem.n, CALL_SPINS)))


class HostSearch(Subsolver):
    """It hurries to an end once it is called off."""

    role = Role.START
    share = 0.1

    def __init__(self, job: Job, by_independent_walks: bool = False) -> None:
        super().__init__(job)
        self._by_independent_walks = by_independent_walks
        self._rng = np.random.default_rng([job.session.seed, 3])
        self._starts = self.view.starts
        self._length = FIRST_LENGTH if self._starts is None else FIRST_LENGTH_FROM_A_START
        self._slices = 0
        self._rounds = 0
        self._finish_seconds = 0.0
        self._walk: Iterator[np.ndarray] | None = None

    def run(self, budget: Budget) -> Status:
        problem = self.view.problem
        if self._by_independent_walks:
            return self._independent_walks(budget)
        status = Status.SETTLED
        if is_plain(problem) and not problem.constraints:
            status = self._anneal(budget)
        else:
            self._search_with_rows(budget.part(min(self._length, 0.9 * budget.left)))
        self._slices += 1
        self._length = min(GROWTH * self._length, LONGEST)
        return status

    def report(self) -> Report:
        request = self.job.request
        if not self._by_independent_walks:
            return Report(request)
        moves = MOVES_A_SPIN * self.view.problem.n
        settings = {"replicas": WALKS * self._rounds, "steps": 1, "moves": moves}
        request = request.with_options(fuse=bool(request.options.fuse), layout="dense")
        return Report(request, on_host=(("tabu", settings),), sees_every_term=False)

    def last_resort(self, operations: float) -> tuple[np.ndarray, bool]:
        """Assignments after about so many operations, and whether they are local optima."""
        problem, rng = self.view.problem, np.random.default_rng(self.session.seed)
        if problem.constraints or not is_plain(problem):
            if self._is_slow_to_set_up:
                return self._any_assignment(), False
            form, search = self._local_search
            moves = itertools.count()
            start = self._start(form)
            found = search.descended(start, lambda: next(moves) * search.work > operations)
            return form.lift(found[:, None]), False
        bifurcation = self._bifurcation
        count = int(np.clip(50_000 // bifurcation.work, 1, 32))
        spins = rng.choice(np.array([-1, 1], np.float32), (problem.n, count))
        rounds = int(np.clip(operations // bifurcation.work, 2, 60))
        is_local_optimum = bifurcation.descend(rng, spins, rounds)
        return bifurcation.assignments(spins), is_local_optimum

    # Without rows.

    def _independent_walks(self, budget: Budget) -> Status:
        problem = self.view.problem
        matrix = spin_form(problem)[0].toarray()
        n = len(matrix)
        if self._starts is not None:
            starts = spin_columns(problem, self._starts).T[:WALKS]
            found = tabu.walks(matrix, starts, MOVES_A_SPIN * n, self._rng)
            self.view.offer_spins(found.T, is_own=False)
        rounding = 1e-12 * np.abs(matrix).sum()
        close = CLOSE * np.linalg.norm(matrix, axis=1).mean()
        spins = np.zeros((0, n))
        have_agreed = False
        while not have_agreed and self._rounds < _round_count(problem):
            starts = self._rng.choice([-1.0, 1.0], (WALKS, n))
            spins = np.vstack([spins, tabu.walks(matrix, starts, MOVES_A_SPIN * n, self._rng)])
            self._rounds += 1
            energies = np.sum(spins * (spins @ matrix), axis=1)
            _, distinct = np.unique(energies, return_index=True)
            self.view.offer_spins(spins[distinct[: self.pool.keep]].T)
            gaps = energies - energies.min()
            if ((rounding < gaps) & (gaps < close)).any() or budget.must_stop():
                break
            have_agreed = np.sum(gaps <= rounding) >= AGREEMENT
        self.session.count(runs=1, steps=self._rounds * MOVES_A_SPIN * n)
        has_the_best = self.view.own_best <= self.pool.best_rank
        return Status.CONVERGED if have_agreed and has_the_best else Status.SETTLED

    @cached_property
    def _bifurcation(self) -> Bifurcation:
        return Bifurcation.of(self.view.problem)

    def _anneal(self, budget: Budget) -> Status:
        search = self._bifurcation
        step_seconds = search.work / OPERATIONS_PER_SECOND
        self._finish_seconds = self._finish_seconds or 8 * step_seconds
        available = budget.latest - time.perf_counter() - self._finish_seconds
        if available <= 0:
            return Status.FINISHED
        least = LEAST_STEPS * step_seconds
        seconds = max(min(self._length, budget.left), least)
        budget = budget.lasting(available if available < 2 * seconds else seconds)
        annealing = (
            budget.part(max(ANNEALING_SHARE * budget.left, least)) if search.can_walk else budget
        )
        if self._starts is not None and not self._slices:
            spins = np.where(self._starts[:, : search.replicas] > 0, np.float32(1), np.float32(-1))
        else:
            spins = search.anneal(self._rng, annealing.deadline, lambda: not budget.is_called_off())
        began = time.perf_counter()
        search.descend(self._rng, spins, most_rounds=30 if step_seconds < 0.005 else 3)
        self.view.offer(search.assignments(spins))
        self._finish_seconds = 1.5 * (time.perf_counter() - began)
        walks = search.walks(self._rng, spins)
        while (
            search.can_walk and not budget.must_stop() and self.session.seconds_left > WALK_SECONDS
        ):
            self.view.offer(search.assignments(next(walks)))
        return Status.SETTLED

    # With rows or integers.

    @cached_property
    def _local_search(self) -> tuple[Transform, Steps | Rescoring]:
        return local_search(self.view.problem)

    @property
    def _is_slow_to_set_up(self) -> bool:
        return self.view.problem.n + rows_of(self.view.problem).matrix.nnz > SLOW_TO_SET_UP

    def _any_assignment(self) -> np.ndarray:
        form = without_spins(self.view.problem)
        return form.lift(self._start(form)[:, None])

    def _search_with_rows(self, budget: Budget) -> None:
        """Strides of one are too short for wide integers, so those descend first."""
        if self._is_slow_to_set_up and not self.pool.answers:
            self.view.offer(self._any_assignment())
        form, search = self._local_search
        bounds = form.problem.bounds
        start = self._start(form)
        work = A_MOVE + SECONDS_AN_OPERATION * search.work

        def must_stop() -> bool:
            budget.spend(work)
            return budget.must_stop()

        if isinstance(search, Rescoring) or bounds.ranges.max(initial=0) > 1:
            if self._slices:
                is_shaken = self._rng.random(len(start)) * len(start) < SHAKEN
                shaken = start + is_shaken * self._rng.choice([-1, 1], len(start))
                start = bounds.clipped(shaken[:, None])[:, 0]
            start = search.descended(start, must_stop)
            self._walk = None
        if isinstance(search, Steps) and len(start) and not budget.must_stop():
            is_mending = self.pool.needs_an_answer and self.view.own_best <= self.pool.best_rank
            if self._walk is None or not is_mending:  # Otherwise it has drifted from the best.
                self._walk = weighted_walk.walk(search.moves, self._rng, start)
            start = self._walked(start, must_stop)
        self.view.offer(form.lift(start[:, None]))

    def _walked(self, best: np.ndarray, must_stop: Callable[[], bool]) -> np.ndarray:
        assert self._walk is not None
        patience = math.inf if self._slices else PATIENCE
        idle_moves = 0
        for found in self._walk:
            idle_moves = idle_moves + 1 if found is best else 0
            best = found
            if idle_moves > patience or must_stop():
                return best
        self._walk = None
        return best

    def _start(self, form: Transform) -> np.ndarray:
        """The user's at first, and then the best answer. Without either, a greedy one."""
        known = self.view.incumbent if self._slices or self._starts is None else self._starts
        problem = form.problem
        if known is not None:
            return form.restrict(known)[:, 0]
        if not (is_plain(problem) and problem.constraints):
            return problem.bounds.clipped(np.zeros((problem.n, 1)))[:, 0]
        late = time.perf_counter() + POLL_SECONDS + max(self.session.seconds_left, 0) / 2
        return constructed(problem, self._rng, lambda: time.perf_counter() > late)
