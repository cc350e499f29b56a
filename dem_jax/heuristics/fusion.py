"""Cluster fusion: fold the good parts of several assignments into one. Not in the paper.

Take x and y, and drop the edges between a spin where they agree and one where they differ. Flipping a connected
component of what is left changes the energy by a sum over its boundary. Components of one kind, agreeing or differing,
are never adjacent, so all the improving ones of a kind can flip at once. The better kind is kept.
It runs on the host, where components are cheap to find and float64 makes every accepted gain a real one.
"""

import math
import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def fuse_spins(upper: sp.csr_array, spins: np.ndarray, deadline: float = math.inf) -> np.ndarray:
    """Fold the later columns of `spins` into the first, for as long as the clock allows. `upper` is a triangle of Q."""
    n = len(spins)
    rows, cols = np.repeat(np.arange(n), np.diff(upper.indptr)), upper.indices.astype(np.intp)
    graph = sp.csr_array((np.ones(upper.nnz), upper.indices.astype(np.int32), upper.indptr.astype(np.int32)), (n, n))
    others = np.array(spins.T, np.int8)
    best, seen = others[0], set()
    for other in others[1:]:
        if time.perf_counter() >= deadline:
            break
        if (identity := np.packbits(other == other[0]).tobytes()) in seen:
            continue
        seen.add(identity)
        differs = best != other
        if differs.all() or not differs.any():
            continue
        boundary = np.flatnonzero(differs.take(rows) != differs.take(cols))
        i, j = rows[boundary], cols[boundary]
        graph.indices[:] = upper.indices
        graph.indices[boundary] = i  # A loop in place of each dropped edge leaves the structure as it is.
        count, component = connected_components(graph, directed=False)
        terms = upper.data[boundary] * (best[i] * best[j])
        gains = np.bincount(component[i], terms, count) + np.bincount(component[j], terms, count)
        kind = np.zeros(count, bool)
        kind[component[differs]] = True
        chosen = gains[kind & (gains > 0)].sum() >= gains[~kind & (gains > 0)].sum()
        # Level clusters flip too: it costs nothing, and lets later samples meet a different assignment.
        best = np.where(((gains >= 0) & (kind == chosen)).take(component), -best, best)
    return best
