"""The few numbers about Q that defaults are derived from.

They are written once, for NumPy and for `jax.numpy`. So `solve` gets them on the host without compiling, and the pure
functions get the same ones from a traced Q.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp

if TYPE_CHECKING:
    import jax

Values: TypeAlias = "np.ndarray | jax.Array"

SAMPLED_ENTRIES = 50_000


@dataclass(frozen=True, eq=False)
class Scales:
    """Each is computed when it is first asked for. Without any couplings, they are those of unit weights.

    Attributes:
        xp: `numpy` or `jax.numpy`.
        dense: whether Q is stored as a dense matrix.
        live: the number of spins without any padding.
        row_norms: the Euclidean norm of each row.
        entries: the weights in any order, with or without zeros.
        product: v ↦ Qv.
        unit: what a weight of 1 is worth in the units of the objective.
    """

    xp: ModuleType
    dense: bool
    live: "int | jax.Array"
    row_norms: Values
    entries: Values
    product: Callable[[Values], Values]
    unit: float = 1.0

    @property
    def n(self) -> int:
        return len(self.row_norms)

    @cached_property
    def typical_field(self) -> Values:
        """The mean norm of a row that is not empty. Unlike the root mean square, one hub hardly moves it."""
        count = self.xp.sum(self.row_norms > 0)
        return self.xp.where(count > 0, self.xp.sum(self.row_norms) / self.xp.maximum(count, 1), 1) * self.unit

    @cached_property
    def small_coupling(self) -> Values:
        """The lower quartile of the couplings' sizes. In a large matrix, that of a sample and the largest."""
        xp, sizes = self.xp, self.xp.abs(self.entries.ravel())
        if len(sizes) > SAMPLED_ENTRIES:
            sample = np.random.default_rng(0).integers(len(sizes), size=SAMPLED_ENTRIES)
            sizes = xp.append(sizes[sample], xp.max(sizes))
        return self._quantile(sizes, 4) * self.unit

    @cached_property
    def has_dominant_row(self) -> Values:
        """Whether some row's norm is over three times the median."""
        return self.xp.max(self.row_norms) > 3 * self._quantile(self.row_norms, 2)

    @cached_property
    def stiffness(self) -> Values:
        """The top eigenvalue of Q with rows scaled by their norms, which caps the size of a stable step.

        It is about 2 for couplings of random sign, and grows with the degree where they share a sign, as penalties do.
        """
        return lanczos_values(self.xp, self.product, self.row_norms, 10)[-1]

    @property
    def mixed_signs(self) -> Values:
        """Whether the couplings behave as if their signs were random, so that the row norm is the only energy scale."""
        return self.stiffness < 2.6

    def _quantile(self, sizes: Values, parts: int) -> Values:
        """The value that 1/`parts` of the sizes above zero lie below."""
        xp, count = self.xp, self.xp.sum(sizes > 0)
        return xp.where(count > 0, xp.sort(sizes)[xp.minimum(len(sizes) - count + count // parts, len(sizes) - 1)], 1)


def row_norms(matrix: sp.csr_array) -> np.ndarray:
    return np.sqrt(sums_by_row(matrix, matrix.data**2))


def sums_by_row(matrix: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """In float64, of one value for each entry of the matrix."""
    sums, is_filled = np.zeros(matrix.shape[0]), matrix.indptr[1:] > matrix.indptr[:-1]
    sums[is_filled] = np.add.reduceat(values, matrix.indptr[:-1][is_filled], dtype=np.float64)
    return sums


def lanczos_values(xp: ModuleType, product: Callable[[Values], Values], weights: Values, iterations: int) -> Values:
    """Rising estimates, from inside, of the eigenvalues of W^-½ A W^-½, for v ↦ Av and W = diag(weights).

    Rows of weight zero are left out. Once the Krylov space is exhausted, further iterations add the value zero.
    """
    exhausted = 100 * float(np.finfo(weights.dtype).eps)

    def normalised(vector: Values) -> tuple[Values, Values]:
        square = xp.sum(vector**2)
        length = xp.sqrt(xp.maximum(square, exhausted))
        return xp.where(square > exhausted, vector / length, 0), xp.where(square > exhausted, length, 0)

    scaling = xp.where(weights > 0, 1 / xp.sqrt(xp.where(weights > 0, weights, 1)), 0)
    start = np.random.default_rng(0).normal(size=len(weights)).astype(weights.dtype)
    vector, length = normalised(xp.where(weights > 0, start, 0))
    previous, diagonal, beside = xp.zeros_like(vector), [], []
    for _ in range(min(iterations, len(weights))):
        image = scaling * product(scaling * vector) - length * previous
        diagonal.append(xp.sum(image * vector))
        previous, (vector, length) = vector, normalised(image - diagonal[-1] * vector)
        beside.append(length)
    band = xp.diag(xp.stack(beside)[:-1], 1)
    return xp.linalg.eigvalsh(xp.diag(xp.stack(diagonal)) + band + band.T)
