"""What each move of one variable would do, for a batch of assignments at once.

A *move* adds a stride to one variable. A bit has one move, its flip. An integer has a second, in
the other direction. The host's descent, its walks and its runners-up all look at moves this way.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.problem import Problem, rows_of
from dem_jax.model.touches import Touches


class Effects(NamedTuple):
    """Each array has a row for each assignment, and all but the last a column for each move.

    Attributes:
        strides: of the moves.
        objective: what each adds to the objective, turned to minimise. It is infinite if the move
            would leave the bounds.
        violation: what each adds to the violations of the hard rows, each times its multiplier.
        violations: of each row as it is, and 0 for a soft one.
    """

    strides: np.ndarray
    objective: np.ndarray
    violation: np.ndarray
    violations: np.ndarray


class Moves:
    """For a QUBO or an integer problem with any rows.

    Attributes:
        variables: the one that each move changes.
        pairs: the couplings of the objective, turned to minimise, in both triangles.
        row_units: for each row, 1 over its largest coefficient.
        work: about the operations of one look at all moves of one assignment.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = rows_of(problem)
        self.touches = Touches.of(self.rows)
        self.pairs = sp.csr_array(problem.sign * (problem.quadratic + problem.quadratic.T))
        self._wide = np.flatnonzero(problem.bounds.ranges > 1)
        self.variables = np.append(np.arange(problem.n), self._wide)
        self._squares = self.pairs.diagonal()[self.variables] / 2
        self._has_squares = bool(self._squares.any())

        # The second move of an integer touches the same rows as its first.
        touches = self.touches
        again = np.flatnonzero(problem.bounds.ranges[touches.variables] > 1)
        self._touch = np.append(np.arange(len(touches.rows)), again)
        second_moves = problem.n + np.searchsorted(self._wide, touches.variables[again])
        self._move = np.append(touches.variables, second_moves)
        self._row = touches.rows[self._touch]
        self._linear = touches.linear[self._touch]
        self._ranges = self.rows.ranges.at(self._row)
        self._prices = self.rows.prices and self.rows.prices.at(self._row)
        self._is_hard = ~self.rows.all_prices.is_soft
        count = len(self._move)
        starts = np.searchsorted(self._move, np.arange(len(self.variables) + 1))
        self._sums = sp.csr_array((np.ones(count), np.arange(count), starts), (len(starts) - 1, count))

        largest = np.zeros(len(self.rows))
        np.maximum.at(largest, self.rows.terms.rows, np.abs(self.rows.terms.values))
        self.row_units = 1 / np.where(largest > 0, largest, 1)
        self.work = 15 * (count + len(self.rows.products)) + 8 * len(self.variables)

    def gradients(self, x: np.ndarray) -> np.ndarray:
        """Of the objective without its prices. Assignments are rows, here and below."""
        return self.problem.sign * self.problem.linear + (self.pairs @ x.T).T

    def effects(
        self,
        x: np.ndarray,
        gradients: np.ndarray,
        multipliers: np.ndarray | float = 1.0,
        size: int = 1,
    ) -> Effects:
        """Of strides of this size. `multipliers` has one number for each row."""
        strides, fits = self._strides(x, size)
        objective = strides * (gradients[:, self.variables] if len(self._wide) else gradients)
        if self._has_squares:
            objective += strides**2 * self._squares
        violation, violations = np.zeros(objective.shape), np.zeros((len(x), 0))
        if len(self.rows):
            values = self.rows.values(x.T).T
            misses = self.rows.ranges.violations(values)
            before = misses[:, self._row]
            after = self._ranges.violations(values[:, self._row] + self._shifts(x, strides))
            violation = self._by_move((after - before) * (multipliers * self._is_hard)[self._row])
            violations = misses * self._is_hard
            if self._prices:
                objective += self._by_move(self._prices.of(after) - self._prices.of(before))
        if fits is not None:
            objective[~fits] = np.inf
        return Effects(strides, objective, violation, violations)

    def make(self, x: np.ndarray, gradient: np.ndarray, variable: int, stride: float) -> None:
        """Move one assignment, and its gradient, in place."""
        x[variable] += stride
        row = slice(*self.pairs.indptr[variable : variable + 2])
        gradient[self.pairs.indices[row]] += stride * self.pairs.data[row]

    def _strides(self, x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray | None]:
        """And whether each stays within the bounds, unless all are sure to."""
        lower, upper = self.problem.bounds
        first = np.where(x < upper, float(size), -float(size))
        if self.problem.kind == "qubo":
            return first, None
        strides = np.hstack([first, -first[:, self._wide]])
        moved = x[:, self.variables] + strides
        return strides, (lower[self.variables] <= moved) & (moved <= upper[self.variables])

    def _shifts(self, x: np.ndarray, strides: np.ndarray) -> np.ndarray:
        """What each move adds to each of its rows."""
        own = strides[:, self._move]
        if not self.rows.products:
            return own * self._linear
        slopes = self._linear + (self.touches.partners @ x.T).T[:, self._touch]
        return own * (slopes + own * self.touches.squares[self._touch])

    def _by_move(self, amounts: np.ndarray) -> np.ndarray:
        return (self._sums @ amounts.T).T
