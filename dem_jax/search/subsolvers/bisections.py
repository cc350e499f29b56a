"""A partition into k parts by DEM: bisect, bisect each side again, and then bisect pairs of parts anew."""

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
FIRST_LENGTH, LATER_LENGTH = 2, 6
"""Of a bisection, in first rounds of its plan: until there is an answer, and afterwards."""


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
    counting, fewest, most = rows.counts()
    is_item = (fewest == 1) & (most == 1)
    items, parts = (rows.matrix[chosen].astype(bool).astype(int) for chosen in (is_item, ~is_item))
    (item_count, n), part_count = items.shape, parts.shape[0]
    if not (
        counting.all()
        and item_count * part_count == n
        and item_count >= LEAST_ITEMS_A_PART * part_count
    ):
        return None
    cells = (items @ sp.diags_array(np.arange(1.0, n + 1)) @ parts.T).toarray().astype(int) - 1
    is_table = items.nnz == parts.nnz == n and np.array_equal(np.sort(cells.ravel()), np.arange(n))
    fits = fewest[~is_item].sum() <= item_count <= most[~is_item].sum()
    return Parts(cells, fewest[~is_item], most[~is_item]) if is_table and fits else None


class Bisections(Subsolver):
    """A slice builds a partition, or bisects one pair of its parts. One partition is its usual work."""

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
        return self._first.set_up_seconds() * (len(self._all) - 1).bit_length()

    def prepare(self) -> list[Future[Any]]:
        return self._first.prepare()

    def run(self, budget: Budget) -> Status:
        self._budget = budget
        return next(self._slices)

    def report(self) -> Report:
        return Report(self.job.request, self._first.report().stages)

    def _all_slices(self) -> Iterator[Status]:
        status = Status.WORKING
        for length in itertools.chain([FIRST_LENGTH], itertools.repeat(LATER_LENGTH)):
            placed = self._divided(self._unplaced, self._all, length)
            rank = self._offer(placed)
            untried = self._touching(placed)
            while untried:
                yield status
                first, second = untried.pop()
                other = self._bisected(placed, [first], [second], LATER_LENGTH)
                if (other_rank := self._offer(other)) < rank:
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
        return self._divided(self._divided(placed, first, length), second, length)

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
        """It has a pool of its own, since a split is wanted even if it is no gain or no answer yet."""
        job = Job(View.apart(form.problem), self.session, self.job.request)
        return paths.within_counts(job) or enumeration.Enumeration(job)

    def _touching(self, placed: np.ndarray) -> list[tuple[int, int]]:
        """The pairs of parts that couplings join, the most heavily joined last."""
        pairs, k = self.view.problem.quadratic.tocoo(), len(self._all)
        part_of_item = np.repeat(placed, k)[np.argsort(self._parts.cells.ravel())]
        ends = np.sort([part_of_item[pairs.row], part_of_item[pairs.col]], axis=0)
        weights = sp.triu(sp.csr_array((np.abs(pairs.data), tuple(ends)), shape=(k, k)), 1)
        return [
            (int(weights.row[each]), int(weights.col[each]))
            for each in np.argsort(weights.data, kind="stable")
        ]


def _halves(parts: list[int]) -> tuple[list[int], list[int]]:
    return parts[: len(parts) // 2], parts[len(parts) // 2 :]
