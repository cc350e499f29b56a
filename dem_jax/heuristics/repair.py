"""Searches in NumPy that mind the constraints: a descent, a short priced walk, and cluster fusion.

Answers are compared by their total violation first, and then by their objective. Variables are 0 and 1.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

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

    def descended(self, start: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """`start` after the best flip, again and again, until none makes it better."""
        x, ones = np.array(start, np.float64), np.ones(len(self.rows))
        fields, noise = self.linear + self.pairs @ x, 1e-14 * (np.abs(self.linear) + abs(self.pairs).sum(axis=1))
        while len(x) and not must_stop():
            (violations, added), changes = self._added_violations(x, ones), (1 - 2 * x) * fields
            added = _without_rounding(added, violations)
            least = min(added.min(), 0)
            i = int(np.where(added <= least * (1 - 1e-12), changes + noise, np.inf).argmin())
            if added[i] > 0 or (least == 0 and changes[i] + noise[i] >= 0):
                break
            self._flip(x, fields, i)
        return x.astype(np.int64)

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

    def fused(self, best: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`best`, with each cluster of `other` that makes it better. Couplings and rows both join clusters."""
        differing = np.flatnonzero(best != other)
        steps, count = (other - best)[differing], len(differing)
        pairs, columns = self.pairs[differing][:, differing], self.rows.matrix[:, differing]
        links = sp.block_array([[pairs, columns.T], [None, sp.csr_array((len(self.rows),) * 2)]])
        clusters, cluster = connected_components(links, directed=False)
        fields = (self.linear + self.pairs @ best)[differing]
        changes = np.bincount(cluster[:count], steps * (fields + pairs @ steps / 2), clusters)
        violations = self.rows.violations(best)
        added = _without_rounding(
            np.bincount(cluster[count:], self.rows.violations(other) - violations, clusters), violations
        )
        taken = differing[((added < 0) | ((added == 0) & (changes < 0)))[cluster[:count]]]
        fused = best.copy()
        fused[taken] = other[taken]
        return fused


def _without_rounding(added: np.ndarray, violations: np.ndarray) -> np.ndarray:
    return np.where(np.abs(added) > 1e-12 * violations.sum(), added, 0)
