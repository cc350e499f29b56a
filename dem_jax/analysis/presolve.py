"""Merge away the spins that one coupling decides, on the host in float64."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Reduction(NamedTuple):
    """A smaller problem. Original spin i is `sign[i]` times spin `source[i]` of it, and `constant` joins the energy.

    Its own spin k is the original spin `kept[k]`, which the others were merged into.
    """

    matrix: sp.csr_array
    source: np.ndarray
    sign: np.ndarray
    constant: float
    kept: np.ndarray


def unreduced(matrix: sp.csr_array) -> Reduction:
    spins = np.arange(matrix.shape[0])
    return Reduction(matrix, spins, np.ones(len(spins), np.int8), 0.0, spins)


def contract(matrix: sp.csr_array) -> Reduction:
    """Merge each spin into a neighbour whose coupling outweighs all its others together. Some optimum survives.

    Whatever the other spins do, such a spin does best to satisfy that coupling. A field is a coupling to the extra
    spin, so this fixes variables with a dominant field. It also removes every vertex of degree 0, 1 or 2.
    """
    _, source, sign, constant, kept = unreduced(matrix)
    rng = np.random.default_rng(0)
    while (n := matrix.shape[0]) > 1:
        degrees, sizes = np.diff(matrix.indptr), np.abs(matrix.data)
        rows = np.repeat(np.arange(n), degrees)
        deciding = np.flatnonzero(2 * sizes >= np.bincount(rows, sizes, n)[rows])
        parent, relation = np.arange(n), np.ones(n, np.int8)
        parent[rows[deciding]] = matrix.indices[deciding]
        deciding = deciding[parent[rows[deciding]] == matrix.indices[deciding]]
        relation[rows[deciding]] = -np.sign(matrix.data[deciding])
        parent[degrees == 0] = np.argmax(degrees)
        # A spin merges only into one that stays, so that no chain of merges closes into a cycle.
        priority = np.where(parent != np.arange(n), rng.random(n), -1.0)
        merges = priority > priority[parent]
        merges &= ~merges[parent]
        if merges.sum() <= n // 500:
            break
        target = (np.cumsum(~merges) - 1)[np.where(merges, parent, np.arange(n))]
        relation[~merges] = 1
        i, j = target[rows], target[matrix.indices]
        values = matrix.data * relation[rows] * relation[matrix.indices]
        constant += values[i == j].sum()
        upper = sp.csr_array((values[i < j], (i[i < j], j[i < j])), shape=(n - merges.sum(),) * 2)
        matrix = sp.csr_array(upper + upper.T)
        source, sign, kept = target[source], sign * relation[source], kept[~merges]
    return Reduction(matrix, source, sign, constant, kept)
