"""Descent, fusion and runners-up that score each assignment afresh.

They are for a problem whose continuous variables cannot be left out, or whose integers have no bounds. There, what a
step does is known only once the continuous variables have followed it.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from dem_jax.model.bounds import LARGEST_VALUE, WIDEST_RANGE
from dem_jax.model.problem import Problem, needs_a_program, rows_of
from dem_jax.search.answers import Answer, scored

WORK_OF_A_CALL, WORK_OF_A_PROGRAM, WORK_A_TERM = 2_000_000, 30_000_000, 200


class Rescoring:
    """It has the methods of `Steps`. `work` is about the operations between two calls of `must_stop`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        terms = rows_of(problem).over_terms.matrix.nnz + problem.quadratic.nnz + len(problem.linear)
        self.work = (
            WORK_OF_A_PROGRAM if needs_a_program(problem) else WORK_OF_A_CALL
        ) + WORK_A_TERM * terms

    def descended(self, x: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """A step that gains is tried again at twice the length. No variable moves further than a search could."""
        best = scored(self._problem, x)
        lower = np.maximum(
            self._problem.bounds.lower, np.maximum(x - float(WIDEST_RANGE), -LARGEST_VALUE)
        )
        upper = np.minimum(
            self._problem.bounds.upper, np.minimum(x + float(WIDEST_RANGE), LARGEST_VALUE)
        )
        failures = 0
        for variable, stride in itertools.cycle(self._steps()):
            failures += 1
            while lower[variable] <= int(best.x[variable]) + stride <= upper[variable]:
                if must_stop():
                    return best.x.astype(np.int64)
                if (trial := self._moved(best.x, variable, stride)).rank >= best.rank:
                    break
                best, stride, failures = trial, 2 * stride, 0
            if failures >= 2 * len(x):
                break
        return best.x.astype(np.int64)

    def fused(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, with the other's value of each variable where that is better."""
        best = scored(self._problem, x)
        for variable in np.flatnonzero(x != other).tolist():
            trial = self._moved(best.x, variable, other[variable] - x[variable])
            best = trial if trial.rank < best.rank else best
        return best.x.astype(np.int64)

    def runners_up(
        self, known: np.ndarray, count: int, must_stop: Callable[[], bool]
    ) -> np.ndarray:
        """The best `count` of these feasible rows and of what a best-first search finds around them, as rows."""
        found = {answer.x.tobytes(): answer for answer in (scored(self._problem, x) for x in known)}
        visited, (lower, upper) = set[bytes](), self._problem.bounds
        while True:
            best = sorted(
                (each for each in found.values() if not each.violation), key=lambda each: each.rank
            )[:count]
            centre = next((each.x for each in best if each.x.tobytes() not in visited), None)
            if centre is None or len(visited) >= count or must_stop():
                return np.array([each.x for each in best], np.int64).reshape(-1, len(lower))
            visited.add(centre.tobytes())
            for variable, stride in itertools.takewhile(lambda _: not must_stop(), self._steps()):
                if lower[variable] <= centre[variable] + stride <= upper[variable]:
                    near = self._moved(centre, variable, stride)
                    found.setdefault(near.x.tobytes(), near)

    def _steps(self) -> Iterator[tuple[int, int]]:
        return itertools.product(range(self._problem.n), (-1, 1))

    def _moved(self, x: np.ndarray, variable: int, stride: int) -> Answer:
        moved = x.astype(np.int64)
        moved[variable] += stride
        return scored(self._problem, moved)
