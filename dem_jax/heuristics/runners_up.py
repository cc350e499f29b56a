"""Search on the host for the k best assignments, from some good ones.

Each of the k best is a local minimum, or one flip away from a better one. So the pool is closed under single flips,
and tabu walks that start with a kick look for the minima that it lacks. Variables are 0 and 1.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics.repair import Flips
from dem_jax.model.problem import Problem

PATIENCE, PATIENCE_WITH_ROWS = 1, 3
"""Rounds of walks that may find nothing new before the search ends."""
MOST_WORK = 3e7
"""Flips that the walks may look at: about half a second's worth."""
UNUSED_KEY = np.uint64(2**64 - 1)
LENGTHS, BREADTH = (6, 6, 60), 12_000
"""The moves of the walks in a round, and the flips that all walkers together look at in a move."""
CANCELLATION = 1e-12
"""Of a sum of violations, what rounding may leave once a flip has mended them all."""


class _Walkers:
    """A batch of assignments as rows, and what each single flip of them would do."""

    def __init__(self, search: "_Search", x: np.ndarray) -> None:
        self._search, self.x = search, x.astype(np.float64)
        self.fields = search.flips.linear + self.x @ search.pairs
        self.energies = np.sum(self.x * (self.fields + search.flips.linear), axis=1) / 2
        self.marks, self.steps = x.astype(np.uint64) @ search.marks, 1 - 2 * self.x

    def changes(self) -> np.ndarray:
        return self.steps * self.fields

    def violations_after_flips(self) -> np.ndarray | None:
        """The sum of the rows' violations, each in units of its largest coefficient."""
        search, rows, entries = self._search, self._search.flips.rows, self._search.flips.entries
        if not len(rows):
            return None
        values = self.x @ rows.matrix.T
        moved = values[:, entries.row] + self.steps[:, entries.col] * entries.data
        violations = rows.ranges.violations(values)
        added = search.flips.ranges_of_entries.violations(moved) - violations[:, entries.row]
        before = (violations @ search.row_units)[:, None]
        after = before + added @ search.entry_units
        return np.where(after > CANCELLATION * before, after, 0)

    def flip(self, chosen: np.ndarray) -> None:
        each, rows = np.arange(len(chosen)), self._search.pairs[chosen]
        steps = self.steps[each, chosen]
        self.energies += steps * self.fields[each, chosen]
        self.marks += steps.astype(np.int64).astype(np.uint64) * self._search.marks[chosen]
        self.x[each, chosen], self.steps[each, chosen] = steps > 0, -steps
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        rows *= steps[:, None]
        self.fields += rows


