"""A proven lower bound on s'Qs, from any factor, converged or not.

For any vector y with Q - diag(y) positive semidefinite, s'Qs ≥ Σ y_i for all spins. The factor suggests
y_i = f_i·(QF)_i, which is right at the SDP's optimum. Lanczos estimates how far y must be lowered, but lies on the
wrong side of the least eigenvalue, so the proof is a Cholesky factorisation that succeeds, less its rounding error.
The factorisation is banded, after a reverse Cuthill-McKee ordering with any hubs set aside as a border, so its
cost is known beforehand and a sparse problem never needs a dense matrix.
"""

import time

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgError, cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dem_jax.model.exact import EPSILON
from dem_jax.model.scales import lanczos_values, row_norms

MAX_BAND_BYTES = 2**30
MAX_FLOPS = 1e12
FLOPS_PER_SECOND = 1e10
"""A cautious rate, used to tell whether a factorisation fits the time that is left."""
MAX_HUBS = 64


class Band:
    """Q in an order that makes it a band with a narrow dense border."""

    def __init__(self, matrix: sp.csr_array) -> None:
        degrees = np.diff(matrix.indptr)
        hubs = np.argsort(-degrees, kind="stable")[:MAX_HUBS]
        self.hubs = hubs[degrees[hubs] > max(64, 8 * degrees.mean())]
        rest = np.setdiff1d(np.arange(len(degrees)), self.hubs)
        self.order = rest[reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)]
        self.lower = sp.tril(matrix[self.order][:, self.order]).tocoo()
        self.border = matrix[self.hubs]
        self.width = int(np.max(self.lower.row - self.lower.col, initial=0))
        self.bytes = 8 * len(rest) * (self.width + 1 + 3 * len(self.hubs))
        self.flops = len(rest) * (self.width + len(self.hubs)) ** 2 * (1 - 2 * self.width / (3 * len(rest)))

    def is_positive_definite(self, diagonal: np.ndarray) -> bool:
        """Whether the Cholesky factorisation of Q + diag(diagonal) runs to its end."""
        band = np.zeros((self.width + 1, len(self.order)), order="F")
        band[self.lower.row - self.lower.col, self.lower.col] = self.lower.data
        band[0] = diagonal[self.order]
        try:
            band = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
            if len(self.hubs):
                solved, _ = dtbtrs(band, self.border[:, self.order].toarray().T, uplo="L")
                corner = self.border[:, self.hubs].toarray() + np.diag(diagonal[self.hubs]) - solved.T @ solved
                return bool(np.isfinite(np.linalg.cholesky(corner)).all())
        except LinAlgError:
            return False
        return bool(np.isfinite(band[0]).all())

    def rounding_error(self, diagonal: np.ndarray) -> float:
        """The most by which s'(Q + diag)s can be negative although the factorisation succeeded.

        The computed factor is exact for a matrix that differs by at most γ √(a_ii a_jj) in each entry of its pattern,
        where γ is the unit roundoff times the length of the inner product (Higham, Accuracy and Stability, ch. 10).
        """
        roots, band_trace = np.sqrt(diagonal), diagonal[self.order].sum()
        in_band = (self.width + 2) * (2 * self.width + 1) * band_trace
        in_border = (len(diagonal) + 2) * 2 * roots[self.hubs].sum() * roots.sum()
        return float(2 * EPSILON * (in_band + in_border))

    def affordable(self, seconds: float) -> bool:
        return self.bytes <= MAX_BAND_BYTES and self.flops <= min(MAX_FLOPS, FLOPS_PER_SECOND * max(seconds, 0.01))


def certify(matrix: sp.csr_array, band: Band, factor: np.ndarray, deadline: float) -> float | None:
    """The bound, or None if no factorisation succeeded in time."""
    factor = factor.astype(np.float64)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    multipliers = np.sum(factor * (matrix @ factor), axis=1)
    weights = np.maximum(np.abs(multipliers), row_norms(matrix)) + 1e-12
    least = lanczos_values(np, lambda vector: matrix @ vector - multipliers * vector, weights, 120)[0]
    shift, best = 1.2 * max(-least, 0) + 2e-6, None
    while best is None and shift < 1e6 and band.affordable(deadline - time.perf_counter()):
        diagonal = shift * weights - multipliers
        if band.is_positive_definite(diagonal):
            best = -float(diagonal.sum()) - band.rounding_error(diagonal)
        shift = max(3 * shift, 3e-5)
    return best
