"""Descent, fusion and runners-up that score each assignment afresh.

They are for a problem whose continuous variables cannot be left out, or whose integers have no
bounds. There, what a step does is known only once the continuous variables have followed it.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from dem_jax.model.bounds import LARGEST_VALUE, WIDEST_RANGE
from dem_jax.model.problem import Problem, needs_a_program, rows_of
from dem_jax.search.answers import Answer, scored

WORK_OF_A_CALL = 2_000_000
"""About the operations that it takes to score one assignment, however small the problem."""
WORK_OF_A_PROGRAM = 30_000_000
"""The same, if a program must be solved for the continuous variables."""
WORK_A_TERM = 200
"""What each term of the objective and the rows adds to that."""
STRIDES = (-1, 1)
"""The steps that are tried on each variable."""


class Rescoring:
    """It has the methods of `Steps`.

    Attributes:
        work: about the operations between two calls of `must_stop`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        terms = rows_of(problem).over_terms.matrix.nnz + problem.quadratic.nnz + len(problem.linear)
        overhead = WORK_OF_A_PROGRAM if needs_a_program(problem) else WORK_OF_A_CALL
        self.work = overhead + WORK_A_TERM * terms

    def descended(self, x: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """Take steps until none gains. One that does is tried again at twice the length."""
        best = scored(self._problem, x)
        lower, upper = self._reach(x)
        failures = 0
        for variable, stride in itertools.cycle(self._steps()):
            failures += 1
            while lower[variable] <= int(best.x[variable]) + stride <= upper[variable]:
                if must_stop():
                    return best.x.astype(np.int64)
                trial = self._moved(best.x, variable, stride)
                if trial.rank >= best.rank:
                    break
                best = trial
                stride *= 2
                failures = 0
            has_tried_every_step = failures >= len(STRIDES) * len(x)
            if has_tried_every_step:
                break
        return best.x.astype(np.int64)

    def fused(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`x`, with the other's value of each variable where that is better."""
        best = scored(self._problem, x)
        for variable in np.flatnonzero(x != other).tolist():
            trial = self._moved(best.x, variable, other[variable] - x[variable])
            if trial.rank < best.rank:
                best = trial
        return best.x.astype(np.int64)

    def runners_up(
        self, known: np.ndarray, count: int, must_stop: Callable[[], bool]
    ) -> np.ndarray:
        """The best `count` of `known` and of what a best-first search finds around them.

        `known` holds feasible assignments as rows, and so does the result.
        """
        answers = (scored(self._problem, x) for x in known)
        found = {answer.x.tobytes(): answer for answer in answers}
        visited = set[bytes]()
        lower, upper = self._problem.bounds
        while True:
            feasible = (each for each in found.values() if not each.violation)
            best = sorted(feasible, key=lambda each: each.rank)[:count]
            centre = next((each.x for each in best if each.x.tobytes() not in visited), None)
            if centre is None or len(visited) >= count or must_stop():
                return np.array([each.x for each in best], np.int64).reshape(-1, len(lower))
            visited.add(centre.tobytes())
            for variable, stride in self._steps():
                if must_stop():
                    break
                if lower[variable] <= centre[variable] + stride <= upper[variable]:
                    near = self._moved(centre, variable, stride)
                    found.setdefault(near.x.tobytes(), near)

    def _reach(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, narrowed so that no variable moves further from `x` than a search could."""
        bounds = self._problem.bounds
        lowest = np.maximum(x - float(WIDEST_RANGE), -LARGEST_VALUE)
        highest = np.minimum(x + float(WIDEST_RANGE), LARGEST_VALUE)
        return np.maximum(bounds.lower, lowest), np.minimum(bounds.upper, highest)

    def _steps(self) -> Iterator[tuple[int, int]]:
        return itertools.product(range(self._problem.n), STRIDES)

    def _moved(self, x: np.ndarray, variable: int, stride: int) -> Answer:
        moved = x.astype(np.int64)
        moved[variable] += stride
        return scored(self._problem, moved)
