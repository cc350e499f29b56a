"""Contract the edges on which several answers agree. What is left is a small problem that holds all their crossings.

This is Houdayer and Martin's genetic renormalisation. It pays on *thin* graphs, such as lattices in two dimensions,
where good answers differ in patches that can be chosen almost independently.
"""

import math

import numpy as np
import scipy.sparse as sp

from dem_jax.model.problem import Problem, from_terms, spin_columns
from dem_jax.transforms.base import Guarantee, Transform
from dem_jax.transforms.model import Model
from dem_jax.transforms.reductions import Merger

WIDEST_SHARE = 0.08
WIDEST_IN_ROOTS = 6
"""A graph is thin if no layer of a breadth-first search holds more than that share of its n spins, or this times √n.
Lattices in three dimensions are not: short runs leave their patches too large."""


def contracted(problem: Problem, model: Model, spins: np.ndarray) -> Transform:
    """Join neighbours whose product is the same in every column of `spins`, which are those of the problem's model."""
    edges, first = model.upper.tocoo(), spins[:, 0]
    patterns = np.packbits(spins == first[:, None], axis=1)
    agree = (patterns[edges.row] == patterns[edges.col]).all(axis=1)
    i, j = edges.row[agree], edges.col[agree]
    merger = Merger.along(model.n, i, j, first[i] == first[j])
    (upper, constant), size = merger.applied(model.upper), merger.size
    upper, offset = upper * (2 * model.scale * model.sense), model.objective(2 * constant)
    members = np.unique(merger.source, return_index=True)[1]

    def restrict(assignments: np.ndarray) -> np.ndarray:
        columns = model.restrict(spin_columns(problem, assignments))
        return columns[members] * merger.sign[members, None]

    smaller = from_terms("ising", problem.sense, np.zeros(size), upper, offset, range(size))
    return Transform(smaller, lambda x: problem.from_spins(model.lift(merger.lifted(x))), restrict, Guarantee.GUESS)


def is_thin(matrix: sp.csr_array) -> bool:
    """Whether small cuts divide the graph."""
    return has_narrow_layers(matrix, min(WIDEST_SHARE * matrix.shape[0], WIDEST_IN_ROOTS * matrix.shape[0] ** 0.5))


def has_narrow_layers(matrix: sp.csr_array, widest: float) -> bool:
    """In a breadth-first search. The spin of highest degree is left out, as it may stand for the fields."""
    n, pointers = matrix.shape[0], matrix.indptr
    root, left_out = np.argpartition(np.diff(pointers), n - 2)[-2:]
    is_seen, layer = np.isin(np.arange(n), [root, left_out]), np.array([root])
    for _ in range(math.isqrt(n)):  # A graph that is still narrow so far out is taken to stay so.
        degrees = pointers[layer + 1] - pointers[layer]
        reached = matrix.indices[np.repeat(pointers[layer + 1] - degrees.cumsum(), degrees) + np.arange(degrees.sum())]
        layer = np.unique(reached[~is_seen[reached]])
        is_seen[layer] = True
        if not 0 < len(layer) <= widest:
            return not len(layer)
    return True
