"""Local search that keeps counting rows, after Fiduccia and Mattheyses.

A *pass* flips the best spin that has not flipped yet, even uphill. If that takes its group out of range, the next flip
must bring it back. The pass then returns to the best point at which every row held.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

PATIENCE = 300
"""A pass ends after this many flips without a gain. Straightening a mesh's cut takes long runs of level ones."""
TIE = 1e-9
"""Of the largest coupling. Among equal flips, those next to the latest come first, so that a whole patch moves."""


class Groups(NamedTuple):
    """The `group` of each spin, and for each group the fewest and the most of its members that may be +1."""

    group: np.ndarray
    fewest: np.ndarray
    most: np.ndarray


class Swaps:
    """For the energy s'Qs, where Q is a symmetric `matrix` without a diagonal."""

    def __init__(self, matrix: sp.csr_array, groups: Groups) -> None:
        self._matrix, self._groups, sizes = matrix, groups, np.bincount(groups.group)
        self._members = np.split(np.argsort(groups.group, kind="stable"), np.cumsum(sizes)[:-1])
        self._is_fixed = ((groups.fewest == sizes) | (groups.most == 0))[groups.group]
        self._tie = TIE * np.abs(matrix.data).max(initial=0)

    def improved(self, spins: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
        """Passes, until one gains nothing. `spins` must keep the rows."""
        spins = spins.astype(np.float64)
        while flips := self._best_flips(spins.copy(), must_stop):
            spins[flips] *= -1
        return spins.astype(np.int8)

    def _best_flips(self, spins: np.ndarray, must_stop: Callable[[], bool]) -> list[int]:
        (group, fewest, most), matrix = self._groups, self._matrix
        fields, set_counts = matrix @ spins, np.bincount(group, spins > 0)
        locks = np.where(self._is_fixed, np.inf, 0)
        costs, flips, change, least, best_length, broken = locks - spins * fields, list[int](), 0.0, 0.0, 0, None
        while len(flips) < best_length + PATIENCE and not must_stop():
            if broken is None:
                i = int(costs.argmin())
            else:
                members, surplus = self._members[broken], 1 if set_counts[broken] > most[broken] else -1
                i = int(members[np.where(spins[members] == surplus, costs[members], np.inf).argmin()])
            if locks[i] or (broken is not None and spins[i] != surplus):
                break
            flips.append(i)
            change -= spins[i] * fields[i]
            spins[i], locks[i], costs[i] = -spins[i], np.inf, np.inf

            row = slice(matrix.indptr[i], matrix.indptr[i + 1])
            near = matrix.indices[row]
            fields[near] += 2 * spins[i] * matrix.data[row]
            costs[near] = locks[near] - spins[near] * fields[near] - self._tie * len(flips) / len(spins)
            set_counts[g := group[i]] += spins[i]
            broken = None if fewest[g] <= set_counts[g] <= most[g] else g
            if broken is None and change < least - self._tie:
                least, best_length = change, len(flips)
        return flips[:best_length]
