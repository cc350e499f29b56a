"""Sums without rounding. Float64 cannot see a term of 1 beside one of 10¹⁷, so numbers are cut into *levels*.

Each level lies on a grid so coarse that its sums are exact. Added up from the coarsest, they have the true sign.
"""

import numpy as np
import scipy.sparse as sp

EPSILON = float(np.finfo(np.float64).eps)
BITS_PER_LEVEL = 48
"""Of float64's 53, which leaves room to add up a few sums."""


def coarse_part(values: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """The first level of values whose sizes add up to `total`. Subtracting it from them does not round."""
    grid = np.ldexp(1.0, np.maximum(np.frexp(total)[1] - BITS_PER_LEVEL, -1074))
    return np.rint(values / grid) * grid


def levels_of(matrix: sp.csr_array) -> list[sp.csr_array]:
    """Matrices that add up to this one, coarsest first. Each has exact products with vectors of 0 and ±1."""
    levels, rest = [], matrix.copy()
    while rest.data.any():
        level = rest.copy()
        level.data = coarse_part(rest.data, np.repeat(abs(rest).sum(axis=1), np.diff(rest.indptr)))
        rest.data -= level.data
        levels.append(level)
    return levels


def is_whole(values: np.ndarray) -> np.ndarray:
    return values == np.rint(values)
