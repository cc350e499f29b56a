"""A partition into k parts by DEM, one bisection at a time.

For four parts, all items are first split between {0, 1} and {2, 3}, and then each side is split
again. After that, each pair of parts that couplings join is bisected anew, the most heavily joined
first. A gain puts the pairs around it back in line. Once no pair is left, a new partition begins.

Throughout, `placed[item]` is the part that an item is in.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import numpy as np
import scipy.sparse as sp

from dem_jax.kernels.rows import binding_rows
from dem_jax.model.problem import Problem
from dem_jax.search.answers import Rank
from dem_jax.search.budget import Budget, WorkClock
from dem_jax.search.subsolver import Job, Report, Role, Status, Subsolver
from dem_jax.search.subsolvers import enumeration, paths
from dem_jax.search.subsolvers.chain import Chain
from dem_jax.search.view import View
from dem_jax.transforms.base import Transform, as_qubo
from dem_jax.transforms.splits import Parts, split

LEAST_ITEMS_A_PART = 8
"""With fewer the problem is more like an assignment, where `exchange` does better."""
FIRST_LENGTH = 2
"""Of a bisection until there is an answer, in first rounds of its plan."""
LATER_LENGTH = 6
"""The same, afterwards."""


def if_partition(job: Job) -> Subsolver | None:
    if not job.view.problem.quadratic.nnz or enumeration.is_tiny(job.view.problem):
        return None
    view = job.view.through(as_qubo(job.view.problem))
    parts = parts_of(view.problem)
    return parts and Bisections(job._replace(view=view), parts)


def parts_of(qubo: Problem) -> Parts | None:
    """If its rows say that each item is in one part and how many a part holds, and nothing else."""
    if not qubo.constraints:
        return None
    rows, _ = binding_rows(qubo.constraints)
    is_counting, fewest, most = rows.counts()
    is_item = (fewest == 1) & (most == 1)
    is_part = ~is_item
    items = rows.matrix[is_item].astype(bool).astype(int)
    parts = rows.matrix[is_part].astype(bool).astype(int)
    item_count, n = items.shape
    part_count = parts.shape[0]
    has_a_variable_a_cell = item_count * part_count == n
    has_large_parts = item_count >= LEAST_ITEMS_A_PART * part_count
    if not (is_counting.all() and has_a_variable_a_cell and has_large_parts):
        return None

    # If an item's row and a part's row share one variable, their cell gets its number.
    numbers_from_one = sp.diags_array(np.arange(1.0, n + 1))
    cells = (items @ numbers_from_one @ parts.T).toarray().astype(int) - 1
    is_table = items.nnz == parts.nnz == n and np.array_equal(np.sort(cells.ravel()), np.arange(n))
    fits = fewest[is_part].sum() <= item_count <= most[is_part].sum()
    return Parts(cells, fewest[is_part], most[is_part]) if is_table and fits else None


class Bisections(Subsolver):
    """A slice builds a partition, or bisects one pair of parts. One partition is its usual work."""

    role = Role.SEARCH

    def __init__(self, job: Job, parts: Parts) -> None:
        super().__init__(job)
        self._parts = parts
        self._slices = self._all_slices()
        self._budget = Budget(WorkClock())
        self._all = list(range(len(parts.most)))
        self._unplaced = np.zeros(len(parts.cells), int)
        first_split = split(self.view.problem, parts, self._unplaced, *_halves(self._all))
        self._first = self._solver_of(first_split)
        self.share = self._first.share

    def set_up_seconds(self) -> float:
        depth = (len(self._all) - 1).bit_length()
        return self._first.set_up_seconds() * depth

    def prepare(self) -> list[Future[Any]]:
        return self._first.prepare()

    def run(self, budget: Budget) -> Status:
        self._budget = budget
        return next(self._slices)

    def report(self) -> Report:
        return Report(self.job.request, self._first.report().stages)

    def _all_slices(self) -> Iterator[Status]:
        """Each `yield` ends a slice."""
        status = Status.WORKING
        for length in itertools.chain([FIRST_LENGTH], itertools.repeat(LATER_LENGTH)):
            placed = self._divided(self._unplaced, self._all, length)
            rank = self._offer(placed)
            untried = self._touching(placed)
            while untried:
                yield status
                first, second = untried.pop()
                other = self._bisected(placed, [first], [second], LATER_LENGTH)
                other_rank = self._offer(other)
                if other_rank < rank:
                    placed = other
                    rank = other_rank
                    pairs = self._touching(placed)
                    changed = [pair for pair in pairs if (first in pair) != (second in pair)]
                    untried = [pair for pair in changed if pair not in untried] + untried
            status = Status.SETTLED
            yield status

    def _offer(self, placed: np.ndarray) -> Rank:
        return self.view.offer(self._parts.bits(placed)[:, None])

    def _divided(self, placed: np.ndarray, among: list[int], length: float) -> np.ndarray:
        """Share the items of the first of these parts among them all."""
        if len(among) == 1:
            return placed
        first, second = _halves(among)
        placed = self._bisected(placed, first, second, length)
        placed = self._divided(placed, first, length)
        return self._divided(placed, second, length)

    def _bisected(
        self, placed: np.ndarray, first: list[int], second: list[int], length: float
    ) -> np.ndarray:
        """With no time left, any split that keeps the row will do."""
        form = split(self.view.problem, self._parts, placed, first, second)
        rows = form.problem.constraints
        assert rows is not None
        chosen = np.arange(form.problem.n) < rows.lower[0]
        if form.problem.n and not self._budget.must_stop():
            solver = self._solver_of(form)
            if isinstance(solver, Chain):
                solver.run_round(self._budget, length)
            else:
                solver.run(self._budget)
            chosen = solver.pool.incumbent.x
        return self._parts.placed(form.lift(chosen[:, None])[:, 0])

    def _solver_of(self, form: Transform) -> Subsolver:
        """It has its own pool, since a split is wanted even if it is no gain or no answer yet."""
        job = Job(View.apart(form.problem), self.session, self.job.request)
        return paths.within_counts(job) or enumeration.Enumeration(job)

    def _touching(self, placed: np.ndarray) -> list[tuple[int, int]]:
        """The pairs of parts that couplings join, the most heavily joined last."""
        couplings = self.view.problem.quadratic.tocoo()
        k = len(self._all)
        # For each variable, the part that its item is in.
        part_of = np.repeat(placed, k)[np.argsort(self._parts.cells.ravel())]
        ends = np.sort([part_of[couplings.row], part_of[couplings.col]], axis=0)
        weights = sp.csr_array((np.abs(couplings.data), tuple(ends)), shape=(k, k))
        between = sp.triu(weights, 1)
        lightest_first = np.argsort(between.data, kind="stable")
        return [(int(between.row[each]), int(between.col[each])) for each in lightest_first]


def _halves(parts: list[int]) -> tuple[list[int], list[int]]:
    middle = len(parts) // 2
    return parts[:middle], parts[middle:]
