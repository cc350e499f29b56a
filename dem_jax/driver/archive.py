"""The best distinct answers so far, rescored in float64 on the user's problem."""

import math
import time
from typing import NamedTuple

import numpy as np

from dem_jax.core.problem import Problem


class Answer(NamedTuple):
    objective: float
    x: np.ndarray


class Archive:
    """Holds up to `keep` answers, best first.

    Attributes:
        started: when the solve began, on the clock of `time.perf_counter`.
        trace: (seconds since then, objective) at each improvement.
        stage: what found the best answer.
    """

    def __init__(self, problem: Problem, keep: int, target: float | None, started: float) -> None:
        self.problem, self.keep, self.target, self.started = problem, keep, target, started
        self.answers: list[Answer] = []
        self.trace: list[tuple[float, float]] = []
        self.stage = ""

    @property
    def best(self) -> Answer:
        return self.answers[0]

    @property
    def reached_target(self) -> bool:
        if self.target is None or not self.answers:
            return False
        return self.problem.sign * (self.best.objective - self.target) <= 1e-12 * abs(self.target)

    def is_as_good_as_best(self, objective: float) -> bool:
        return math.isclose(objective, self.best.objective, rel_tol=1e-13)

    def offer(self, assignments: np.ndarray, stage: str) -> float:
        """Consider each column, and return the best objective among them. Among equals, earlier offers stay ahead."""
        problem, before = self.problem, self.best.objective if self.answers else None
        seen, offered = {self._identity(answer.x): answer.objective for answer in self.answers}, []
        for x in np.array(assignments.T, np.int64):
            if (identity := self._identity(x)) not in seen:
                seen[identity] = problem.evaluate(x)
                self.answers.append(Answer(seen[identity], x))
            offered.append(problem.sign * seen[identity])
        self.answers.sort(key=lambda answer: problem.sign * answer.objective)
        del self.answers[self.keep :]
        if self.answers and self.best.objective != before:
            self.stage = stage
            self.trace.append((time.perf_counter() - self.started, self.best.objective))
        return problem.sign * min(offered)

    def offer_spins(self, spins: np.ndarray, stage: str) -> float:
        """`offer` for columns of spins of the problem's `spin_form`."""
        if self.keep > 1 and self.problem.kind != "maxcut":
            spins = np.hstack([spins, -spins])  # Without fields the mirror image is another answer, as good.
        return self.offer(self.problem.from_spins(spins), stage)

    def _identity(self, x: np.ndarray) -> bytes:
        """A cut and its mirror image are one answer."""
        return np.packbits(x == x[:1] if self.problem.kind == "maxcut" else x > 0).tobytes()
