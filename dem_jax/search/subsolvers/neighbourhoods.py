"""Large neighbourhood search: HiGHS solves a part of the problem again, with the rest as it is.

Each kind of neighbourhood grows while HiGHS finishes it and shrinks while it does not. Kinds that
gain get more turns.
"""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.neighbourhoods import KINDS, Neighbourhood, Surroundings
from dem_jax.linear import building, highs
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import implied_bounds, is_discrete, is_plain, misses_at, rows_of
from dem_jax.model.touches import Touches
from dem_jax.search.answers import Answer, scored
from dem_jax.search.budget import Budget
from dem_jax.search.subsolver import Job, Role, Status, Subsolver
from dem_jax.search.subsolvers import linear
from dem_jax.search.subsolvers.enumeration import is_tiny
from dem_jax.transforms.base import Transform
from dem_jax.transforms.general import neighbourhood

FIRST_SIZE = 300
"""About how many variables each kind frees at first."""
LENGTH = 0.25
"""What HiGHS may spend on one. That grows once gains have become rare."""
A_CHECK = LENGTH / 30
"""The work between two of its checks."""
USUAL_SLICES = 12
PATIENCE = 4
"""Its usual work ends after so many slices, or so many in a row without a gain."""
OVERRUN = 3
"""HiGHS is stopped once it has taken this many times its seconds."""
MOST_PRODUCTS = 2_000_000
MOST_LINKS = 2_000_000
NEARLY_LINEAR_SHARE = 0.3
MANY_PRODUCTS_SHARE = 0.05
"""Its first share if the whole problem is beyond HiGHS."""
OPTIONS = {
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
}


@dataclass
class _Kind:
    """`effort` is what it has had, less for each gain. The kind with the least goes next."""

    choose: Neighbourhood
    share: float
    calls: int = 0
    effort: float = 0.0

    def adapt(self, was_finished: bool) -> None:
        factor = 1 + max(0.15, 1 / (1 + self.calls))
        self.share = min(self.share * factor, 1) if was_finished else self.share / factor
        self.calls += 1


class _Solved(NamedTuple):
    x: np.ndarray
    was_finished: bool
    seconds: float


def if_rows(job: Job) -> Subsolver | None:
    problem = job.view.problem
    if not problem.n or is_tiny(problem) or job.request.options.steps is not None:
        return None
    return Neighbourhoods(job) if linear.product_count(problem) <= MOST_PRODUCTS else None


def on_stated_bits(job: Job) -> Subsolver | None:
    """HiGHS gets integers as they are, and never their bits."""
    return if_rows(job) if is_plain(job.view.findings.forms.simplified().problem) else None


def on_stated_integers(job: Job) -> Subsolver | None:
    """It gets continuous variables as they are too, and never a grid."""
    return if_rows(job) if is_discrete(job.view.findings.forms.simplified().problem) else None


