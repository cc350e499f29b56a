"""Fix some variables of a QUBO, and tie others together."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import Constraints, Ranges
from dem_jax.model.problem import Problem, constrained, from_terms, gradient_at, objective_at
from dem_jax.transforms.base import Guarantee, Transform

FIXED = -1


class Substitution(NamedTuple):
    """Variable j is `base[j]` if `place[j]` is `FIXED`. Otherwise it is the new variable there, turned if `base[j]`."""

    place: np.ndarray
    base: np.ndarray

    @classmethod
    def fixing(cls, bounds: Bounds) -> Self:
        """Those variables that the bounds leave one value."""
        is_free = bounds.ranges > 0
        return cls(np.where(is_free, np.cumsum(is_free) - 1, FIXED), bounds.lower.astype(np.int8))

    @property
    def n(self) -> int:
        """The number of new variables."""
        return int(self.place.max(initial=FIXED)) + 1

    def then(self, further: "Substitution") -> Self:
        place, base = np.append(further.place, FIXED), np.append(further.base, 0).astype(np.int8)
        return type(self)(place[self.place], self.base ^ base[self.place])

    def lift(self, bits: np.ndarray) -> np.ndarray:
        with_zeros = np.vstack([bits > 0, np.zeros((1, bits.shape[1]), bool)])
        return with_zeros[self.place] ^ self.base[:, None]

    def restrict(self, bits: np.ndarray) -> np.ndarray:
        smaller, kept = np.zeros((self.n, bits.shape[1]), np.int8), np.flatnonzero(self.place != FIXED)
        smaller[self.place[kept]] = (bits[kept] > 0) ^ self.base[kept, None]
        return smaller

    def as_transform(self, smaller: Problem, guarantee: Guarantee) -> Transform:
        return Transform(smaller, self.lift, self.restrict, guarantee)

    def applied_to(self, qubo: Problem) -> Problem:
        """Rows that can no longer break are dropped. The others widen by what moving their limits may round."""
        kept, base = np.flatnonzero(self.place != FIXED), self.base.astype(float)
        onto = sp.csr_array((1 - 2 * base[kept], (kept, self.place[kept])), shape=(qubo.n, self.n))
        back = sp.csr_array(onto.T)
        pairs, fields = back @ qubo.quadratic @ onto, gradient_at(qubo, base)
        linear, upper = back @ fields + pairs.diagonal(), sp.triu(pairs + pairs.T, 1)
        smaller = from_terms("qubo", qubo.sense, linear, upper, objective_at(qubo, self.base), range(self.n))
        if not (rows := qubo.constraints):
            return smaller
        matrix, shift = sp.csr_array(rows.matrix @ onto), rows.matrix @ base
        matrix.eliminate_zeros()
        matrix.sort_indices()
        limits = (rows.lower, rows.upper, rows.floor - rows.rounding, rows.ceiling + rows.rounding)
        return constrained(smaller, breakable(rows.with_ranges(matrix, Ranges(*(each - shift for each in limits)))))


def breakable(rows: Constraints) -> Constraints:
    least, most = rows.reach()
    kept = np.flatnonzero((least < rows.floor) | (most > rows.ceiling))
    return rows if len(kept) == len(rows) else rows.only(kept)
