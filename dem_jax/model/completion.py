"""The best values of the continuous variables for an assignment of the discrete ones.

They always lie within their bounds. If no values keep the rows, some rows are broken, and by little.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints
from dem_jax.model.dependence import Definitions, Dependence
from dem_jax.model.exact import EPSILON, as_short_decimals
from dem_jax.model.linear_programs import LinearProgram, Rounding, best_or_nearest
from dem_jax.model.tolerance import allowances

LP_DIGITS = 16
"""The simplex method loses more digits than a sum does, so its values count as this many times their size."""


class Completed(NamedTuple):
    """Columns with a row for every variable, discrete or not.

    Attributes:
        values: of the variables.
        sizes: what the sizes of the terms add up to that each value was worked out from. Rounding is a share of that.
    """

    values: np.ndarray
    sizes: np.ndarray


class _Triangle:
    """Solves some `Definitions` all at once."""

    def __init__(self, rows: Constraints, definitions: Definitions) -> None:
        from scipy.sparse.linalg import splu  # Slow to import, and most problems have no need of it.

        self._rows, self._definitions = rows.only(definitions.rows), definitions
        own = self._rows.matrix[:, definitions.columns]
        self._pivots = np.abs(own.diagonal())[:, None]
        without_signs = 2 * sp.diags_array(self._pivots[:, 0]) - abs(own)
        self._solve, self._solve_sizes = (
            splu(sp.csc_array(each), "NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1).solve
            for each in (own, without_signs)
        )

    def fill_in(self, values: np.ndarray, sizes: np.ndarray) -> None:
        columns, limits = self._definitions.columns, self._definitions.limits[:, None]
        values[columns] = self._solve(limits - self._rows.values(values))
        terms = self._rows.sizes(sizes) + np.abs(limits)
        # Terms of a long chain may cancel at every link. Then their sizes would grow without end, but errors do not.
        most = np.sum(terms / self._pivots, axis=0) + np.abs(values[columns]).sum(axis=0)
        sizes[columns] = np.maximum(np.fmin(self._solve_sizes(terms), most), np.abs(values[columns]))


class Completion:
    """For one problem, whose `costs` are to be minimised."""

    def __init__(self, rows: Constraints, costs: np.ndarray, bounds: Bounds, dependence: Dependence) -> None:
        self._rows, self._costs, self._bounds, self.dependence = rows, costs, bounds, dependence
        self._last: tuple[bytes, Completed] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_triangles"}  # SciPy's cannot be pickled.

    def of(self, x: np.ndarray, seconds_left: Callable[[], float] = lambda: math.inf) -> Completed:
        """For assignments as columns. A linear program that runs out of time leaves its variables nearest to 0."""
        n, key, last = len(x), repr(x.shape).encode() + x.astype(np.float64).tobytes(), self._last
        if last is not None and last[0] == key:
            return last[1]
        values = np.repeat(self.dependence.start[:, None], x.shape[1], axis=1)
        values[:n] = x
        sizes = np.abs(values)
        for triangle in self._triangles:
            triangle.fill_in(values, sizes)
        self._tidy(values, sizes, n)
        self._take_up_slack(values, sizes)
        self._move_to_extremes(values, sizes)
        for column in range(x.shape[1] if len(self.dependence.coupled) else 0):
            self._solve_coupled(values[:, column], sizes[:, column], seconds_left)
        self._tidy(values, sizes, n, clips_all=True)
        if x.shape[1] == 1 and seconds_left() > 0:
            self._last = key, Completed(values, sizes)
        return Completed(values, sizes)

    @cached_property
    def _triangles(self) -> list[_Triangle]:
        return [_Triangle(self._rows, each) for each in self.dependence.defined]

    def _tidy(self, values: np.ndarray, sizes: np.ndarray, n: int, clips_all: bool = False) -> None:
        """Turn 0.30000000000000004 into 0.3, and bring the values within their bounds."""
        columns = np.arange(n, len(values))
        if not clips_all:
            columns = np.concatenate([columns[:0], *(each.columns for each in self.dependence.defined)])
        lower, upper = self._bounds.at(columns)
        tidy = as_short_decimals(values[columns], 2 * EPSILON * sizes[columns])
        values[columns] = np.clip(tidy, lower[:, None], upper[:, None]) + 0.0

    @cached_property
    def _rows_with_slack(self) -> tuple[Constraints, np.ndarray, np.ndarray]:
        """And for each slack, the number of its row among those, and its turn in that row."""
        numbers, which = np.unique(self.dependence.slacks.rows, return_inverse=True)
        return self._rows.only(numbers), which, self.dependence.slack_turns

    def _take_up_slack(self, values: np.ndarray, sizes: np.ndarray) -> None:
        """Each slack of a row moves in turn, as far as the row needs and its bounds allow."""
        rows, which, turns = self._rows_with_slack
        if not len(rows):
            return
        sums, terms = rows.values(values), rows.sizes(sizes)
        needed = np.clip(sums, rows.lower[:, None], rows.upper[:, None]) - sums
        for turn in range(turns.max() + 1):
            _, columns, coefficients = self.dependence.slacks.where(turns == turn)
            own, coefficients = which[turns == turn], coefficients[:, None]
            lower, upper = (each[:, None] - values[columns] for each in self._bounds.at(columns))
            moves = np.clip(needed[own] / coefficients, lower, upper)
            values[columns] += moves
            sizes[columns] += np.abs(moves) + (moves != 0) * terms[own] / np.abs(coefficients)
            needed[own] -= coefficients * moves

    @cached_property
    def _rows_of_extremes(self) -> Constraints:
        return self._rows.only(self.dependence.extremes.rows)

    def _move_to_extremes(self, values: np.ndarray, sizes: np.ndarray) -> None:
        """Each goes to the cheaper end of the interval that its rows leave it."""
        rows, entries = self._rows_of_extremes, self.dependence.extremes
        if not len(rows):
            return
        columns, firsts, which = np.unique(entries.columns, return_index=True, return_inverse=True)
        rest, coefficients = rows.values(values), entries.values[:, None]
        ends = [(limits[:, None] - rest) / coefficients for limits in (rows.lower, rows.upper)]
        lowest = np.maximum.reduceat(np.minimum(*ends), firsts)
        highest = np.minimum.reduceat(np.maximum(*ends), firsts)
        costs = self._costs[columns, None]
        best = np.where(costs > 0, lowest, np.where(costs < 0, highest, np.clip(0, lowest, highest)))
        is_tight = (ends[0] == best[which]) | (ends[1] == best[which])
        terms = np.maximum.reduceat(is_tight * rows.sizes(sizes) / np.abs(coefficients), firsts)
        lower, upper = self._bounds.at(columns)
        values[columns] = np.clip(best, lower[:, None], upper[:, None])
        sizes[columns] = np.abs(values[columns]) + terms

    @cached_property
    def _coupled_rows(self) -> tuple[Constraints, sp.csr_array]:
        """And their entries for the coupled variables."""
        own = self._rows.matrix[:, self.dependence.coupled]
        numbers = np.flatnonzero(np.diff(own.indptr))
        return self._rows.only(numbers), own[numbers]

    def _solve_coupled(self, values: np.ndarray, sizes: np.ndarray, seconds_left: Callable[[], float]) -> None:
        (rows, matrix), columns = self._coupled_rows, self.dependence.coupled
        rest, terms = rows.values(values), rows.sizes(sizes)

        def room_at(own: np.ndarray) -> Bounds:
            point = values.copy()
            point[columns] = own
            return rows.room_at(point)

        limits = Bounds(rows.lower - rest, rows.upper - rest)
        program = LinearProgram(self._costs[columns], self._bounds.at(columns), matrix, limits)
        rounding = Rounding(terms, rows.tolerances + allowances(terms), room_at)
        values[columns] = best_or_nearest(program, rows.all_prices.weights, rounding, seconds_left)
        sizes[columns] = LP_DIGITS * np.abs(values[columns])
