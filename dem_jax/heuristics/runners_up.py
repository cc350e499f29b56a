"""Search on the host for the k best assignments, from some good ones.

Each of the k best is a local minimum, or one move away from a better one. So the pool is closed
under single moves, and tabu walks that start with a kick look for the minima that it lacks.
"""

from collections.abc import Callable

import numpy as np

from dem_jax.heuristics.moves import Moves
from dem_jax.model.problem import Problem

PATIENCE = 1
PATIENCE_WITH_ROWS = 3
"""Rounds of walks that may find nothing new before the search ends."""
MOST_WORK = 3e7
"""Moves that the walks may look at: about half a second's worth."""
UNUSED_KEY = np.uint64(2**64 - 1)
LENGTHS = (6, 6, 60)
"""Of the walks in a round."""
BREADTH = 12_000
"""The moves that all walkers together look at, before each makes one."""
CANCELLATION = 1e-12
"""Of a sum of violations, what rounding may leave once a move has mended them all."""


class _Walkers:
    """A batch of assignments as rows. `look` finds out what each of their moves would do."""

    def __init__(self, search: "_Search", x: np.ndarray) -> None:
        moves, problem = search.moves, search.moves.problem
        self._search = search
        self.x = x.astype(np.float64)
        self.gradients = moves.gradients(self.x)
        self.values = np.sum(self.x * (self.gradients + problem.sign * problem.linear), axis=1) / 2
        if moves.rows.prices:
            self.values += moves.rows.costs(self.x.T).sum(axis=0)
        self.marks = x.astype(np.uint64) @ search.marks

    def look(self) -> None:
        """`violations` are those after each move, each in units of its row's largest coefficient."""
        moves = self._search.moves
        self.strides, self.changes, added, violations = moves.effects(self.x, self.gradients, moves.row_units)
        self.violations: np.ndarray | None = None
        if len(moves.rows):
            before = (violations @ moves.row_units)[:, None]
            self.violations = np.where(before + added > CANCELLATION * before, before + added, 0)

    def marks_after(self, walkers: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        strides = self.strides[walkers, chosen].astype(np.int64).astype(np.uint64)
        variables = self._search.moves.variables[chosen]
        return self.marks[walkers] + strides * self._search.marks[variables]

    def move(self, chosen: np.ndarray) -> None:
        each = np.arange(len(chosen))
        variables = self._search.moves.variables[chosen]
        strides = self.strides[each, chosen]
        self.values += self.changes[each, chosen]
        self.marks = self.marks_after(each, chosen)
        self.x[each, variables] += strides
        rows = self._search.pairs[variables]
        self.gradients += strides[:, None] * (rows if isinstance(rows, np.ndarray) else rows.toarray())


class _Search:
    """The pool, best first. An assignment is known by its product with a random mark for each variable."""

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator, is_mirrored: bool) -> None:
        self.moves = Moves(problem)
        pairs, n = self.moves.pairs, problem.n
        self.pairs = pairs.toarray() if n**2 < max(10 * pairs.nnz, 2**20) else pairs
        self.marks = rng.integers(2**63, size=n, dtype=np.uint64) * np.uint64(2) + np.uint64(1)
        self.breadth = len(self.moves.variables) + 5 * len(self.moves.touches.rows)
        self.members = np.zeros((0, n), np.min_scalar_type(int(problem.bounds.upper.max())))
        self.admitted = 0
        self._count = count
        self._rng = rng
        self._all_marks = self.marks.sum() if is_mirrored else None
        self._keys = np.zeros(0, np.uint64)
        self._sorted_keys = np.array([UNUSED_KEY])
        self._values = np.zeros(0)
        self._is_expanded = np.zeros(0, bool)

    def admit(self, marks: np.ndarray, values: np.ndarray, rows_of: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take those candidates that are new and good enough. Only their rows are asked for."""
        keys = marks if self._all_marks is None else np.minimum(marks, self._all_marks - marks)
        nearest = self._sorted_keys.take(np.searchsorted(self._sorted_keys, keys), mode="clip")
        new = np.flatnonzero(nearest != keys)
        if not len(new):  # Walks mostly meet what is known already.
            return
        new = new[np.unique(keys[new], return_index=True)[1]]
        new = new[np.argsort(values[new], kind="stable")[: self._count]]
        values = np.append(self._values, values[new])
        order = np.argsort(values, kind="stable")[: self._count]
        self._values = values[order]
        self._keys = np.append(self._keys, keys[new])[order]
        self._sorted_keys = np.sort(self._keys)
        self._is_expanded = np.append(self._is_expanded, np.zeros(len(new), bool))[order]
        self.members = np.vstack([self.members, rows_of(new).astype(self.members.dtype)])[order]
        self.admitted += len(new)

    def admit_neighbours(self, walkers: _Walkers) -> None:
        walkers.look()
        worst = self._values[-1] if len(self._values) == self._count else np.inf
        is_good = walkers.changes < (worst - 1e-13 * abs(self._values[0]) - walkers.values)[:, None]
        if walkers.violations is not None:
            is_good &= walkers.violations == 0
        rows, chosen = np.nonzero(is_good)
        values = walkers.values[rows] + walkers.changes[rows, chosen]
        most = 2 * self._count * len(is_good)  # Each assignment comes at most once from each walker.
        if len(rows) > most:
            lowest = np.sort(np.argpartition(values, most)[:most])
            rows, chosen, values = rows[lowest], chosen[lowest], values[lowest]

        def rows_of(wanted: np.ndarray) -> np.ndarray:
            x = walkers.x[rows[wanted]]
            strides = walkers.strides[rows[wanted], chosen[wanted]]
            x[np.arange(len(wanted)), self.moves.variables[chosen[wanted]]] += strides
            return x

        self.admit(walkers.marks_after(rows, chosen), values, rows_of)

    def close(self, must_stop: Callable[[], bool]) -> None:
        """Look at the neighbours of every member."""
        for _ in range(4 * self._count + 1000):
            places = np.flatnonzero(~self._is_expanded)[: 1 + 300_000 // self.breadth]
            if not len(places) or must_stop():
                return
            self._is_expanded[places] = True
            self.admit_neighbours(_Walkers(self, self.members[places]))

    def walk(self, width: int, length: int, must_stop: Callable[[], bool]) -> None:
        """The kick is a move of any rank, the cheap ones more often. It stays while the walk mends what it broke."""
        rng, variables = self._rng, self.moves.variables
        each, n = np.arange(width), self.moves.problem.n
        walkers = _Walkers(self, self.members[(len(self._keys) * rng.random(width) ** 2).astype(int)])
        tenures = 2 + rng.integers(1 + min(n // 3, 10), size=(length, width))
        free_at = np.zeros((width, n), np.int8)
        scale = np.abs(walkers.gradients).mean() or 1.0
        multipliers = scale * 10 ** rng.uniform(-0.5, 1.5, (width, 1))
        jitter = 1e-9 * scale * rng.random((width, len(variables)))
        for step in range(length):
            if must_stop():
                return
            self.admit_neighbours(walkers)
            costs = walkers.changes + jitter
            if walkers.violations is not None:
                costs += multipliers * walkers.violations
            if step:
                np.putmask(costs, (free_at > step)[:, variables], np.inf)
                chosen = costs.argmin(axis=1)  # If all are tabu that is the first, which always fits.
            else:
                ranks = ((n + 1) ** rng.random(width)).astype(int) - 1
                chosen = np.argsort(costs, axis=1)[each, ranks]
            walkers.move(chosen)
            free_at[each, variables[chosen]] = step + tenures[step] if step else 20
            if walkers.violations is not None:
                multipliers *= np.where(walkers.violations[each, chosen] > 0, 1.3, 0.7)[:, None]


def runners_up(
    problem: Problem,
    known: np.ndarray,
    count: int,
    rng: np.random.Generator,
    must_stop: Callable[[], bool] = bool,
    is_mirrored: bool = False,
) -> np.ndarray:
    """Up to `count` feasible assignments, as rows, best first. `known` are some.

    The variables go up from 0, and none is fixed. If the problem `is_mirrored`, an assignment of
    bits and its opposite count as one.
    """
    search = _Search(problem, count, rng, is_mirrored)
    start = _Walkers(search, known)
    search.admit(start.marks, start.values, lambda chosen: start.x[chosen])
    search.close(must_stop)
    width = int(np.clip(BREADTH // search.breadth, 4, 128))
    patience = PATIENCE_WITH_ROWS if problem.constraints else PATIENCE
    idle = 0
    work = 0.0
    while idle < patience and work < MOST_WORK and not must_stop():
        before = search.admitted
        for length in (min(2 * problem.n, each) for each in LENGTHS):
            search.walk(width, length, must_stop)
            work += length * (width * search.breadth + 10_000) + width * search.moves.pairs.nnz / 20
        search.close(must_stop)
        idle = 0 if search.admitted > before else idle + 1
    return search.members.astype(np.int64)
