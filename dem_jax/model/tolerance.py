"""The one rule for when a row holds: how far its value may pass a limit. `docs/constraints.md` states it for users."""

import numpy as np
import scipy.sparse as sp

from dem_jax.model.exact import EPSILON, is_whole

ABSOLUTE, RELATIVE = 1e-8, 1e-6
"""dimod's tolerance, of which the second is a share of the limit. It covers float32 numbers that have one sign."""
FLOAT32_ROUNDING, FLOAT64_ROUNDING = 2.0**-22, 2.0**-46
"""Shares of the terms that cancel, which the limit does not show: a few roundings in float32, or many in float64."""
OF_TYPICAL_SUM = 1e-5
"""The most, as a share of the row's length times its median coefficient. So a big M in the limit does not widen it."""
OF_SMALLEST_TERM = 0.25
"""The most, as a share of the smallest coefficient, or of a cent in a row of prices."""
CENT = 0.01
CONTINUOUS_ROUNDING = 2.0**-48


def tolerances(
    matrix: sp.csr_array, limits: np.ndarray, of_spins: bool, largest: np.ndarray | None, is_mixed: np.ndarray
) -> np.ndarray:
    """For limits of shape (sides, rows).

    The discrete variables are spins, bits, or integers of these `largest` sizes. A row that `is_mixed` has continuous
    ones too, whose `allowances` come on top.
    """
    limits = np.abs(np.where(np.isfinite(limits), limits, 0))
    is_exact = (_row_sums(matrix, ~is_whole(matrix.data)) == 0) & is_whole(limits)
    found, rest = np.zeros(limits.shape), np.flatnonzero(~is_exact.all(axis=0))
    if len(rest):
        found[:, rest] = _with_fractions(matrix[rest], limits[:, rest], of_spins)
    if largest is not None:
        fractions = np.abs(matrix.data) * ~is_whole(matrix.data) * largest[matrix.indices]
        # Cents are added up without rounding where that matters, so they need no such room.
        rounding = FLOAT64_ROUNDING * _row_sums(matrix, fractions) * ~_is_written_in_cents(matrix, limits)
        found = np.maximum(found, rounding)
    found[is_exact] = 0
    if is_mixed.any():
        found[:, is_mixed] = ABSOLUTE * np.minimum(_smallest_and_median(matrix[np.flatnonzero(is_mixed)])[0], 1)
    return found


def allowances(sizes: np.ndarray) -> np.ndarray:
    """For the rounding of continuous values, in rows whose terms were worked out from numbers of these total sizes."""
    return CONTINUOUS_ROUNDING * sizes


def _is_written_in_cents(matrix: sp.csr_array, limits: np.ndarray) -> np.ndarray:
    """Unlike `_is_in_cents`, this allows for no rounding."""
    with np.errstate(over="ignore"):
        return (_row_sums(matrix, matrix.data.round(2) != matrix.data) == 0) & (limits.round(2) == limits)


def _with_fractions(matrix: sp.csr_array, limits: np.ndarray, of_spins: bool) -> np.ndarray:
    sizes = np.abs(matrix.data)
    total, fractions = _row_sums(matrix, sizes), _row_sums(matrix, sizes * ~is_whole(sizes))
    one_sign = np.minimum(*(_row_sums(matrix, sizes * (sign * matrix.data > 0)) for sign in (-1, 1)))
    cancelling = np.minimum(total if of_spins else one_sign, fractions)
    with np.errstate(over="ignore"):
        is_float32 = _row_sums(matrix, sizes.astype(np.float32) != sizes) == 0
    rounding = np.where(is_float32, FLOAT32_ROUNDING, FLOAT64_ROUNDING) * cancelling
    wanted = np.maximum(ABSOLUTE + RELATIVE * limits, rounding)

    smallest, median = _smallest_and_median(matrix)
    is_priced = (_row_sums(matrix, ~_is_in_cents(sizes)) == 0) & _is_in_cents(limits)
    typical_sum = np.maximum(np.diff(matrix.indptr), 1) * median
    most = np.minimum(OF_TYPICAL_SUM * typical_sum, OF_SMALLEST_TERM * np.where(is_priced, CENT, smallest))
    last_digits = EPSILON * (fractions + limits * ~is_whole(limits))  # So that 0.1 + 0.2 <= 0.3 beside any other term.
    return np.maximum(np.minimum(wanted, most), last_digits)


def _row_sums(matrix: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """Of one value for each entry."""
    return sp.csr_array((values.astype(np.float64), matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)


def _smallest_and_median(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Of the sizes of each row's coefficients; infinite for an empty row. Of two medians it takes the lower."""
    lengths, sizes = np.diff(matrix.indptr), np.abs(matrix.data)
    rising = np.append(sizes[np.lexsort((sizes, np.repeat(np.arange(len(lengths)), lengths)))], np.inf)
    firsts = np.where(lengths > 0, matrix.indptr[:-1], len(sizes))
    return rising[firsts], rising[firsts + np.maximum(lengths - 1, 0) // 2]


def _is_in_cents(sizes: np.ndarray) -> np.ndarray:
    """To within the rounding of a short sum."""
    fraction = sizes % 1 / CENT
    return np.abs(fraction - np.rint(fraction)) * CENT <= 16 * EPSILON * sizes
