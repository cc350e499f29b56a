"""Find the step that some numbers are all whole multiples of."""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

MOST_STEPS = 2**40
TOLERANCE, MOST_PARTS = 1e-12, 30_000
"""Within that share of its size, any number is near a fraction that has many more parts than this."""


def common_step(values: np.ndarray, tolerance: float = TOLERANCE) -> float | None:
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
    matrix = sp.csr_array(abs(matrix))
    matrix.eliminate_zeros()
    steps, is_filled = np.ones(matrix.shape[0]), np.diff(matrix.indptr) > 0
    if not is_filled.any():
        return steps
    sizes, firsts, lengths = matrix.data, matrix.indptr[:-1][is_filled], np.diff(matrix.indptr)[is_filled]
    found = np.full(len(firsts), np.nan)
    for scale in (1, 100, 10**6):  # Whole numbers and short decimals, which nearly all rows are.
        with np.errstate(over="ignore"):
            whole = np.rint(sizes * scale)
        fits = (whole / scale == sizes) & (whole < (2**53 if scale == 1 else 2**46))
        is_new = np.isnan(found) & np.logical_and.reduceat(fits, firsts)
        found[is_new] = np.gcd.reduceat(np.where(fits, whole, 0).astype(np.int64), firsts)[is_new] / scale
        if not np.isnan(found).any():
            break
    else:
        rest = np.isnan(found)
        found[rest] = _steps_of_ratios(sizes[np.repeat(rest, lengths)], lengths[rest])
    steps[is_filled] = found
    return steps


def _steps_of_ratios(sizes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For runs of positive numbers. Each round mends the first number of a run that is off its grid."""
    firsts, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    least = np.minimum.reduceat(sizes, firsts)
    parts = np.where(np.maximum.reduceat(sizes, firsts) / MOST_STEPS > least, np.nan, 1.0)
    while True:
        with np.errstate(over="ignore", invalid="ignore"):
            counts = sizes / least[owners] * parts[owners]
            off = np.flatnonzero(np.abs(counts - np.rint(counts)) > TOLERANCE * counts)
        if not len(off):
            return least / parts
        runs, places = np.unique(owners[off], return_index=True)
        more = _denominators(counts[off[places]])
        parts[runs] = np.where((more > 1) & (parts[runs] * more <= MOST_PARTS), parts[runs] * more, np.nan)


def _denominators(numbers: np.ndarray) -> np.ndarray:
    """Of the first convergent of each number's continued fraction that is within the tolerance, or infinity."""
    found, places = np.full(len(numbers), np.inf), np.arange(len(numbers))
    rest, earlier, latest = numbers % 1, np.zeros(len(numbers)), np.ones(len(numbers))
    while len(places):
        terms, rest = np.divmod(1 / np.maximum(rest, 1e-18), 1)
        earlier, latest = latest, terms * latest + earlier
        counts = numbers[places] * latest
        fits = np.abs(counts - np.rint(counts)) <= TOLERANCE * counts
        found[places[fits]] = latest[fits]
        goes_on = ~fits & (latest <= MOST_PARTS)
        places, rest, earlier, latest = places[goes_on], rest[goes_on], earlier[goes_on], latest[goes_on]
    return found
