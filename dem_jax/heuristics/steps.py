"""Descent and fusion on the host, by steps of single variables.

They take a QUBO or an integer problem with any rows. Better means a smaller violation, and then a better objective.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.heuristics.moves import Moves
from dem_jax.model.exact import EPSILON
from dem_jax.model.problem import Problem, objective_at

STRIDE_RATIO = 4
"""A descent tries strides that are powers of this, so that it crosses a wide range in few moves."""
MANY = 128
"""The fewest moves that are tried together."""
ROUNDING = 64 * EPSILON
"""A change of this share of the terms that it comes from is none."""


class Steps:
    """`work` is about the operations that one look at all moves takes."""

    def __init__(self, problem: Problem) -> None:
        self.moves = Moves(problem)
        self.work = self.moves.work + 50_000
        self._problem = problem
        self._rows = self.moves.rows
        self._pairs = self.moves.pairs
        self._squares = self._pairs.diagonal() / 2
        self._is_hard_row = ~self._rows.all_prices.is_soft

    def descended(self, x: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """Unless it is stopped, no step of one improves what it returns."""
        widest, x = self._problem.bounds.ranges.max(initial=1), x.astype(np.int64)
        sizes = tuple(itertools.takewhile(lambda size: size <= widest, (STRIDE_RATIO**k for k in itertools.count())))
        gradient, misses = self.moves.gradients(x.astype(np.float64)), self._rows.misses(x)
        while not must_stop():
            variables, strides = self._improvements(x, sizes, gradient, misses)
            if (moved := self._many_at_once(x, variables, strides)) is not None:
                x = moved
                gradient, misses = self.moves.gradients(x.astype(np.float64)), self._rows.misses(x)
                continue
            for variable, stride in zip(variables.tolist(), strides.tolist(), strict=True):
                new_misses = self._rows.misses(_moved(x, variable, stride))
                if self._is_gain(x, variable, stride, gradient, misses, new_misses):
                    self.moves.make(x, gradient, variable, stride)
                    misses = new_misses
                    break
            else:
                break
        return x

    def _improvements(
        self, x: np.ndarray, sizes: tuple[int, ...], gradient: np.ndarray, misses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variables and strides of the moves that seem better, the likeliest first. Rounding may deceive."""
        by_size = [self.moves.effects(1.0 * x[None], gradient[None], size=size) for size in sizes or (1,)]
        strides, objective, violation, _ = (np.hstack(each)[0] for each in zip(*by_size, strict=True))
        violation[np.abs(violation) <= ROUNDING * (misses @ self._is_hard_row)] = 0
        is_better = (violation < 0) | ((violation == 0) & (objective < 0))
        better = np.flatnonzero(is_better & np.isfinite(objective))
        better = better[np.lexsort((objective[better], violation[better]))]
        return np.take(self.moves.variables, better, mode="wrap"), strides[better].astype(np.int64)

    def _many_at_once(self, x: np.ndarray, variables: np.ndarray, strides: np.ndarray) -> np.ndarray | None:
        """On a large problem few moves get in each other's way, so the best of them are tried together."""
        if len(variables) < 2 * MANY:
            return None
        best_of_each = np.sort(np.unique(variables, return_index=True)[1])
        count, before = len(best_of_each) // 2, self._rank(x)
        while count >= MANY:
            moved, chosen = x.copy(), best_of_each[:count]
            moved[variables[chosen]] += strides[chosen]
            if self._rank(moved) < before:
                return moved
            count //= 4
        return None

    def _rank(self, x: np.ndarray) -> tuple[float, float]:
        return self._rows.violations(x).sum(), self._problem.sign * objective_at(self._problem, x)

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
        change = stride * (gradient[variable] + stride * self._squares[variable]) + new - old
        return bool(change < -ROUNDING * (abs(stride) * terms + old))

    def fused(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, with the other's values in each cluster of their differences where that is better.

        Couplings and rows both join clusters, so what each does is independent of the others.
        """
        differs, rows, touches = np.flatnonzero(x != other), self._rows, self.moves.touches
        strides, pairs, count = (other - x)[differs], self._pairs[differs][:, differs], len(differs)
        in_rows = sp.csc_array((np.ones(len(touches.rows)), (touches.rows, touches.variables)), rows.matrix.shape)
        links = sp.block_array([[abs(pairs), None], [in_rows[:, differs], sp.eye_array(len(rows))]])
        clusters, cluster = connected_components(links, directed=False)
        of_variables, of_rows = cluster[:count], cluster[count:]
        gradient = self.moves.gradients(x.astype(np.float64))[differs]
        before, after = rows.misses(x), rows.misses(other)
        objective = np.bincount(of_variables, strides * (gradient + pairs @ strides / 2), clusters)
        objective = objective + np.bincount(of_rows, rows.all_prices.of(after) - rows.all_prices.of(before), clusters)
        violation = np.bincount(of_rows, (after - before) * self._is_hard_row, clusters)
        violation = np.where(np.abs(violation) > ROUNDING * (before @ self._is_hard_row), violation, 0)
        is_taken = np.zeros(len(x), bool)
        is_taken[differs] = ((violation < 0) | ((violation == 0) & (objective < 0)))[of_variables]
        return np.where(is_taken, other, x)


def _moved(x: np.ndarray, variable: int, stride: int) -> np.ndarray:
    moved = x.copy()
    moved[variable] += stride
    return moved
