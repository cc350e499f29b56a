"""Remove the spins whose best values follow from their neighbours', on the host in float64."""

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


class Merges(NamedTuple):
    """Spin i is `sign[i]` times spin `source[i]` of a smaller problem."""

    source: np.ndarray
    sign: np.ndarray

    def lift(self, block: np.ndarray) -> np.ndarray:
        return block[self.source] * self.sign[:, None]


class Stars(NamedTuple):
    """A smaller problem has the spins `kept`. Each of the `centres` has `rays` to three of those, its `tips`."""

    kept: np.ndarray
    centres: np.ndarray
    tips: np.ndarray
    rays: np.ndarray

    def lift(self, block: np.ndarray) -> np.ndarray:
        """Each centre points against its field. The block holds spins as columns, or else a factor in floats."""
        lifted = np.empty((len(self.kept) + len(self.centres), block.shape[1]), block.dtype)
        fields = sum(self.rays[:, [k]] * block[self.tips[:, k]] for k in range(3))
        if np.issubdtype(block.dtype, np.floating):
            lengths = np.linalg.norm(fields, axis=1, keepdims=True)
            lifted[self.centres] = np.divide(-fields, lengths, out=block[self.tips[:, 0]], where=lengths > 0)
        else:
            lifted[self.centres] = np.where(fields > 0, np.int8(-1), np.int8(1))
        lifted[self.kept] = block
        return lifted


class Presolved(NamedTuple):
    """A smaller problem, whose spin k is the original spin `origin[k]`. `steps` lift its spins, one after another."""

    matrix: sp.csr_array
    constant: float
    origin: np.ndarray
    steps: tuple[Merges | Stars, ...] = ()


def presolved(matrix: sp.csr_array) -> Presolved:
    """Apply both rules for as long as they make headway. The least energy stays the same, with `constant`."""
    _, constant, origin, steps = Presolved(matrix, 0.0, np.arange(matrix.shape[0]))
    while True:
        matrix, source, sign, merged, kept = contract(matrix)
        constant, origin, steps = constant + merged, origin[kept], (Merges(source, sign), *steps)
        if np.count_nonzero(np.diff(matrix.indptr) == 3) <= len(origin) // 100:
            return Presolved(matrix, constant, origin, steps)
        matrix, removed, stars = without_stars(matrix)
        constant, origin, steps = constant + removed, origin[stars.kept], (stars, *steps)


def without_stars(matrix: sp.csr_array) -> tuple[sp.csr_array, float, Stars]:
    """Replace spins of degree three by triangles. Return the new matrix, and the constant that joins its energy.

    Such a spin adds -|a s + b t + c u| at best, which is a constant plus a sum over the pairs of s, t and u.
    """
    n = matrix.shape[0]
    priority = np.where(np.diff(matrix.indptr) == 3, 1 + np.random.default_rng(0).permutation(n), 0)
    centres = np.flatnonzero(priority)
    entries = matrix.indptr[centres, None] + np.arange(3)
    is_first = (priority[centres, None] > priority[matrix.indices[entries]]).all(axis=1)  # No two are neighbours.
    centres, entries = centres[is_first], entries[is_first]
    is_kept = np.bincount(centres, minlength=n) == 0
    number, kept = np.cumsum(is_kept) - 1, np.flatnonzero(is_kept)
    stars = Stars(kept, centres, number[matrix.indices[entries]], matrix.data[entries])
    if not len(centres):
        return matrix, 0.0, stars

    sums = stars.rays.sum(axis=1, keepdims=True)
    aligned, one_turned = np.abs(sums), np.abs(sums - 2 * stars.rays)
    opposite_sides = (one_turned.sum(axis=1, keepdims=True) - aligned - 2 * one_turned) / 4
    ends = (stars.tips[:, [1, 2, 0]].ravel(), stars.tips[:, [2, 0, 1]].ravel())
    sides = sp.csr_array((opposite_sides.ravel(), ends), shape=(len(kept), len(kept)))
    smaller = sp.csr_array(matrix[kept][:, kept] + (sides + sides.T))
    return smaller, -float(aligned.sum() + one_turned.sum()) / 2, stars


def contract(matrix: sp.csr_array) -> Reduction:
    """Merge each spin into a neighbour whose coupling outweighs all its others together. Some optimum survives.

    Whatever the other spins do, such a spin does best to satisfy that coupling. A field is a coupling to the extra
    spin, so this fixes variables with a dominant field. It also removes every vertex of degree 0, 1 or 2.
    """
    source = kept = np.arange(matrix.shape[0])
    sign, constant, rng = np.ones(len(kept), np.int8), 0.0, np.random.default_rng(0)
    while (n := matrix.shape[0]) > 1:
        degrees, sizes = np.diff(matrix.indptr), np.abs(matrix.data)
        firsts = matrix.indptr[:-1]
        if degrees.all() and (2 * np.maximum.reduceat(sizes, firsts) < np.add.reduceat(sizes, firsts)).all():
            break  # As it would below, but far sooner on a dense matrix.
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
