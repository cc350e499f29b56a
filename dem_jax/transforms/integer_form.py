"""A problem in whole numbers, small enough that float64 adds them up without any rounding."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.exact import EPSILON, is_whole
from dem_jax.model.grids import common_step
from dem_jax.model.problem import Problem, from_terms

BITS = 48
"""The sizes of the whole numbers add up to at most 2^48, which leaves room to change variables and to merge spins."""
UNRESOLVED = 64
"""Where the coefficients had to be rounded, values that are this many units apart count as equal."""
LAST_DIGITS = 1e-15
"""Numbers that differ by this share of their size are one number, computed in two ways."""
MOST_PARTS = 10**6


@dataclass(frozen=True, eq=False)
class IntegerForm:
    """The given objective is `unit * problem.evaluate(x) + offset`, give or take `error`.

    Attributes:
        given: the problem that it stands for.
        problem: of the same kind and sense, with whole coefficients, and no offset or constraints.
        unit: what 1 is worth.
        error: 0 for whole numbers, and only the last digits of float64 for multiples of one step, such as cents.
        is_rounded: whether there is no such step, so that the unit is as fine as float64 can add up.
    """

    given: Problem
    problem: Problem
    unit: float
    error: float
    is_rounded: bool

    @classmethod
    def of(cls, given: Problem) -> Self:
        upper, values = given.quadratic, _coefficients(given)
        total, step = float(np.abs(values).sum()), common_step(values, tolerance=LAST_DIGITS)
        has_step = step is not None and total <= step * 2**BITS
        unit = step if step and has_step else math.ldexp(1.0, max(math.frexp(total)[1] - BITS, -1074))
        whole = np.rint(values / unit)
        error = _misfit(values, whole, unit) if has_step else float(np.abs(values - whole * unit).sum()) + unit
        pairs = sp.csr_array((whole[given.n :], upper.indices.copy(), upper.indptr.copy()), shape=upper.shape)
        problem = from_terms(given.kind, given.sense, whole[: given.n], pairs, 0, range(given.n))
        return cls(given, problem, unit, error, not has_step)

    @property
    def tolerance(self) -> float:
        """The most by which an assignment can beat one that is proven best here, in the given objective."""
        return 4 * self.error + UNRESOLVED * self.unit if self.is_rounded else 2 * self.error


def _misfit(values: np.ndarray, whole: np.ndarray, step: float) -> float:
    """At least the sum of |value - whole * step|, where the step stands for the simple fraction that it is nearest."""
    if _odd_part(step) * int(np.abs(whole).sum()) < 2**53:  # Then its multiples do not round.
        return float(np.abs(values - whole * step).sum())
    fraction = Fraction(step).limit_denominator(MOST_PARTS)
    if abs(fraction - step) <= LAST_DIGITS * step and np.abs(values).max() * fraction.denominator < 2**53:
        fits = is_whole(values) & (values * fraction.denominator == whole * fraction.numerator)
        values, whole, step = values[~fits], whole[~fits], float(fraction)
    return float(np.abs(values - whole * step).sum() + EPSILON * np.abs(values).sum())


def _odd_part(number: float) -> int:
    """The least whole number that it is a power of two times."""
    numerator, _ = number.as_integer_ratio()
    return numerator // (numerator & -numerator)


def _coefficients(problem: Problem) -> np.ndarray:
    return np.concatenate([problem.linear, problem.quadratic.data])
