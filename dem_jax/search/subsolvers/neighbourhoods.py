"""Large neighbourhood search: HiGHS solves a part of the problem again, with the other variables as they are.

Each kind of neighbourhood grows while HiGHS finishes it and shrinks while it does not. Kinds that gain get more turns.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.neighbourhoods import KINDS, Neighbourhood, Surroundings
from dem_jax.linear import building, highs
from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import implied_bounds, is_plain, misses_at
from dem_jax.model.touches import Touches
from dem_jax.search.answers import Answer, scored
from dem_jax.search.subsolver import Budget, Job, Subsolver
from dem_jax.search.subsolvers.construction import has_rows_to_search
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.search.subsolvers.linear import (
    FEW_PRODUCTS,
    SHORT_TRY,
    UsesHighs,
    is_nearly_linear,
    product_count,
)
from dem_jax.transforms.base import Transform
from dem_jax.transforms.general import neighbourhood

FIRST_SIZE = 300
"""About how many variables each kind frees at first."""
SECONDS, CHECKS = 0.25, 30
"""What HiGHS may spend on one, with a time limit and without. The first grows once gains have become rare."""
USUAL_SLICES, PATIENCE = 12, 4
"""Without a time limit: the most slices, and the most in a row that gain nothing."""
OVERRUN = 3
"""HiGHS is killed once it has taken this many times its seconds."""
MOST_PRODUCTS = MOST_LINKS = 2_000_000
WITH_MANY_PRODUCTS = 0.05
"""Its first share if the whole problem is beyond HiGHS."""
OPTIONS = {"mip_detect_symmetry": False, "mip_allow_restart": False, "mip_heuristic_run_feasibility_jump": False}


@dataclass
class _Kind:
    """`effort` is what it has had, less for each gain. The kind with the least goes next."""

    choose: Neighbourhood
    share: float
    calls: int = 0
    effort: float = 0.0

    def adapt(self, was_finished: bool) -> None:
        factor, self.calls = 1 + max(0.15, 1 / (1 + self.calls)), self.calls + 1
        self.share = min(self.share * factor, 1) if was_finished else self.share / factor


class _Solved(NamedTuple):
    x: np.ndarray
    was_finished: bool
    effort: float


def if_rows(job: Job) -> Subsolver | None:
    is_wanted = has_rows_to_search(job) and job.view.problem.quadratic.nnz <= MOST_PRODUCTS
    return Neighbourhoods(job) if is_wanted and job.request.options.steps is None else None


def if_general(job: Job) -> Subsolver | None:
    problem = job.view.problem
    is_wanted = problem.n and not (is_plain(problem) or is_tiny(problem)) and product_count(problem) <= MOST_PRODUCTS
    return Neighbourhoods(job) if is_wanted and job.request.options.steps is None else None


class Neighbourhoods(UsesHighs):
    """A slice is one neighbourhood for each core. It moves on to answers that are only as good, too."""

    name, next_seconds, least_seconds, has_had_its_usual_run = "neighbourhoods", SECONDS, SECONDS / 4, False

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        qubo, self._rng, self._slices = self.view.problem, np.random.default_rng([job.session.seed, 1]), 0
        assert qubo.constraints is not None
        self._rows, self._by_row = qubo.constraints, _variables_by_row(qubo.constraints, qubo.n)
        self._by_variable = self._by_row.tocsc()
        is_linear = not (product_count(qubo) or self._rows.prices)
        self.share = 1.0 if is_linear else 0.3 if is_nearly_linear(qubo) else WITH_MANY_PRODUCTS
        self.view.owns_its_gains = True
        self._kinds = {name: _Kind(KINDS[name], min(FIRST_SIZE / qubo.n, 0.3)) for name in KINDS}
        self._current: Answer | None = None
        self._since_gain, self._gained_in = 0.0, 0

    def _run(self, budget: Budget) -> None:
        began, around = time.perf_counter(), self._surroundings()
        seconds = min(max(SECONDS, self._since_gain / 10), budget.seconds_left)
        limits = highs.Limits(budget.is_called_off, checks=CHECKS)
        if self.job.fills_time:
            limits = highs.Limits(budget._replace(end=began + OVERRUN * max(seconds, SECONDS)).must_stop, seconds)
        chosen = self._chosen(around, budget.cores or self.job.request.options.workers)
        results = self.session.in_parallel(partial(self._solved, around, limits), chosen.values())
        self._since_gain += time.perf_counter() - began
        for name, solved in zip(chosen, results, strict=True):
            self._kinds[name].adapt(solved.was_finished)
            self._kinds[name].effort += solved.effort / (4 if self._takes(solved.x) else 1)
        self._slices += 1
        self.has_had_its_usual_run = self._slices >= min(USUAL_SLICES, self._gained_in + 1 + PATIENCE)
        self.is_finished = self.has_had_its_usual_run and not self.job.fills_time

    def _surroundings(self) -> Surroundings:
        best = self.view.incumbent
        incumbent = scored(self.view.problem, np.zeros(self.view.problem.n) if best is None else best[:, 0])
        if self._current is None or incumbent.rank < self._current.rank:
            self._current, self._since_gain = incumbent, 0.0
        x, relaxation = self._current.x, self.pool.relaxations.get(self.view.problem)
        broken = np.flatnonzero(misses_at(self.view.problem, self._current.point) * ~self._rows.all_prices.is_soft)
        return Surroundings(x, self._by_row, self._by_variable, broken, self.view.elite, relaxation, self._rng)

    def _chosen(self, around: Surroundings, count: int) -> dict[str, np.ndarray]:
        """The free variables, by kind. One that cannot run yet does not save up its turns."""
        chosen, passed = dict[str, np.ndarray](), list[_Kind]()
        for name, kind in sorted(self._kinds.items(), key=lambda pair: pair[1].effort):
            if len(chosen) < count and (is_free := kind.choose(around, kind.share)) is not None:
                chosen[name] = is_free
                for each in passed:
                    each.effort = kind.effort
            elif len(chosen) < count:
                passed.append(kind)
        return chosen

    def _solved(self, around: Surroundings, limits: highs.Limits, is_free: np.ndarray) -> _Solved:
        began, form, found = time.perf_counter(), self._part(around, is_free), list[np.ndarray]()
        start, is_finished = form.restrict(around.x[:, None]), not form.problem.n
        if form.problem.n and product_count(form.problem) <= FEW_PRODUCTS + form.problem.n:
            program = building.program_of(form.problem)
            program = program.elastic(start[:, 0]) if len(around.broken) else program
            options: dict[str, Any] = (
                OPTIONS | {"random_seed": self._slices} | ({} if self.job.fills_time else SHORT_TRY)
            )
            outcome = highs.branch_and_bound(
                program, limits, {"answer": found.append}, program.extended(start[:, 0]), **options
            )
            start, is_finished = program.assignment(found[-1]) if found else start, outcome.is_optimal
        return _Solved(form.lift(start)[:, 0], is_finished, time.perf_counter() - began if self.job.fills_time else 1)

    def _part(self, around: Surroundings, is_free: np.ndarray) -> Transform:
        problem = self.view.problem
        bounds = problem.bounds.fixed(~is_free, around.x)
        if not len(around.broken):
            implied, _ = implied_bounds(problem, bounds)
            bounds = implied.at(np.arange(problem.n))
        return neighbourhood(problem, bounds)

    def _takes(self, x: np.ndarray) -> bool:
        """Whether it is a gain."""
        answer, before = scored(self.view.problem, x), self._current
        assert before is not None
        if answer.rank <= before.rank:
            self._current = answer
            self.view.offer(x[:, None], self.name, is_own=False)
        if answer.rank < before.rank:
            self._since_gain, self._gained_in = 0.0, self._slices
        return answer.rank < before.rank


def _variables_by_row(rows: Constraints, n: int) -> sp.csr_array:
    """The discrete ones. A row also counts those of the rows with which it shares a continuous variable."""
    by_row = rows.matrix
    if rows.products:
        touches = Touches.of(rows)
        by_row = sp.csr_array((np.ones(len(touches.rows)), (touches.rows, touches.variables)), rows.matrix.shape)
    if by_row.shape[1] == n:
        return by_row
    discrete, continuous = abs(by_row[:, :n]), abs(by_row[:, n:])
    links = continuous.astype(bool).sum(axis=0) * (np.diff(discrete.indptr) @ continuous.astype(bool))
    linking = continuous[:, np.flatnonzero(links <= MOST_LINKS / len(links))]
    return sp.csr_array(discrete + linking @ (linking.T @ discrete))
