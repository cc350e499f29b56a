"""A short walk in NumPy on bits, which prices the rows that it breaks. It searches while the compiled ones are awaited.

Answers are compared by their total violation first, and then by their objective.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.model.problem import Problem, rows_of


class Flips:
    """What each flip of a QUBO's variables does to its objective, turned to minimise, and to its rows."""

    def __init__(self, qubo: Problem) -> None:
        self.rows = rows_of(qubo)
        self.linear, self.pairs = qubo.sign * qubo.linear, sp.csr_array(qubo.sign * (qubo.quadratic + qubo.quadratic.T))
        self.entries = entries = self.rows.matrix.tocoo()
        self.ranges_of_entries = self.rows.ranges.at(entries.row)

    @property
    def work(self) -> int:
        """About how many operations a move takes."""
        return 12 * self.entries.nnz + 8 * len(self.linear) + 30_000

    def _added_violations(self, x: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's violation, and what each flip would add to their sum at these multipliers."""
        (rows, columns), values = self.entries.coords, self.rows.matrix @ x
        violations, moved = self.rows.ranges.violations(values), values[rows] + (1 - 2 * x[columns]) * self.entries.data
        added = self.ranges_of_entries.violations(moved) - violations[rows]
        return violations, np.bincount(columns, multipliers[rows] * added, len(x))

    def _flip(self, x: np.ndarray, fields: np.ndarray, i: int) -> None:
        x[i], row = 1 - x[i], slice(*self.pairs.indptr[i : i + 2])
        fields[self.pairs.indices[row]] += (2 * x[i] - 1) * self.pairs.data[row]

    def walk(self, rng: np.random.Generator, start: np.ndarray, must_stop: Callable[[], bool]) -> np.ndarray:
        """The best assignment on a walk like that of `algorithms.weighted_tabu`, at a pace that suits few moves."""
        x, n = np.array(start, np.float64), len(start)
        fields, sizes = self.linear + self.pairs @ x, abs(self.rows.matrix).max(axis=1).toarray() if n else 1
        scale = np.abs(fields).mean() + np.abs(self.pairs.data).max(initial=0) if n else 0
        multipliers = (scale or 1) / np.where(sizes > 0, sizes, 1) * np.ones(len(self.rows))
        energy, best, least, free_at, clock = 0.0, x.copy(), (np.inf, 0.0), np.zeros(n), 0
        while n:
            violations, added = self._added_violations(x, multipliers)
            if (standing := (violations.sum(), energy)) < least:
                best, least = x.copy(), standing
            if must_stop():
                break
            changes, clock = (1 - 2 * x) * fields, clock + 1
            i = int(np.where(free_at <= clock, changes + added + 1e-9 * scale * rng.random(n), np.inf).argmin())
            self._flip(x, fields, i)
            energy, free_at[i] = energy + changes[i], clock + 1 + rng.integers(min(8, n))
            multipliers = np.minimum(
                multipliers * np.where(violations > 0, 1.05, 1 if violations.any() else 0.9), 1e100
            )
        return best.astype(np.int64)
