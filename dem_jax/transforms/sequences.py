"""Tell whether the rows of a permutation are positions in a sequence, as those of a tour or a schedule are."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, depth_first_order

from dem_jax.core.problem import Problem


def order_of_positions(problem: Problem) -> np.ndarray | None:
    """An order of the rows that begins with the positions, from first to last; or None if there is no sequence.

    Positions are one family of a permutation's rows, among which couplings join only neighbours in a path or a ring.
    """
    rows = problem.constraints
    if not rows or len(rows) < 10 or (len(rows) // 2) ** 2 != problem.n:
        return None
    members = rows.matrix.astype(bool).astype(float)
    if (np.diff(members.indptr) != len(rows) // 2).any() or (members.sum(axis=0) != 2).any():
        return None
    crosses_the_first = members @ members[[0]].toarray()[0] == 1
    for family in map(np.flatnonzero, (~crosses_the_first, crosses_the_first)):
        links = members[family] @ abs(problem.quadratic) @ members[family].T
        links = sp.csr_array(sp.triu(links, 1) + sp.tril(links, -1).T)
        degrees = np.diff(sp.csr_array(links + links.T).indptr)
        if len(family) and degrees.max() <= 2 and connected_components(links, directed=False)[0] == 1:
            positions = family[depth_first_order(links, degrees.argmin(), directed=False)[0]]
            return np.append(positions, np.setdiff1d(np.arange(len(rows)), positions))
    return None
