"""Rows over bits in the form that propagation needs: each limit is one inequality, `values · x >= least`."""

from typing import NamedTuple, Self

import numpy as np

from dem_jax.model.constraints import Constraints, row_of_each_entry

FREE = -1
"""In a partial assignment, in place of 0 or 1."""


class Inequalities(NamedTuple):
    """Only those that can still break have entries, and only for the variables that are free.

    Inequality k is the floor of row k, and inequality k + len(rows) its ceiling. `least` allows for float64's rounding,
    so that nothing is ever concluded against a feasible assignment.
    """

    owners: np.ndarray
    variables: np.ndarray
    values: np.ndarray
    least: np.ndarray

    @classmethod
    def of(cls, rows: Constraints) -> Self:
        matrix, owners, (low, high) = rows.matrix, row_of_each_entry(rows.matrix), rows.reach()
        below, above = (low - rows.rounding < rows.floor)[owners], (high + rows.rounding > rows.ceiling)[owners]
        least = np.append(rows.floor, -rows.ceiling) - 2 * np.tile(rows.rounding, 2)
        return cls(
            np.append(owners[below], owners[above] + len(rows)),
            np.append(matrix.indices[below], matrix.indices[above]).astype(np.intp),
            np.append(matrix.data[below], -matrix.data[above]),
            np.where(
                np.append(low >= rows.floor + rows.rounding, high <= rows.ceiling - rows.rounding), -np.inf, least
            ),
        )

    def sums(self, of_entries: np.ndarray) -> np.ndarray:
        """For each inequality."""
        return np.bincount(self.owners, of_entries, len(self.least))

    def surplus(self) -> np.ndarray:
        """By how much each can be met at best. A negative one cannot hold."""
        return self.sums(np.maximum(self.values, 0)) - self.least

    def only(self, entries: np.ndarray) -> Self:
        return type(self)(self.owners[entries], self.variables[entries], self.values[entries], self.least)

    def given(self, bits: np.ndarray) -> Self:
        """What is left once the variables that are not `FREE` have these values."""
        of_entries = bits[self.variables]
        least, is_free = self.least - self.sums(self.values * (of_entries == 1)), of_entries == FREE
        least[self.sums(np.minimum(self.values, 0) * is_free) >= least] = -np.inf
        return self._replace(least=least).only(np.flatnonzero(is_free & (least > -np.inf)[self.owners]))

    def propagated(self, bits: np.ndarray, most_rounds: int) -> Self:
        """Write into `bits` each value without which an inequality could not hold. One that cannot is passed over."""
        left = self.given(bits)
        for _ in range(most_rounds):
            surplus = left.surplus()
            forced = np.flatnonzero(np.abs(left.values) > np.where(surplus < 0, np.inf, surplus)[left.owners])
            if not len(forced):
                break
            bits[left.variables[forced]] = left.values[forced] > 0
            left = left.given(bits)
        return left

    @property
    def is_contradictory(self) -> bool:
        return bool((self.surplus() < 0).any())


def rounds_to_propagate(rows: Constraints) -> int:
    """Each round visits every entry, and a chain of implications takes one for each link."""
    return 20 + 20_000_000 // (rows.matrix.nnz + 10_000)


def is_refuted(rows: Constraints) -> bool:
    """Whether propagation alone shows that no assignment of bits keeps the rows."""
    bits = np.full(rows.matrix.shape[1], FREE, np.int8)
    return Inequalities.of(rows).propagated(bits, rounds_to_propagate(rows)).is_contradictory
