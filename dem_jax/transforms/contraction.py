"""Contract the edges on which several answers agree. What is left is a small problem that holds all their crossings.

This is Houdayer and Martin's genetic renormalisation. It pays on *thin* graphs, such as lattices in two dimensions,
where good answers differ in patches that can be chosen almost independently.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dem_jax.transforms.presolve import Merges

WIDEST_SHARE = 0.08
WIDEST_IN_ROOTS = 6
"""A graph is thin if no layer of a breadth-first search holds more than that share of its n spins, or this times √n.
Lattices in three dimensions are not: short runs leave their patches too large."""


class Contracted(NamedTuple):
    """The upper triangle of a smaller matrix, whose energies differ from those of the lifted spins by a constant."""

    upper: sp.csr_array
    merges: Merges


def contracted(upper: sp.csr_array, spins: np.ndarray) -> Contracted:
    """Join neighbours whose product is the same in every column of `spins`. All +1 then stands for the first column."""
    edges, first = upper.tocoo(), spins[:, 0]
    patterns = np.packbits(spins == first[:, None], axis=1)
    agree = (patterns[edges.row] == patterns[edges.col]).all(axis=1)
    joined = sp.csr_array((np.ones(agree.sum()), (edges.row[agree], edges.col[agree])), upper.shape)
    count, cluster = connected_components(joined, directed=False)
    i, j, weights = cluster[edges.row], cluster[edges.col], edges.data * first[edges.row] * first[edges.col]
    i, j, weights = i[i != j], j[i != j], weights[i != j]
    smaller = sp.csr_array((weights, (np.minimum(i, j), np.maximum(i, j))), (count, count))
    smaller.eliminate_zeros()
    return Contracted(smaller, Merges(cluster, first))


def is_thin(matrix: sp.csr_array) -> bool:
    """Whether small cuts divide the graph. The spin of highest degree is left out, as it may stand for the fields."""
    n, pointers = matrix.shape[0], matrix.indptr
    root, left_out = np.argpartition(np.diff(pointers), n - 2)[-2:]
    is_seen, layer = np.isin(np.arange(n), [root, left_out]), np.array([root])
    for _ in range(math.isqrt(n)):  # A graph that is still narrow so far out is taken to stay so.
        degrees = pointers[layer + 1] - pointers[layer]
        reached = matrix.indices[np.repeat(pointers[layer + 1] - degrees.cumsum(), degrees) + np.arange(degrees.sum())]
        layer = np.unique(reached[~is_seen[reached]])
        is_seen[layer] = True
        if not 0 < len(layer) <= min(WIDEST_SHARE * n, WIDEST_IN_ROOTS * n**0.5):
            return not len(layer)
    return True
