"""Tell whether some one-hot rows are positions in sequences, as those of a tour, a route or a schedule are."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from dem_jax.model.problem import Problem

SHORTEST = 5
"""Fewer positions are better served by exchanges alone."""


class Sequences(NamedTuple):
    """An `order` of all rows that begins with the positions, sequence by sequence; and how many each of those has."""

    order: np.ndarray
    lengths: tuple[int, ...]


def sequences_of(problem: Problem) -> Sequences | None:
    """Positions are rows of one length that share out the variables, and couplings join only neighbours among them."""
    if not (rows := problem.constraints) or not problem.quadratic.nnz:
        return None
    members, lengths = rows.matrix.astype(bool).astype(float), np.diff(rows.matrix.indptr)
    is_equality = rows.lower == rows.upper
    for first in np.flatnonzero(is_equality & (members @ (np.arange(problem.n) == 0) > 0))[:4]:
        is_apart = members @ members[[first]].toarray()[0] == 0
        family = np.flatnonzero(
            is_equality & (lengths == lengths[first]) & (is_apart | (np.arange(len(rows)) == first))
        )
        if len(family) < SHORTEST or (members[family].sum(axis=0) != 1).any():
            continue
        links = members[family] @ abs(problem.quadratic) @ members[family].T
        links = sp.csr_array(sp.triu(links, 1) + sp.tril(links, -1).T)
        degrees, (count, sequence) = np.diff(sp.csr_array(links + links.T).indptr), connected_components(links, False)
        if degrees.max() <= 2 and np.bincount(sequence).min() >= SHORTEST:
            starts = [np.where(sequence == k, degrees, 3).argmin() for k in range(count)]
            walks = [family[depth_first_order(links, start, directed=False)[0]] for start in starts]
            order = np.concatenate([*walks, np.setdiff1d(np.arange(len(rows)), family)])
            return Sequences(order, tuple(map(len, walks)))
    return None
