"""Spin glasses as lists of edges with whole weights, which float64 adds up exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.grids import whole_step
from dem_jax.transforms.reductions import Merger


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
        return whole_step(np.append(4 * self.weights, 2 * self.symmetric.sum(axis=1)))

    def energy(self, spins: np.ndarray) -> int:
        return int(np.sum(self.weights * (spins[self.first] * spins[self.second])))

    def merged(self, merger: Merger) -> "Graph":
        """The graph of the merged spins. Its energies differ from this one's by a constant."""
        return Graph.of(merger.applied(self.upper)[0])
