"""The best distinct answers so far, rescored in float64 on the user's problem."""

import functools
import math
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from dem_jax.core.problem import Problem, adds_exactly, is_better, objective_at

Lift = Callable[[np.ndarray], np.ndarray]


class Answer(NamedTuple):
    """`x` has 8 bits a variable. `miss` is the sum of the amounts by which it breaks the constraints."""

    objective: float
    x: np.ndarray
    miss: float = 0.0


class Gain(NamedTuple):
    """What the `callback` of `solve` is handed at each better answer. The fields are those of a `Result`."""

    x: np.ndarray
    objective: float
    feasible: bool
    stage: str
    seconds: float
    labels: tuple[Hashable, ...]

    @property
    def assignment(self) -> dict[Hashable, int]:
        return dict(zip(self.labels, self.x.tolist(), strict=True))


class Archive:
    """Holds up to `keep` answers, by least miss and then best objective. One that is feasible drives out all others.

    Attributes:
        started: when the solve began, on the clock of `time.perf_counter`.
        trace: (seconds since then, objective) at each better feasible answer.
        stage: what found the best answer.
        on_gain: called at each better answer.
        on_run: called with the steps of each run that ends, and all its samples as columns.
    """

    def __init__(self, problem: Problem, keep: int, target: float | None, started: float) -> None:
        self.problem, self.keep, self.target, self.started = problem, keep, target, started
        self.answers: list[Answer] = []
        self._by_identity: dict[bytes, Answer] = {}
        self.trace: list[tuple[float, float]] = []
        self.stage = ""
        self.on_gain: Callable[[Gain], object] | None = None
        self.on_run: Callable[[int, np.ndarray], object] | None = None

    @property
    def best(self) -> Answer:
        return self.answers[0]

    @property
    def reached_target(self) -> bool:
        if self.target is None or not self.answers or self.best.miss:
            return False
        return self.problem.sign * (self.best.objective - self.target) <= 1e-12 * abs(self.target)

    def is_as_good_as_best(self, objective: float) -> bool:
        return math.isclose(objective, self.best.objective, rel_tol=1e-13)

    def offer(self, assignments: np.ndarray, stage: str) -> float:
        """Consider each column, and return the best feasible objective among them, or NaN.

        Among equals, earlier offers stay ahead.
        """
        before, held = self.best if self.answers else None, len(self.answers)
        seen, offered = self._by_identity, []
        for x in assignments.T:
            if (identity := self._identity(x)) not in seen:
                seen[identity] = scored(self.problem, x.astype(np.int8))
                self.answers.append(seen[identity])
            offered.append(seen[identity])
        leader = functools.reduce(self._better, self.answers[held:], self.answers[0])
        self.answers.sort(key=lambda answer: (answer is not leader, self._rank(answer)))
        self.answers = [answer for answer in self.answers[: self.keep] if self.best.miss or not answer.miss]
        kept = set(map(id, self.answers))
        self._by_identity = {identity: answer for identity, answer in seen.items() if id(answer) in kept}
        if self.best is not before:
            self.stage, seconds, (objective, x, miss) = stage, time.perf_counter() - self.started, self.best
            if not miss:
                self.trace.append((seconds, objective))
            if self.on_gain is not None:
                self.on_gain(Gain(x.astype(np.int64), objective, not miss, stage, seconds, self.problem.labels))
        best = min(offered, key=self._rank)
        return math.nan if best.miss else best.objective

    def offer_spins(self, spins: np.ndarray, stage: str) -> float:
        """`offer` for columns of spins of the problem's `spin_form`."""
        if self.keep > 1 and self.problem.kind != "maxcut":
            spins = np.hstack([spins, -spins])  # Without fields the mirror image is another answer, as good.
        return self.offer(self.problem.from_spins(spins), stage)

    def offer_bits(self, bits: np.ndarray, stage: str) -> float:
        """`offer` for columns of the problem's `to_qubo`."""
        return self.offer(self.problem.from_bits(bits), stage)

    def _better(self, earlier: Answer, later: Answer) -> Answer:
        """Objectives that round to one float64, as they do beside a large offset, may still differ."""
        first, second = self._rank(earlier), self._rank(later)
        if first == second and not self._adds_exactly:
            return later if is_better(self.problem, later.x, earlier.x) else earlier
        return later if second < first else earlier

    @functools.cached_property
    def _adds_exactly(self) -> bool:
        return adds_exactly(self.problem)

    def _rank(self, answer: Answer) -> tuple[float, float]:
        return rank(self.problem, answer)

    def _identity(self, x: np.ndarray) -> bytes:
        """A cut and its mirror image are one answer, unless constraints tell the sides apart."""
        is_cut = self.problem.kind == "maxcut" and not self.problem.constraints
        return np.packbits(x == x[:1] if is_cut else x > 0).tobytes()


def scored(problem: Problem, x: np.ndarray) -> Answer:
    miss = float(problem.constraints.misses(x).sum()) if problem.constraints else 0.0
    return Answer(objective_at(problem, x), x, miss)


def rank(problem: Problem, answer: Answer) -> tuple[float, float]:
    """Lower is better. Misses that differ only by rounding count as equal."""
    return float(f"{answer.miss:.11e}"), problem.sign * answer.objective


class Relay(Archive):
    """The archive of a QUBO that stands for the `parent`'s problem. It hands on all that it is offered.

    Args:
        lift: from its own assignments to those of the parent's `to_qubo`, as columns.
        is_exact: whether its best answers are sure to be the parent's.
        lift_reads: in place of `lift`, for the samples that go to `on_run`.
    """

    def __init__(
        self, qubo: Problem, parent: Archive, lift: Lift, is_exact: bool = False, lift_reads: Lift | None = None
    ) -> None:
        super().__init__(qubo, parent.keep, None, parent.started)
        self._parent, self._lift, self.is_exact = parent, lift, is_exact
        if (on_run := parent.on_run) is not None:
            self.on_run = lambda steps, samples: on_run(steps, parent.problem.from_bits((lift_reads or lift)(samples)))

    @property
    def reached_target(self) -> bool:
        return self._parent.reached_target

    def offer(self, assignments: np.ndarray, stage: str) -> float:
        name = "enumeration" if stage == "exact" and not self.is_exact else stage
        self._parent.offer_bits(self._lift(np.asarray(assignments, np.int64)), name)
        return super().offer(assignments, stage)
