"""Find the step that some numbers are all whole multiples of."""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

MOST_STEPS = 2**40


def common_step(values: np.ndarray, tolerance: float = 1e-12) -> float | None:
    """The largest step that divides every value, to within `tolerance` of its size; or None if only a tiny one does."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    if sizes.max() < 2**53 and (sizes == np.rint(sizes)).all():
        return float(whole_step(sizes))
    least, parts = float(sizes.min()), 1
    if sizes.max() / MOST_STEPS > least:
        return None
    ratios, most_parts = sizes / least, int(0.03 / math.sqrt(tolerance))  # Past that, any number is near a fraction.
    while (off := np.abs(ratios * parts - np.rint(ratios * parts)) > tolerance * ratios * parts).any():
        more = Fraction(float(ratios[off][0] * parts)).limit_denominator(most_parts).denominator
        parts *= more
        if more == 1 or parts > most_parts:
            return None
    return least / parts


def whole_step(values: np.ndarray) -> int:
    """`common_step` for values that are known to be whole."""
    return int(np.gcd.reduce(values.astype(np.int64))) or 1


def rounded_up_to_grid(value: float, anchor: int, step: int) -> int:
    """The least number from `value` on that is a multiple of `step` away from `anchor`."""
    return anchor - (anchor - math.ceil(value)) // step * step


def bits_that_sum_to(span: int) -> list[int]:
    """The fewest weights whose subsets add up to every whole number from 0 to `span`, and to no other."""
    powers = [1 << k for k in range(span.bit_length() - 1)]
    return [*powers, span - sum(powers)] if span else []


def steps_of_rows(matrix: sp.csr_array) -> np.ndarray:
    """The `common_step` of each row, or NaN."""
    sizes, starts, lengths = np.abs(matrix.data), matrix.indptr, np.diff(matrix.indptr)
    is_whole, steps = (sizes < 2**53) & (sizes == np.rint(sizes)), np.ones(len(lengths))
    if lengths.any():
        whole = np.where(is_whole, sizes, 0).astype(np.int64)
        steps[lengths > 0] = np.maximum(np.gcd.reduceat(whole, starts[:-1][lengths > 0]), 1)
    for k in np.unique(np.repeat(np.arange(len(lengths)), lengths)[~is_whole]).tolist():
        steps[k] = common_step(sizes[starts[k] : starts[k + 1]]) or math.nan
    return steps
