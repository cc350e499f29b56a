"""What every transform is: another problem, the maps between their assignments, and what its optimum says."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from dem_jax.model.problem import Problem

Map: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""From assignments as columns to assignments as columns."""


class Guarantee(IntEnum):
    """What the optimum of a transformed problem is to the original. A chain has that of its weakest link."""

    GUESS = 0
    """Perhaps nothing."""
    RELAXATION = 1
    """A bound, which may not lift to a feasible answer."""
    NEARLY_EXACT = 2
    """The optimum, unless a tolerance has decided something wrongly."""
    EXACT = 3
    """The optimum, but for how float64 rounds sums of the objective's coefficients."""


@dataclass(frozen=True, eq=False)
class Transform:
    """A problem that stands for an original one. A feasible answer has the same `sign * objective` in both.

    Attributes:
        problem: the one to search.
        lift: from its assignments to the original's. This is the postsolve.
        restrict: the other way, as nearly as it can be done.
        guarantee: what its optimum is to the original.
        note: what the user is told if it is searched.
        error: the most by which the two objectives differ, if terms have cancelled on the way.
    """

    problem: Problem
    lift: Map
    restrict: Map
    guarantee: Guarantee = Guarantee.EXACT
    note: str = ""
    error: float = 0.0

    @classmethod
    def none(cls, problem: Problem) -> "Transform":
        return cls(problem, np.asarray, np.asarray)

    def then(self, further: "Transform") -> "Transform":
        """`further` must be a transform of this one's problem."""
        return Transform(
            further.problem,
            lambda assignments: self.lift(further.lift(assignments)),
            lambda assignments: further.restrict(self.restrict(assignments)),
            min(self.guarantee, further.guarantee),
            further.note or self.note,
            self.error + further.error,
        )


class Context(NamedTuple):
    """What a transform may need to know about the solve.

    Attributes:
        keeps_runners_up: whether answers other than the best are wanted, so that no variable may be decided.
        seconds_left: for this transform. With none left, it returns what it has.
        rng: if given, `lift` chooses at random among answers that are equally good.
    """

    keeps_runners_up: bool = False
    seconds_left: Callable[[], float] = lambda: math.inf
    rng: np.random.Generator | None = None

    def must_stop(self) -> bool:
        return self.seconds_left() <= 0


Transformer: TypeAlias = Callable[[Problem, Context], Transform | None]
"""It gives None if it does not apply, and `Transform.none` if it applies and finds nothing to do."""


def as_qubo(problem: Problem) -> Transform:
    if problem.kind == "qubo":
        return Transform.none(problem)
    moves_limits = problem.constraints is not None and problem.constraints.rounding.any()
    guarantee = Guarantee.NEARLY_EXACT if moves_limits else Guarantee.EXACT
    return Transform(problem.to_qubo(), problem.from_bits, lambda spins: (spins > 0).astype(np.int8), guarantee)
