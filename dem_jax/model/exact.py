"""Sums without rounding. Float64 cannot see a term of 1 beside one of 10¹⁷, so numbers are cut into *levels*.

Each level lies on a grid so coarse that its sums are exact. Added up from the coarsest, they have the true sign.
"""

from fractions import Fraction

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


def as_written(value: float) -> Fraction:
    """The shortest decimal with this value. In such fractions, 0.3 - 3 * 0.1 is 0 as its author meant."""
    return Fraction(repr(float(value)))


def moved(limit: float, by: Fraction | float) -> float:
    """`limit + by`, rounded only once. `by` is a float only if it is infinite."""
    if not np.isfinite(limit):
        return limit
    return float(as_written(limit) + by)


def as_short_decimals(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each value that lies within its error of a far shorter decimal becomes that, as 0.30000000000000004 does 0.3."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scales = 10.0 ** np.clip(np.floor(-np.log10(100 * errors)), 0, 22)
        short = np.rint(values * scales) / scales
        return np.where(np.abs(short - values) <= errors, short, values)


def is_whole(values: np.ndarray) -> np.ndarray:
    return values == np.rint(values)
