"""The couplings of a QUBO, less the squares that have been found in them so far."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

ROUNDING = 1e-11
"""A difference this small, beside what was subtracted, is zero."""
CALL = 1000
"""Reading any row costs as much as this many entries."""
CACHED_ENTRIES = 2**16


class Square(NamedTuple):
    """`weight * (coefficients @ x[members])**2 / 2`, which couples i and j by `weight * a_i * a_j`.

    The members rise, and the coefficients are whole numbers.
    """

    members: np.ndarray
    coefficients: np.ndarray
    weight: float


class Residual:
    """A symmetric matrix whose rows are read and changed one at a time, at a cost that follows their length.

    Attributes:
        degrees: the entries in each row.
        heaviest: the largest magnitude in each.
        subtracted: for each variable, the largest weight of a square that has been taken from it.
        work: about how many entries have been read so far.
    """

    def __init__(self, matrix: sp.csr_array, n: int, unit: float) -> None:
        """The first n rows and columns of `unit * matrix`, which has sorted indices and at most one more of each."""
        self.n, self._matrix, self._unit = n, matrix, unit
        self._starts, ends = matrix.indptr[:n], matrix.indptr[1 : n + 1]
        sizes = np.append(np.abs(matrix.data[: ends[-1]]), 0)
        has_extra = (ends > self._starts) & (matrix.indices[ends - 1] == n)
        sizes[ends[has_extra] - 1] = 0
        self.degrees = ends - self._starts - has_extra
        self.heaviest = unit * np.maximum.reduceat(sizes, self._starts) * (self.degrees > 0)
        self.subtracted, self.work = np.zeros(n), 0
        self._changed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._values, self._places = np.zeros(n), np.full(n, -1)  # Scratch, which each use leaves as it found it.

    def row(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The neighbours of i, and its coupling to each."""
        if i in self._changed:
            return self._changed[i]
        span = slice(self._starts[i], self._starts[i] + self.degrees[i])
        return self._matrix.indices[span], self._unit * self._matrix.data[span]

    def at(self, i: int, others: np.ndarray) -> np.ndarray:
        """The couplings of i to `others`."""
        neighbours, values = self.row(i)
        self.work += CALL + len(neighbours)
        self._values[neighbours] = values
        found = self._values[others]
        self._values[neighbours] = 0
        return found

    def matrix(self) -> sp.csr_array:
        neighbours, values = self._entries(np.arange(self.n))
        return sp.csr_array((values, neighbours, np.append(0, np.cumsum(self.degrees))), shape=(self.n, self.n))

    def block(self, members: np.ndarray) -> np.ndarray:
        """The couplings among the members, as a dense array."""
        block = np.empty((len(members), len(members)))
        for span in _spans(len(members)):
            block[span] = self._split(members[span], members)[0]
        return block

    def subtract(self, square: Square) -> None:
        members, coefficients, weight = square
        self.subtracted[members] = np.maximum(self.subtracted[members], weight)
        for span in _spans(len(members)):
            block, owners, neighbours, values = self._split(members[span], members)
            taken = np.outer(weight * coefficients[span], coefficients)
            np.fill_diagonal(taken[:, span], 0)
            left = block - taken
            rows, columns = np.nonzero(np.abs(left) > ROUNDING * np.abs(taken))
            entries = (owners, rows), (neighbours, members[columns]), (values, left[rows, columns])
            self._replace(members[span], *map(np.concatenate, entries))

    def _entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        neighbours, values = zip(*map(self.row, rows.tolist()), strict=True)
        return np.concatenate(neighbours), np.concatenate(values)

    def _split(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Their block, and the rows' other entries as (place of the row, neighbour, value)."""
        neighbours, values = self._entries(rows)
        self.work += CALL + 2 * len(neighbours)
        owners = np.repeat(np.arange(len(rows)), self.degrees[rows])
        self._places[columns] = np.arange(len(columns))
        places = self._places[neighbours]
        self._places[columns] = -1
        block = np.zeros((len(rows), len(columns) + 1))  # The last column takes the other entries.
        block[owners, places] = values
        outside = places < 0
        return block[:, :-1], owners[outside], neighbours[outside], values[outside]

    def _replace(self, rows: np.ndarray, owners: np.ndarray, neighbours: np.ndarray, values: np.ndarray) -> None:
        order = np.argsort(owners, kind="stable")
        neighbours, values = neighbours[order], values[order]
        degrees = self.degrees[rows] = np.bincount(owners, minlength=len(rows))
        starts = np.cumsum(degrees) - degrees
        self.heaviest[rows] = np.maximum.reduceat(np.append(np.abs(values), 0), starts) * (degrees > 0)
        for i, start, end in zip(rows.tolist(), starts.tolist(), (starts + degrees).tolist(), strict=True):
            self._changed[i] = neighbours[start:end], values[start:end]


def _spans(size: int) -> list[slice]:
    """Of the rows of a square block, few enough at a time to stay in the cache."""
    step = max(CACHED_ENTRIES // size, 1)
    return [slice(start, start + step) for start in range(0, size, step)]
