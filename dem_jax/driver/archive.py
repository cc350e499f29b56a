"""The best distinct answers so far, rescored in float64 on the user's problem."""

import time

import numpy as np

from dem_jax.core.problem import Problem


class Archive:
    def __init__(self, problem: Problem, keep: int, target: float | None, started: float) -> None:
        self.problem, self.keep, self._target, self._started = problem, keep, target, started
        self.answers: list[tuple[float, np.ndarray]] = []
        self.trace: list[tuple[float, float]] = []
        self.stage = ""

    @property
    def reached_target(self) -> bool:
        if self._target is None or not self.answers:
            return False
        return self.problem.sign * (self.answers[0][0] - self._target) <= 1e-12 * abs(self._target)

    @property
    def has_target(self) -> bool:
        return self._target is not None

    def offer(self, assignments: np.ndarray, stage: str) -> None:
        """Consider each column. Among equals, the earlier offer stays ahead."""
        problem, best = self.problem, self.answers[0][0] if self.answers else None
        seen = {self._identity(x) for _, x in self.answers}
        for x in np.array(assignments.T, np.int64):
            if (identity := self._identity(x)) not in seen:
                seen.add(identity)
                self.answers.append((problem.evaluate(x), x))
        self.answers.sort(key=lambda answer: problem.sign * answer[0])
        del self.answers[self.keep :]
        if self.answers and self.answers[0][0] != best:
            self.stage = stage
            self.trace.append((time.perf_counter() - self._started, self.answers[0][0]))

    def offer_spins(self, spins: np.ndarray, stage: str) -> None:
        """Consider each column of spins of the problem's `spin_form`."""
        if self.keep > 1 and self.problem.kind != "maxcut":
            spins = np.hstack([spins, -spins])  # Without fields the mirror image is another answer, as good.
        self.offer(self.problem.from_spins(spins), stage)

    def _identity(self, x: np.ndarray) -> bytes:
        """A cut and its mirror image are one answer."""
        return np.packbits(x == x[:1] if self.problem.kind == "maxcut" else x > 0).tobytes()
