"""Descent, fusion and runners-up on the host, by steps of single variables.

They take a QUBO or an integer problem with any rows. Better means a smaller violation, and then a better objective.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, gradient_at, objective_at, rows_of
from dem_jax.model.touches import Touches

STRIDE_RATIO = 4
"""A descent tries strides that are powers of this, so that it crosses a wide range in few moves."""
FIRST_STEPS = 40
"""Runners-up lie one step away from a known answer, or two if the first is among this many that break a row least."""


class Effects(NamedTuple):
    """What each move alone would add to the violation and to the objective, turned to minimise."""

    variables: np.ndarray
    strides: np.ndarray
    violation: np.ndarray
    objective: np.ndarray


class Steps:
    """`work` is about the operations that one look at all moves takes."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._squares = problem, problem.quadratic.diagonal()
        self._rows = rows_of(problem)
        self._touches = Touches.of(self._rows)
        self._ranges = self._rows.ranges.at(self._touches.rows)
        self._prices = self._rows.all_prices.at(self._touches.rows)
        self.work = 2 * problem.quadratic.nnz + 30 * (len(self._rows.terms.rows) + problem.n) + 50_000

    def rank(self, x: np.ndarray) -> tuple[float, float]:
        return float(self._rows.violations(x).sum()), self._problem.sign * objective_at(self._problem, x)

    def effects(self, x: np.ndarray, sizes: tuple[int, ...] = (1,)) -> Effects:
        """Of a stride of each size, down and up, for every variable that has room for it."""
        problem, touches, x = self._problem, self._touches, x.astype(np.float64)
        values, slopes, gradient = self._rows.values(x)[touches.rows], touches.slopes(x), gradient_at(problem, x)
        before, found = self._ranges.violations(values), []
        for stride in (sign * size for size in sizes for sign in (-1, 1)):
            after = self._ranges.violations(values + stride * (slopes + stride * touches.squares))
            added = (after - before) * ~self._prices.is_soft, self._prices.of(after) - self._prices.of(before)
            violation, prices = (np.bincount(touches.variables, each, problem.n) for each in added)
            objective = problem.sign * stride * (gradient + stride * self._squares) + prices
            fits = np.flatnonzero((problem.bounds.lower <= x + stride) & (x + stride <= problem.bounds.upper))
            found.append((fits, np.full(len(fits), stride), violation[fits], objective[fits]))
        return Effects(*map(np.concatenate, zip(*found, strict=True)))

    def descended(self, x: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """Unless it is stopped, no step of one improves what it returns."""
        widest, x = self._problem.bounds.ranges.max(initial=1), x.astype(np.int64)
        sizes = tuple(itertools.takewhile(lambda size: size <= widest, (STRIDE_RATIO**k for k in itertools.count())))
        rank = self.rank(x)
        while not must_stop():
            for moved in self._improvements(x, sizes or (1,), level=64 * EPSILON * rank[0]):
                if (new := self.rank(moved)) < rank:
                    x, rank = moved, new
                    break
            else:
                break
        return x

    def _improvements(self, x: np.ndarray, sizes: tuple[int, ...], level: float) -> Iterator[np.ndarray]:
        """Assignments that seem better, the likeliest first. Rounding may make them seem so."""
        variables, strides, violation, objective = self.effects(x, sizes)
        violation[np.abs(violation) <= level] = 0
        better = np.flatnonzero((violation < 0) | ((violation == 0) & (objective < 0)))
        for k in better[np.lexsort((objective[better], violation[better]))]:
            yield _moved(x, variables[k], strides[k])

    def fused(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, with the other's values in each cluster of their differences where that is better."""
        differs, touches = np.flatnonzero(x != other), self._touches
        in_rows = sp.csc_array((np.ones(len(touches.rows)), (touches.rows, touches.variables)), self._rows.matrix.shape)
        links = sp.block_array(
            [
                [abs(self._problem.quadratic[differs][:, differs]), None],
                [in_rows[:, differs], sp.eye_array(len(self._rows))],
            ]
        )
        clusters = connected_components(links, directed=False)[1][: len(differs)]
        x, rank = x.copy(), self.rank(x)
        for cluster in np.unique(clusters):
            trial, members = x.copy(), differs[clusters == cluster]
            trial[members] = other[members]
            x, rank = (trial, new) if (new := self.rank(trial)) < rank else (x, rank)
        return x

    def runners_up(self, known: np.ndarray, count: int, must_stop: Callable[[], bool]) -> np.ndarray:
        """The best `count` of these feasible rows and of what a best-first search finds around them, as rows."""
        waiting = [(self.rank(x)[1], tuple(x.tolist())) for x in known]
        heapq.heapify(waiting)
        seen, visited = {x for _, x in waiting}, list[tuple[float, tuple[int, ...]]]()
        while waiting and len(visited) < count and not must_stop():
            visited.append(heapq.heappop(waiting))
            value, x = visited[-1]
            for added, near in self._feasible_around(np.array(x), count - len(visited), must_stop):
                if (key := tuple(near.tolist())) not in seen:
                    seen.add(key)
                    heapq.heappush(waiting, (value + added, key))
            waiting = heapq.nsmallest(count, waiting)
        return np.array([x for _, x in sorted(visited + waiting)[:count]], np.int64)

    def _feasible_around(
        self, x: np.ndarray, count: int, must_stop: Callable[[], bool]
    ) -> Iterator[tuple[float, np.ndarray]]:
        first = self.effects(x)
        breaking = np.flatnonzero(first.violation > 0)
        breaking = breaking[np.lexsort((first.objective[breaking], first.violation[breaking]))][:FIRST_STEPS]
        starts = ((_moved(x, first.variables[k], first.strides[k]), first.objective[k]) for k in breaking)
        for start, added in itertools.chain([(x, 0.0)], starts):
            if must_stop():
                return
            variables, strides, violation, objective = self.effects(start)
            mending = np.flatnonzero(violation <= -(1 - 1e-9) * self._rows.violations(start).sum())
            for k in mending[np.argsort(objective[mending])][: 2 * count]:
                yield added + objective[k], _moved(start, variables[k], strides[k])


def _moved(x: np.ndarray, variable: int, stride: int) -> np.ndarray:
    moved = x.copy()
    moved[variable] += stride
    return moved