class _Search:
    """The pool, best first. An assignment is known by the sum of a random mark for each of its ones."""

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self.flips, self.count, self.rng, self.n = Flips(problem.to_qubo()), count, rng, problem.n
        pairs, rows, entries = self.flips.pairs, self.flips.rows, self.flips.entries
        self.pairs = pairs.toarray() if self.n**2 < max(10 * pairs.nnz, 2**20) else pairs
        self.marks = rng.integers(2**63, size=self.n, dtype=np.uint64)
        self.is_mirrored = problem.kind == "maxcut" and not problem.constraints
        largest = abs(rows.matrix).max(axis=1).toarray()
        self.row_units = 1 / np.where(largest > 0, largest, 1)
        places = (np.arange(entries.nnz), entries.col)
        self.entry_units = sp.csr_array((self.row_units[entries.row], places), (entries.nnz, self.n))
        self.breadth = self.n + 5 * entries.nnz
        self.keys, self.energies = np.zeros(0, np.uint64), np.zeros(0)
        self.packed, self.is_expanded = np.zeros((0, -(-self.n // 8)), np.uint8), np.zeros(0, bool)
        self.admitted, self._all_marks, self._sorted_keys = 0, self.marks.sum(), np.array([UNUSED_KEY])

    def members(self, places: np.ndarray | slice) -> np.ndarray:
        return np.unpackbits(self.packed[places], axis=1, count=self.n)

    def admit(self, marks: np.ndarray, energies: np.ndarray, rows_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take those candidates that are new and good enough. Only their rows are asked for."""
        keys = np.minimum(marks, self._all_marks - marks) if self.is_mirrored else marks
        new = np.flatnonzero(self._sorted_keys.take(np.searchsorted(self._sorted_keys, keys), mode="clip") != keys)
        if not len(new):  # Walks mostly meet what is known already.
            return
        new = new[np.unique(keys[new], return_index=True)[1]]
        new = new[np.argsort(energies[new], kind="stable")[: self.count]]
        keys = keys[new]
        order = np.argsort(np.append(self.energies, energies[new]), kind="stable")[: self.count]
        self.keys, self.energies = np.append(self.keys, keys)[order], np.append(self.energies, energies[new])[order]
        self.packed = np.vstack([self.packed, np.packbits(rows_of(new) > 0, axis=1)])[order]
        self.is_expanded = np.append(self.is_expanded, np.zeros(len(new), bool))[order]
        self.admitted, self._sorted_keys = self.admitted + len(new), np.sort(self.keys)

    def admit_neighbours(self, walkers: _Walkers, changes: np.ndarray, violations: np.ndarray | None) -> None:
        worst = self.energies[-1] if len(self.energies) == self.count else np.inf
        is_good = changes < (worst - 1e-13 * abs(self.energies[0]) - walkers.energies)[:, None]
        rows, flipped = np.divmod(
            np.flatnonzero(is_good if violations is None else is_good & (violations == 0)), self.n
        )
        if not len(rows):
            return
        if len(rows) > (most := 2 * self.count * len(changes)):  # Each assignment comes at most once from each walker.
            lowest = np.sort(np.argpartition(walkers.energies[rows] + changes[rows, flipped], most)[:most])
            rows, flipped = rows[lowest], flipped[lowest]
        steps = walkers.steps[rows, flipped].astype(np.int64).astype(np.uint64)

        def rows_of(chosen: np.ndarray) -> np.ndarray:
            x = (walkers.x > 0)[rows[chosen]]
            x[np.arange(len(chosen)), flipped[chosen]] ^= True
            return x

        marks = walkers.marks[rows] + steps * self.marks[flipped]
        self.admit(marks, walkers.energies[rows] + changes[rows, flipped], rows_of)

    def close(self, must_stop: Callable[[], bool]) -> None:
        """Look at the neighbours of every member."""
        for _ in range(4 * self.count + 1000):
            places = np.flatnonzero(~self.is_expanded)[: 1 + 300_000 // self.breadth]
            if not len(places) or must_stop():
                return
            self.is_expanded[places] = True
            walkers = _Walkers(self, self.members(places))
            self.admit_neighbours(walkers, walkers.changes(), walkers.violations_after_flips())

    def walk(self, width: int, length: int, must_stop: Callable[[], bool]) -> None:
        """The kick is a flip of any rank, the cheap ones more often. It stays while the walk mends what it broke."""
        rng, each = self.rng, np.arange(width)
        walkers = _Walkers(self, self.members((len(self.keys) * rng.random(width) ** 2).astype(int)))
        tenures = 2 + rng.integers(1 + min(self.n // 3, 10), size=(length, width))
        free_at, scale = np.zeros((width, self.n), np.int8), np.abs(walkers.fields).mean() or 1.0
        multipliers, jitter = (
            scale * 10 ** rng.uniform(-0.5, 1.5, (width, 1)),
            1e-9 * scale * rng.random((width, self.n)),
        )
        for step in range(length):
            if must_stop():
                return
            changes, violations = walkers.changes(), walkers.violations_after_flips()
            self.admit_neighbours(walkers, changes, violations)
            costs = changes + jitter if violations is None else changes + jitter + multipliers * violations
            if step:
                np.putmask(costs, free_at > step, np.inf)
                chosen = costs.argmin(axis=1)
            else:
                chosen = np.argsort(costs, axis=1)[each, ((self.n + 1) ** rng.random(width)).astype(int) - 1]
            walkers.flip(chosen)
            free_at[each, chosen] = step + tenures[step] if step else 20
            if violations is not None:
                multipliers *= np.where(violations[each, chosen] > 0, 1.3, 0.7)[:, None]


def runners_up(
    problem: Problem, known: np.ndarray, count: int, rng: np.random.Generator, must_stop: Callable[[], bool] = bool
) -> np.ndarray:
    """Up to `count` feasible assignments of the problem's `to_qubo`, as rows, best first. `known` are some."""
    search = _Search(problem, count, rng)
    start = _Walkers(search, known > 0)
    search.admit(start.marks, start.energies, lambda chosen: start.x[chosen])
    search.close(must_stop)
    width, idle, work = int(np.clip(BREADTH // search.breadth, 4, 128)), 0, 0.0
    patience = PATIENCE_WITH_ROWS if problem.constraints else PATIENCE
    while idle < patience and work < MOST_WORK and not must_stop():
        before = search.admitted
        for length in (min(2 * problem.n, each) for each in LENGTHS):
            search.walk(width, length, must_stop)
            work += length * (width * search.breadth + 10_000) + width * search.flips.pairs.nnz / 20
        search.close(must_stop)
        idle = 0 if search.admitted > before else idle + 1
    return search.members(slice(None))
