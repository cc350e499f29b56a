"""The answers that all subsolvers share, scored in float64 on the user's problem."""

import functools
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from dem_jax.model.problem import Problem, adds_exactly, is_better
from dem_jax.search.answers import WORST, Answer, Rank, scored

ELITE = 8

Listener = Callable[[Answer, str, float], object]
"""It is handed a new incumbent, what found it, and the seconds since the solve began."""


class Pool:
    """Up to `keep` distinct answers, best first. A feasible one drives out all others.

    Any thread may offer. `seconds_left` is for the LP that an answer's continuous values may take.

    Attributes:
        answers: the first is the *incumbent*.
        elite: with rows or integers, the best few feasible answers, whatever `keep` is.
        stage: what found the incumbent.
        gained_at: when, by `time.perf_counter`.
        trace: (seconds since `started`, objective) at each better feasible answer.
        listeners: called at each new incumbent, with the lock held.
    """

    def __init__(
        self,
        problem: Problem,
        keep: int = 1,
        started: float = 0.0,
        seconds_left: Callable[[], float] = lambda: math.inf,
    ) -> None:
        self.problem = problem
        self.keep = keep
        self.started = started
        self.answers: list[Answer] = []
        self.elite: list[Answer] = []
        self.stage = ""
        self.gained_at = started
        self.trace: list[tuple[float, float]] = []
        self.listeners: list[Listener] = []
        self.lock = threading.RLock()
        self._seconds_left = seconds_left
        self._by_identity: dict[bytes, Answer] = {}

    @property
    def incumbent(self) -> Answer:
        return self.answers[0]

    @property
    def best_rank(self) -> Rank:
        return self.incumbent.rank if self.answers else WORST

    @property
    def needs_an_answer(self) -> bool:
        """Whether it has none that is feasible."""
        return not self.answers or self.incumbent.violation > 0

    def as_columns(self) -> np.ndarray:
        return np.column_stack([answer.x for answer in self.answers])

    def offer(self, assignments: np.ndarray, stage: str) -> Rank:
        """Consider each column, and return their best rank. Of equals, the earlier leads."""
        with self.lock:
            seen = self._by_identity
            new = []
            best = WORST
            for x in assignments.T:
                identity = self._identity(x)
                if identity not in seen:
                    seen[identity] = scored(self.problem, x, self._seconds_left)
                    new.append(seen[identity])
                best = min(best, seen[identity].rank)
            before = self.answers[:1]
            self._admit(new)
            if not before or self.incumbent is not before[0]:
                self._note_gain(stage)
            return best

    def _admit(self, new: list[Answer]) -> None:
        leader = functools.reduce(self._better, self.answers[:1] + new)
        ranked = sorted(self.answers + new, key=lambda each: (each is not leader, each.rank))
        best = ranked[: self.keep]
        self.answers = [each for each in best if leader.violation or not each.violation]
        kept = set(map(id, self.answers))
        seen = self._by_identity
        self._by_identity = {key: answer for key, answer in seen.items() if id(answer) in kept}
        if self.problem.constraints or self.problem.kind == "integer":
            distinct = {each.x.tobytes(): each for each in self.elite + new if not each.violation}
            self.elite = sorted(distinct.values(), key=lambda each: each.rank)[:ELITE]

    def _note_gain(self, stage: str) -> None:
        self.stage = stage
        self.gained_at = time.perf_counter()
        seconds = self.gained_at - self.started
        if not self.incumbent.violation:
            self.trace.append((seconds, self.incumbent.objective))
        for listener in self.listeners:
            listener(self.incumbent, stage, seconds)

    def _better(self, earlier: Answer, later: Answer) -> Answer:
        """Objectives that round to one float64, as beside a large offset, may still differ."""
        if earlier.rank == later.rank and not self._adds_exactly:
            has_gained = is_better(self.problem, later.point.values, earlier.point.values)
        else:
            has_gained = later.rank < earlier.rank
        return later if has_gained else earlier

    @functools.cached_property
    def _adds_exactly(self) -> bool:
        return adds_exactly(self.problem)

    def _identity(self, x: np.ndarray) -> bytes:
        """A cut and its mirror image are one answer, unless constraints tell the sides apart."""
        if self.problem.kind == "integer":
            return x.astype(np.int64).tobytes()
        is_cut = self.problem.kind == "maxcut" and not self.problem.constraints
        return np.packbits(x == x[:1] if is_cut else x > 0).tobytes()
