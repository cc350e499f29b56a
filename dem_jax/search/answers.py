"""An assignment with its score on a problem, and the order of such answers.

Answers are compared by their *rank*: first by how far they break the hard rows, and then by the
objective. When maximising, a feasible answer worth 7 has the rank (0, -7). It comes before one
worth 9 with a violation of 1, whose rank is (1, -9).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dem_jax.model.completion import Completed
from dem_jax.model.problem import Problem, completed, misses_at, objective_at

Rank = tuple[float, float]
"""The total violation, and then the objective turned to minimise. Lower is better."""
WORST: Rank = (math.inf, math.inf)
SAME_VALUE = 1e-13
"""Objectives that differ by this share come from adding the same terms in another order."""
VIOLATION_DIGITS = 12
"""A rank keeps this many digits of the violation, so that rounding does not decide the order."""


class Answer(NamedTuple):
    """An assignment, and what it is worth.

    Attributes:
        x: the discrete variables, in 8 bits each unless some are integers.
        objective: at `point`.
        violation: the sum of the amounts by which that breaks hard rows.
        rank: by which answers are compared.
        point: `x`, with the best continuous values for it.
    """

    x: np.ndarray
    objective: float
    violation: float
    rank: Rank
    point: Completed


def scored(
    problem: Problem, x: np.ndarray, seconds_left: Callable[[], float] = lambda: math.inf
) -> Answer:
    x = x.astype(np.int64 if problem.kind == "integer" else np.int8)
    point = completed(problem, x, seconds_left)
    rows = problem.constraints
    objective = objective_at(problem, point.values)
    violation = float(misses_at(problem, point) @ ~rows.all_prices.is_soft) if rows else 0.0
    rounded = float(f"{violation:.{VIOLATION_DIGITS - 1}e}")
    rank = (rounded, problem.sign * objective)
    return Answer(x, objective, violation, rank, point)


def is_as_good(rank: Rank, other: Rank) -> bool:
    """Whether `rank` is no worse than `other`, but for rounding in the objective."""
    if rank <= other:
        return True
    has_same_violation = rank[0] == other[0]
    return has_same_violation and math.isclose(rank[1], other[1], rel_tol=SAME_VALUE)