class Neighbourhoods(linear.UsesHighs):
    """A slice is one neighbourhood for each core. It also moves on to equally good answers."""

    role = Role.IMPROVE

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        problem = self.view.problem
        self._rng = np.random.default_rng([job.session.seed, 1])
        self._rows = rows_of(problem)
        self._by_row = _variables_by_row(self._rows, problem.n)
        self._by_variable = self._by_row.tocsc()
        if linear.product_count(problem) or self._rows.prices:
            is_nearly_linear = linear.is_nearly_linear(problem)
            self.share = NEARLY_LINEAR_SHARE if is_nearly_linear else MANY_PRODUCTS_SHARE
        first_share = min(FIRST_SIZE / problem.n, 0.3)
        self._kinds = {name: _Kind(choose, first_share) for name, choose in KINDS.items()}
        self._current: Answer | None = None
        self._slices = 0
        self._slice_of_last_gain = 0
        self._since_gain = 0.0
        self._has_settled = False

    def _run(self, budget: Budget) -> Status:
        began = budget.clock.used()
        around = self._surroundings()
        length = min(max(LENGTH, self._since_gain / 10), budget.left)
        part = budget.lasting(length)
        must_stop = budget.lasting(OVERRUN * max(length, LENGTH)).must_stop
        limits = highs.Limits(must_stop, part.seconds_left, part.affordable(A_CHECK))
        chosen = self._chosen(around, budget.cores)
        results = self.session.in_parallel(partial(self._solved, around, limits), chosen.values())
        budget.spend(length)
        self._since_gain += budget.clock.used() - began
        for name, solved in zip(chosen, results, strict=True):
            effort = budget.clock.choose(solved.seconds, length)
            self._kinds[name].adapt(solved.was_finished)
            self._kinds[name].effort += effort / (4 if self._takes(solved.x) else 1)
        self._slices += 1
        usual = min(USUAL_SLICES, self._slice_of_last_gain + 1 + PATIENCE)
        self._has_settled |= self._slices >= usual
        return Status.SETTLED if self._has_settled else Status.WORKING

    def _surroundings(self) -> Surroundings:
        view = self.view
        best = view.incumbent
        incumbent = scored(view.problem, np.zeros(view.problem.n) if best is None else best[:, 0])
        if self._current is None or incumbent.rank < self._current.rank:
            self._current = incumbent
            self._since_gain = 0.0
        misses = misses_at(view.problem, self._current.point)
        broken = np.flatnonzero(misses * ~self._rows.all_prices.is_soft)
        rows = self._by_row, self._by_variable
        return Surroundings(self._current.x, *rows, broken, view.elite, view.relaxation, self._rng)

    def _chosen(self, around: Surroundings, count: int) -> dict[str, np.ndarray]:
        """The free variables, by kind. One that cannot run yet does not save up its turns."""
        chosen: dict[str, np.ndarray] = {}
        passed: list[_Kind] = []
        for name, kind in sorted(self._kinds.items(), key=lambda pair: pair[1].effort):
            if len(chosen) == count:
                break
            if (is_free := kind.choose(around, kind.share)) is None:
                passed.append(kind)
                continue
            chosen[name] = is_free
            for each in passed:
                each.effort = kind.effort
        return chosen

    def _solved(self, around: Surroundings, limits: highs.Limits, is_free: np.ndarray) -> _Solved:
        began = time.perf_counter()
        form = self._part(around, is_free)
        part = form.problem
        x = form.restrict(around.x[:, None])
        was_finished = not part.n
        if part.n and linear.product_count(part) <= linear.FEW_PRODUCTS + part.n:
            program = building.program_of(part)
            if len(around.broken):
                program = program.elastic(x[:, 0])
            options: dict[str, Any] = OPTIONS | {"random_seed": self._slices}
            if limits.checks < math.inf:
                options |= linear.SHORT_TRY
            found = list[np.ndarray]()
            start = program.extended(x[:, 0])
            outcome = highs.branch_and_bound(
                program, limits, {"answer": found.append}, start, **options
            )
            x = program.assignment(found[-1]) if found else x
            was_finished = outcome.is_optimal
        return _Solved(form.lift(x)[:, 0], was_finished, time.perf_counter() - began)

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
            self.view.offer(x[:, None], is_own=False)
        if answer.rank < before.rank:
            self._since_gain = 0.0
            self._slice_of_last_gain = self._slices
        return answer.rank < before.rank


def _variables_by_row(rows: Constraints, n: int) -> sp.csr_array:
    """The discrete ones. Rows that share a continuous variable count each other's."""
    by_row = rows.matrix
    if rows.products:
        touches = Touches.of(rows)
        places = touches.rows, touches.variables
        by_row = sp.csr_array((np.ones(len(touches.rows)), places), rows.matrix.shape)
    if by_row.shape[1] == n:
        return by_row
    discrete, continuous = abs(by_row[:, :n]), abs(by_row[:, n:])
    links = continuous.astype(bool).sum(axis=0) * (
        np.diff(discrete.indptr) @ continuous.astype(bool)
    )
    linking = continuous[:, np.flatnonzero(links <= MOST_LINKS / len(links))]
    return sp.csr_array(discrete + linking @ (linking.T @ discrete))
