"""Smaller spin glasses with the same least energy s'Qs, and the simplest way to make one: merging spins."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.model.constraints import row_of_each_entry


class Reduction(NamedTuple):
    """What a rule of the presolve leaves of a symmetric matrix.

    Attributes:
        matrix: the smaller one.
        constant: what joins its energy.
        origin: the original spin that each of its own stands for.
        lifts: the steps of `lift`, in turn.
    """

    matrix: sp.csr_array
    constant: float
    origin: np.ndarray
    lifts: tuple[Callable[[np.ndarray], np.ndarray], ...]

    @classmethod
    def none(cls, matrix: sp.csr_array) -> Self:
        return cls(matrix, 0.0, np.arange(matrix.shape[0]), ())

    @property
    def n(self) -> int:
        return len(self.origin)

    def then(self, further: "Reduction | None") -> "Reduction":
        if further is None:
            return self
        lifts = (*further.lifts, *self.lifts)
        return Reduction(further.matrix, self.constant + further.constant, self.origin[further.origin], lifts)

    def lift(self, spins: np.ndarray) -> np.ndarray:
        """From columns of its spins to the best original spins that go with them."""
        return functools.reduce(lambda spins, lift: lift(spins), self.lifts, spins)


class Merger(NamedTuple):
    """Spin i is `sign[i]` times spin `source[i]` of a smaller problem."""

    source: np.ndarray
    sign: np.ndarray

    @classmethod
    def along(cls, n: int, first: np.ndarray, second: np.ndarray, are_equal: np.ndarray) -> Self:
        """Join each pair of spins as equal or as opposite. The pairs must not contradict each other."""
        up, down = literal_components(n, first, second, are_equal)
        _, source = np.unique(np.minimum(up, down), return_inverse=True)
        return cls(source, np.where(up < down, 1, -1).astype(np.int8))

    @classmethod
    def none(cls, n: int) -> Self:
        return cls(np.arange(n), np.ones(n, np.int8))

    @classmethod
    def of_pair(cls, n: int, stays: int, leaves: int, sign: int) -> Self:
        """Spin `leaves` is `sign` times spin `stays`. The others keep their order."""
        merger = cls(np.arange(n) - (np.arange(n) > leaves), np.ones(n, np.int8))
        merger.source[leaves], merger.sign[leaves] = merger.source[stays], sign
        return merger

    def then(self, further: "Merger") -> "Merger":
        return Merger(further.source[self.source], self.lifted(further.sign))

    @property
    def size(self) -> int:
        return int(self.source.max(initial=-1)) + 1

    def lifted(self, spins: np.ndarray) -> np.ndarray:
        """One assignment, or columns of them."""
        return (self.sign * spins[self.source].T).T

    def applied(self, matrix: sp.csr_array) -> tuple[sp.csr_array, float]:
        """The upper triangle that is left of a matrix, and the sum of the entries that have become constant."""
        rows, columns = row_of_each_entry(matrix), matrix.indices
        i, j, values = self.source[rows], self.source[columns], matrix.data * (self.sign[rows] * self.sign[columns])
        is_kept = (i != j) & (rows < columns)
        i, j, constant = i[is_kept], j[is_kept], float(values[i == j].sum())
        upper = sp.csr_array((values[is_kept], (np.minimum(i, j), np.maximum(i, j))), shape=(self.size,) * 2)
        upper.eliminate_zeros()
        return upper, constant


def merged_into(matrix: sp.csr_array, parent: np.ndarray, relation: np.ndarray) -> tuple[Reduction, Merger]:
    """Spin i becomes `relation[i]` times spin `parent[i]`, which must be one that stays: its own parent."""
    stays = parent == np.arange(len(parent))
    merger = Merger((np.cumsum(stays) - 1)[parent], np.where(stays, 1, relation).astype(np.int8))
    upper, constant = merger.applied(matrix)
    return Reduction(sp.csr_array(upper + upper.T), constant, np.flatnonzero(stays), (merger.lifted,)), merger


def literal_ends(n: int, first: np.ndarray, second: np.ndarray, are_equal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two edges for each pair, between literals: i stands for "spin i is +1", and n + i for "it is -1"."""
    return np.append(first, first + n), np.append(second + n * ~are_equal, second + n * are_equal)


def literal_components(n: int, first: np.ndarray, second: np.ndarray, are_equal: np.ndarray) -> np.ndarray:
    """The component of each spin's two literals, (2, n). They are the same if its pairs cannot all be satisfied."""
    ends = literal_ends(n, first, second, are_equal)
    graph = sp.csr_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n))
    return np.reshape(connected_components(graph, directed=False)[1], (2, n))
