"""The limits of recovered rows, from the linear terms: P (a·x - b)² gives variable j the term P a_j (a_j - 2b)."""

import numpy as np
import scipy.sparse as sp

NEARLY_WHOLE = 0.25
"""The objective's own linear terms shift b. Further than this from a whole number, both neighbours are allowed."""


def limits_of(
    matrix: sp.csr_array, penalties: np.ndarray, linear: np.ndarray, pairs: sp.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most for each row: equal, or one apart, as those of "at most one" are.

    `pairs` are the objective's own couplings, in both directions.
    """
    count, lengths = len(penalties), np.diff(matrix.indptr)
    centres = _centres(matrix, penalties, linear, np.ones(count))
    if (np.abs(centres - 1) > 0.1).any():
        again = _centres(matrix, penalties, linear, np.random.default_rng(0).normal(1, 100, count))
        of_ones = (matrix.sum(axis=1) == lengths) & (abs(matrix).sum(axis=1) == lengths)
        is_open = of_ones & (np.abs(again - centres) > 1e-3)
        if (is_many := of_ones & ~is_open & (centres > 2)).any():
            # A cut has large linear terms, which its couplings cancel at the row's mean. Then that b comes out whole.
            shifted = centres
            for _ in range(3):
                means = matrix.T @ (is_many * shifted / lengths)
                shifted = _centres(matrix, penalties, linear + pairs @ means, np.ones(count))
            is_nearer = np.abs(shifted - np.rint(shifted)) < np.abs(centres - np.rint(centres)) + 0.01
            centres = np.where(is_many & is_nearer, shifted, centres)
        if is_open.any():
            centres = _settled(matrix, penalties, linear, centres, is_open)
    return np.floor(centres + NEARLY_WHOLE), np.ceil(centres - NEARLY_WHOLE)


def _settled(
    matrix: sp.csr_array, penalties: np.ndarray, linear: np.ndarray, centres: np.ndarray, is_open: np.ndarray
) -> np.ndarray:
    """Where rows of ones cross, as in a table, the linear terms give only the sums of their b.

    So take one family of disjoint rows as one-hot, and let the others have what is left. If that is little, the others
    are "at most one", and only the longer rows can all be filled. If it is much, they are the longer ones.
    """
    lengths, rows = np.diff(matrix.indptr), np.flatnonzero(is_open)
    excess = np.average(centres[rows] - 1, weights=(penalties * lengths)[rows])
    taken, is_one_hot = np.zeros(matrix.shape[1], bool), np.zeros(len(centres), bool)
    for k in rows[np.argsort(np.sign(excess) * lengths[rows], kind="stable")].tolist():
        members = matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]
        if not taken[members].any():
            taken[members], is_one_hot[k] = True, True
    rest, settled = np.flatnonzero(~is_one_hot), np.ones(len(centres))
    if len(rest):
        left = linear + matrix.T @ (penalties * is_one_hot)
        settled[rest] = _centres(matrix[rest], penalties[rest], left, np.ones(len(rest)))
    return settled


def _centres(matrix: sp.csr_array, penalties: np.ndarray, linear: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The b that explain the linear terms best. Of equally good ones, those nearest to the guess."""
    from scipy.sparse.linalg import lsqr  # It is slow to import, and most problems never get here.

    norms = np.sqrt(matrix.power(2).sum(axis=1))
    unexplained = matrix.power(2).T @ penalties - 2 * (matrix.T @ (penalties * guess)) - linear
    scaled = (sp.diags_array(1 / norms) @ matrix).T
    shifts = lsqr(scaled, unexplained, atol=1e-15, btol=1e-15, conlim=1e12, iter_lim=500)[0]
    return guess + shifts / (2 * penalties * norms)
