"""The Goemans-Williamson SDP on the whole matrix X, by SCS."""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


class Solved(NamedTuple):
    value: float
    X: np.ndarray
    seconds: float
    iterations: int
    converged: bool

    def factor(self) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eigh(self.X)
        rows = vectors[:, eigenvalues > 0] * np.sqrt(eigenvalues[eigenvalues > 0])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def solve(Q: np.ndarray, tolerance: float, iterations: int = 100_000) -> Solved:
    """SCS gets the dual, which has only n variables. Its set-up is not timed."""
    try:
        import scs
    except ImportError:
        raise ImportError('the full SDP needs SCS: pip install ".[paper]"') from None

    n, (cols, rows) = len(Q), np.triu_indices(len(Q))
    scaling = np.where(rows == cols, 1, np.sqrt(2))
    diagonal = sp.csc_matrix((np.ones(n), (np.flatnonzero(rows == cols), np.arange(n))), (len(rows), n))
    data = {"A": diagonal, "b": Q[rows, cols] * scaling, "c": -np.ones(n)}
    solver = scs.SCS(data, {"s": [n]}, max_iters=iterations, eps_abs=tolerance, eps_rel=tolerance, verbose=False)
    started = time.perf_counter()
    found = solver.solve()
    seconds, info, X = time.perf_counter() - started, found["info"], np.zeros((n, n))
    X[rows, cols] = X[cols, rows] = found["y"] / scaling
    return Solved(-info["pobj"], X, seconds, info["iter"], info["status"] == "solved")
