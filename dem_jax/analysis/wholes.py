"""A problem in whole numbers, small enough that float64 adds them up without any rounding."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from dem_jax.core.grids import common_step
from dem_jax.core.problem import Problem, from_terms

BITS = 48
"""The sizes of the whole numbers add up to at most 2^48, which leaves room to change variables and to merge spins."""
UNRESOLVED = 64
"""Where the coefficients had to be rounded, values that are this many units apart count as equal."""
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Wholes:
    """The given objective is `unit * problem.evaluate(x) + offset`, give or take `error`.

    Attributes:
        given: the problem that it stands for.
        problem: of the same kind and sense, with whole coefficients, and no offset or constraints.
        unit: what 1 is worth.
        error: 0 if every coefficient is a multiple of the unit, as whole numbers and prices in cents are.
    """

    given: Problem
    problem: Problem
    unit: float
    error: float

    @classmethod
    def of(cls, given: Problem) -> Self:
        upper, values = given.quadratic, _coefficients(given)
        total, step = float(np.abs(values).sum()), common_step(values, tolerance=1e-15)
        if step is not None and total <= step * 2**BITS:
            unit, error = step, 0.0
        else:
            unit = math.ldexp(1.0, max(math.frexp(total)[1] - BITS, -1074))
            error = float(np.abs(values - np.rint(values / unit) * unit).sum()) + unit
        whole = np.rint(values / unit)
        pairs = sp.csr_array((whole[given.n :], upper.indices.copy(), upper.indptr.copy()), shape=upper.shape)
        return cls(given, from_terms(given.kind, given.sense, whole[: given.n], pairs, 0, range(given.n)), unit, error)

    @property
    def tolerance(self) -> float:
        """The most by which an assignment can beat one that is proven best here, in the given objective."""
        return self.error and 4 * self.error + UNRESOLVED * self.unit

    def is_negligible(self, tolerance: float, objective: float) -> bool:
        """Whether it is so beside this objective, or beside every coefficient. With whole ones it must be below 1."""
        sizes = np.abs(_coefficients(self.given))
        if sizes.max(initial=0) < 2**53 and (sizes == np.rint(sizes)).all():
            return tolerance < 1
        smallest = sizes[sizes > 0].min(initial=math.inf)
        return bool(tolerance <= NEGLIGIBLE * max(abs(objective - self.given.offset), smallest))


def _coefficients(problem: Problem) -> np.ndarray:
    return np.concatenate([problem.linear, problem.quadratic.data])
