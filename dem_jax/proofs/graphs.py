"""Spin glasses as lists of edges with whole weights, which float64 adds up exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


class Merger(NamedTuple):
    """Spin i is `sign[i]` times spin `source[i]` of a smaller graph."""

    source: np.ndarray
    sign: np.ndarray

    @classmethod
    def along(cls, n: int, first: np.ndarray, second: np.ndarray, are_equal: np.ndarray) -> Self:
        """Join each pair of spins as equal or as opposite. The pairs must not contradict each other."""
        # Vertex i stands for "spin i is +1", and vertex n + i for "it is -1".
        ends = (np.append(first, first + n), np.append(second + n * ~are_equal, second + n * are_equal))
        _, labels = connected_components(sp.csr_array((np.ones(len(ends[0])), ends), (2 * n, 2 * n)), directed=False)
        _, source = np.unique(np.minimum(labels[:n], labels[n:]), return_inverse=True)
        return cls(source, np.where(labels[:n] < labels[n:], 1, -1).astype(np.int8))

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
        return self.sign * spins[self.source]


@dataclass(frozen=True, eq=False)
class Graph:
    """The energy of spins s is the sum over edges of `weights * s[first] * s[second]`, where first < second."""

    n: int
    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: sp.sparray) -> Self:
        """From the upper triangle of a matrix. Repeated entries are added."""
        upper = sp.triu(matrix, 1, format="csr")
        upper.sum_duplicates()
        upper.eliminate_zeros()
        n = upper.shape[0]
        return cls(n, np.repeat(np.arange(n), np.diff(upper.indptr)), upper.indices.astype(np.intp), upper.data)

    @classmethod
    def from_edges(cls, n: int, ends: np.ndarray, others: np.ndarray, weights: np.ndarray) -> Self:
        """Ends may come in either order. Parallel edges are added, and loops dropped."""
        return cls.of(sp.coo_array((weights, (np.minimum(ends, others), np.maximum(ends, others))), (n, n)))

    @property
    def edges(self) -> int:
        return len(self.weights)

    @cached_property
    def upper(self) -> sp.csr_array:
        return sp.csr_array((self.weights, (self.first, self.second)), (self.n, self.n))

    @cached_property
    def symmetric(self) -> sp.csr_array:
        return sp.csr_array(self.upper + self.upper.T)

    @cached_property
    def total_weight(self) -> int:
        return int(np.abs(self.weights).sum())

    @cached_property
    def step(self) -> int:
        """The largest number that divides the difference of any two energies."""
        changes = np.append(4 * self.weights, 2 * self.symmetric.sum(axis=1))
        return int(np.gcd.reduce(changes.astype(np.int64))) or 1

    def energy(self, spins: np.ndarray) -> int:
        return int(np.sum(self.weights * (spins[self.first] * spins[self.second])))

    def merged(self, merger: Merger) -> "Graph":
        """The graph of the merged spins. Its energies differ from this one's by a constant."""
        weights = self.weights * (merger.sign[self.first] * merger.sign[self.second])
        return Graph.from_edges(merger.size, merger.source[self.first], merger.source[self.second], weights)
