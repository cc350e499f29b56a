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

from dem_jax.model.bounds import Bounds
from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, gradient_at, objective_at, rows_of
from dem_jax.model.touches import Touches

STRIDE_RATIO = 4
"""A descent tries strides that are powers of this, so that it crosses a wide range in few moves."""
ROUNDING = 64 * EPSILON
"""A change of this share of the terms that it comes from is none."""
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
        self._is_hard_row, self._is_hard = ~self._rows.all_prices.is_soft, ~self._prices.is_soft
        self._pairs = sp.csr_array(problem.quadratic + problem.quadratic.T)
        self.work = 30 * (len(self._rows.terms.rows) + problem.n) + 50_000

    def effects(self, x: np.ndarray, sizes: tuple[int, ...] = (1,), gradient: np.ndarray | None = None) -> Effects:
        """Of a stride of each size, down and up, for every variable that has room for it."""
        problem, touches, x = self._problem, self._touches, x.astype(np.float64)
        values, slopes = self._rows.values(x)[touches.rows], touches.slopes(x)
        gradient = gradient_at(problem, x) if gradient is None else gradient
        before, (lower, upper), found = self._ranges.violations(values), problem.bounds, []
        for strides in _strides(x, problem.bounds, sizes):
            own = strides[touches.variables]
            after = self._ranges.violations(values + own * (slopes + own * touches.squares))
            violation = np.bincount(touches.variables, (after - before) * self._is_hard, problem.n)
            objective = problem.sign * strides * (gradient + strides * self._squares)
            if self._rows.prices:
                added = self._prices.of(after) - self._prices.of(before)
                objective += np.bincount(touches.variables, added, problem.n)
            fits = np.flatnonzero((lower <= x + strides) & (x + strides <= upper))
            found.append((fits, strides[fits].astype(np.int64), violation[fits], objective[fits]))
        return Effects(*map(np.concatenate, zip(*found, strict=True)))

    def descended(self, x: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """Unless it is stopped, no step of one improves what it returns."""
        widest, x = self._problem.bounds.ranges.max(initial=1), x.astype(np.int64)
        sizes = tuple(itertools.takewhile(lambda size: size <= widest, (STRIDE_RATIO**k for k in itertools.count())))
        gradient, misses = gradient_at(self._problem, x.astype(np.float64)), self._rows.misses(x)
        while not must_stop():
            for variable, stride in self._improvements(x, sizes, gradient, misses):
                moved = _moved(x, variable, stride)
                new_misses = self._rows.misses(moved)
                if self._is_gain(x, variable, stride, gradient, misses, new_misses):
                    row = slice(*self._pairs.indptr[variable : variable + 2])
                    gradient[self._pairs.indices[row]] += stride * self._pairs.data[row]
                    x, misses = moved, new_misses
                    break
            else:
                break
        return x

    def _improvements(
        self, x: np.ndarray, sizes: tuple[int, ...], gradient: np.ndarray, misses: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """Moves that seem better, the likeliest first. Rounding may make them seem so."""
        variables, strides, violation, objective = self.effects(x, sizes, gradient)
        violation[np.abs(violation) <= ROUNDING * (misses @ self._is_hard_row)] = 0
        better = np.flatnonzero((violation < 0) | ((violation == 0) & (objective < 0)))
        for k in better[np.lexsort((objective[better], violation[better]))]:
            yield int(variables[k]), int(strides[k])

    def _is_gain(
        self, x: np.ndarray, variable: int, stride: int, gradient: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> bool:
        """By the rows' own verdicts, and by more than rounding. `before` and `after` are their misses."""
        added = (after - before) @ self._is_hard_row
        if abs(added) > ROUNDING * (before @ self._is_hard_row):
            return bool(added < 0)
        row, changed = slice(*self._pairs.indptr[variable : variable + 2]), np.flatnonzero(before != after)
        terms = abs(self._problem.linear[variable]) + np.abs(self._pairs.data[row] * x[self._pairs.indices[row]]).sum()
        old, new = (self._rows.all_prices.at(changed).of(each[changed]).sum() for each in (before, after))
        change = self._problem.sign * stride * (gradient[variable] + stride * self._squares[variable]) + new - old
        return bool(change < -ROUNDING * (abs(stride) * terms + old))

    def fused(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, with the other's values in each cluster of their differences where that is better.

        Couplings and rows both join clusters, so what each does is independent of the others.
        """
        differs, rows, touches = np.flatnonzero(x != other), self._rows, self._touches
        strides, pairs, count = (other - x)[differs], self._pairs[differs][:, differs], len(differs)
        in_rows = sp.csc_array((np.ones(len(touches.rows)), (touches.rows, touches.variables)), rows.matrix.shape)
        links = sp.block_array([[abs(pairs), None], [in_rows[:, differs], sp.eye_array(len(rows))]])
        clusters, cluster = connected_components(links, directed=False)
        of_variables, of_rows = cluster[:count], cluster[count:]
        gradient = gradient_at(self._problem, x.astype(np.float64))[differs]
        before, after = rows.misses(x), rows.misses(other)
        objective = self._problem.sign * np.bincount(of_variables, strides * (gradient + pairs @ strides / 2), clusters)
        objective = objective + np.bincount(of_rows, rows.all_prices.of(after) - rows.all_prices.of(before), clusters)
        violation = np.bincount(of_rows, (after - before) * self._is_hard_row, clusters)
        violation = np.where(np.abs(violation) > ROUNDING * (before @ self._is_hard_row), violation, 0)
        is_taken = np.zeros(len(x), bool)
        is_taken[differs] = ((violation < 0) | ((violation == 0) & (objective < 0)))[of_variables]
        return np.where(is_taken, other, x)

    def runners_up(self, known: np.ndarray, count: int, must_stop: Callable[[], bool]) -> np.ndarray:
        """The best `count` of these feasible rows and of what a best-first search finds around them, as rows."""
        waiting = [(self._problem.sign * objective_at(self._problem, x), tuple(x.tolist())) for x in known]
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


def _strides(x: np.ndarray, bounds: Bounds, sizes: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Each variable's stride of each size, inwards and then the other way, if any has room for that."""
    inwards = np.where(x < bounds.upper, 1.0, -1.0)
    is_any_inside = ((bounds.lower < x) & (x < bounds.upper)).any()
    for size in sizes:
        yield from [size * inwards, -size * inwards][: 1 + is_any_inside]


def _moved(x: np.ndarray, variable: int, stride: int) -> np.ndarray:
    moved = x.copy()
    moved[variable] += stride
    return moved
