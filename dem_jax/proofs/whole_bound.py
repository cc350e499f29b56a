"""The bound that a proof has reached, in the whole numbers that it works in."""

import math
from functools import cached_property

import numpy as np

from dem_jax.model.exact import EPSILON
from dem_jax.model.grids import rounded_up_to_grid, whole_step
from dem_jax.proofs.gap import every_term_at_its_best, trivial_bound
from dem_jax.transforms.integer_form import LAST_DIGITS, UNRESOLVED, IntegerForm


class WholeBound:
    """Values are those of the problem in whole numbers, turned to minimise, unless they are called objectives.

    Attributes:
        least: a value that no feasible assignment is below.
        rounding: how much the proof of `least` lost to any rounding of its own.
    """

    def __init__(self, integers: IntegerForm) -> None:
        self.problem, self.integers = integers.given, integers
        self.least = trivial_bound(integers.problem)
        self.rounding = 0.0

    @cached_property
    def _grid(self) -> tuple[int, int]:
        """A value that some assignment has, and a step that divides its distance from any other."""
        qubo = self.integers.problem.to_qubo()
        return int(qubo.sign * qubo.offset), whole_step(np.append(qubo.linear, qubo.quadratic.data))

    @cached_property
    def _trivial(self) -> float:
        return self.problem.sign * self.problem.offset + every_term_at_its_best(self.problem)

    @property
    def tolerance(self) -> float:
        """The most by which an assignment can beat an answer that closes the gap, as an objective."""
        return self.integers.tolerance + self.integers.is_rounded * self.integers.unit * self.rounding

    def value(self, x: np.ndarray) -> float:
        return self.problem.sign * self.integers.problem.evaluate(x)

    def raise_to(self, least: float, rounding: float = 0.0) -> None:
        if (rounded := rounded_up_to_grid(least, *self._grid)) > self.least:
            self.least, self.rounding = rounded, rounding

    def raise_to_objective(self, least: float, rounding: float = 0.0) -> None:
        """`least` is a bound on `sign * objective` of the given problem, and `rounding` is in the same units."""
        offset, integers = self.problem.sign * self.problem.offset, self.integers
        least -= offset + integers.error + 16 * EPSILON * (abs(least) + abs(offset))
        if math.isfinite(least / integers.unit):
            self.raise_to(least / integers.unit, rounding / integers.unit)

    def bound(self) -> float:
        """An objective that no feasible assignment can beat."""
        problem, integers = self.problem, self.integers
        if not integers.error:
            return problem.sign * integers.unit * self.least + problem.offset
        least = problem.sign * problem.offset + (integers.unit * self.least - integers.error)
        least -= 2 * LAST_DIGITS * integers.unit * abs(self.least) * (not integers.is_rounded)  # The step's own error.
        return problem.sign * max(least, self._trivial)

    def is_met_by(self, x: np.ndarray) -> bool:
        """Whether a feasible assignment leaves nothing to prove."""
        integers = self.integers
        allowed = UNRESOLVED + 2 * integers.error / integers.unit + self.rounding if integers.is_rounded else 0
        return self.value(x) - self.least <= allowed
