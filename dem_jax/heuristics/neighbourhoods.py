"""Ways to choose the variables that a large neighbourhood search frees, while the others keep their values.

Each takes the surroundings of an answer and a share between 0 and 1, and says which variables are free. It gives None
if it lacks what it needs.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

CORE = 5
"""The *core* has this many variables for each that the answer or the LP sets: those of least reduced cost."""
MOST_SEEDS = 4


class Relaxation(NamedTuple):
    """The LP's values of the variables, and their reduced costs.

    If it was solved to the end, `work` is its pivots times its entries.
    """

    values: np.ndarray
    reduced_costs: np.ndarray
    work: float = np.inf

    def doubts(self, rng: np.random.Generator) -> np.ndarray:
        """The variables, from those that the LP is least sure of. Noise varies the order."""
        sizes = np.abs(self.reduced_costs) * rng.lognormal(0, 0.3, len(self.values))
        return np.lexsort((rng.random(len(sizes)), np.abs(self.values % 1 - 0.5) > 0.499, sizes))


class Surroundings(NamedTuple):
    """An answer `x`, the rows by row and by variable, those that it breaks, and other good answers as columns."""

    x: np.ndarray
    by_row: sp.csr_array
    by_variable: sp.csc_array
    broken: np.ndarray
    others: np.ndarray
    relaxation: Relaxation | None
    rng: np.random.Generator


Neighbourhood = Callable[[Surroundings, float], np.ndarray | None]


def core(relaxation: Relaxation, x: np.ndarray, rng: np.random.Generator, times: float = CORE) -> np.ndarray:
    is_in = (x > 0) | (relaxation.values > 1e-6)
    order = relaxation.doubts(rng)
    is_in[order[~is_in[order]][: int((times - 1) * is_in.sum())]] = True
    return is_in


def by_reduced_costs(around: Surroundings, share: float) -> np.ndarray | None:
    """Those that the LP is least sure of, and those on which it disagrees with the answer."""
    if around.relaxation is None:
        return None
    size, order = _size(share, len(around.x)), around.relaxation.doubts(around.rng)
    is_free = np.abs(around.relaxation.values - around.x) > 0.5
    is_free[order[:size]] = True
    return is_free if is_free.sum() <= 3 * size else is_free & _along_rows(around, is_free, 3 * size, is_linked=True)


def by_differences(around: Surroundings, share: float) -> np.ndarray | None:
    """Those on which some other good answers differ from it, and rows at random to make up the number."""
    others = around.others[:, (around.others != around.x[:, None]).any(axis=0)]
    if not others.shape[1]:
        return None
    size, differs = _size(share, len(around.x)), np.zeros(len(around.x), bool)
    for other in around.rng.permutation(others.T):
        differs |= (other != around.x) & (differs.sum() < size)
    if differs.sum() > 2 * size:
        return _along_rows(around, differs, 2 * size, is_linked=True)
    return differs | _along_rows(around, ~differs, size - int(differs.sum()), is_linked=False)


def by_rows(around: Surroundings, share: float, is_linked: bool, in_core: bool) -> np.ndarray | None:
    """Whole rows: at random, or each sharing a variable with an earlier one."""
    if (allowed := _allowed(around, in_core)) is None:
        return None
    return _along_rows(around, allowed, _size(share, int(allowed.sum())), is_linked)


def by_release(around: Surroundings, share: float, in_core: bool) -> np.ndarray | None:
    """Some of the variables that are set, and all that are not. The rows then rule out most of those."""
    if (allowed := _allowed(around, in_core)) is None:
        return None
    is_set = around.x > 0
    released = _along_rows(around, is_set, _size(share, int(is_set.sum()), least=2), True, through=allowed)
    return released | (allowed & ~is_set)


KINDS: dict[str, Neighbourhood] = {
    "reduced costs": by_reduced_costs,
    "rows": partial(by_rows, is_linked=False, in_core=False),
    "release in the core": partial(by_release, in_core=True),
    "linked rows": partial(by_rows, is_linked=True, in_core=False),
    "rows in the core": partial(by_rows, is_linked=False, in_core=True),
    "release": partial(by_release, in_core=False),
    "differences": by_differences,
}


def _size(share: float, count: int, least: int = 8) -> int:
    return min(max(round(share * count), least), count)


def _allowed(around: Surroundings, in_core: bool) -> np.ndarray | None:
    if not in_core:
        return np.ones(len(around.x), bool)
    allowed = None if around.relaxation is None else core(around.relaxation, around.x, around.rng)
    return None if allowed is None or not 0 < allowed.mean() < 0.7 else allowed


def _along_rows(
    around: Surroundings, allowed: np.ndarray, size: int, is_linked: bool, through: np.ndarray | None = None
) -> np.ndarray:
    """About `size` allowed variables, row by row, beginning with broken rows. Links go `through` these variables.

    A row that would fill most of the size gives only a part, in which those that are set come first.
    """
    rng, by_row, by_variable = around.rng, around.by_row, around.by_variable
    is_free, is_seen, count = np.zeros(len(allowed), bool), np.zeros(by_row.shape[0], bool), 0
    waiting, through = (
        deque(rng.permutation(around.broken)[:MOST_SEEDS].tolist()),
        allowed if through is None else through,
    )
    at_random = iter(rng.permutation(np.flatnonzero(abs(by_row) @ allowed)).tolist())
    while count < size and (row := waiting.popleft() if waiting else next(at_random, None)) is not None:
        if is_seen[row]:
            continue
        is_seen[row], members = True, by_row.indices[by_row.indptr[row] : by_row.indptr[row + 1]]
        new = members[allowed[members] & ~is_free[members]]
        if len(new) > size / 2 + 1:
            new = new[np.argsort(rng.random(len(new)) * np.where(around.x[new], 0.2, 1))[: size // 2 + 1]]
        is_free[new], count = True, count + len(new)
        if is_linked and len(waiting) < size and len(links := members[through[members]]):
            for j in (*new[around.x[new] > 0][:2], *links[rng.integers(len(links), size=2)]):
                rows = by_variable.indices[by_variable.indptr[j] : by_variable.indptr[j + 1]]
                waiting.extend(rows[rng.integers(len(rows), size=min(2 * len(rows), 4))].tolist())
    is_free[rng.permutation(np.flatnonzero(allowed & ~is_free))[: max(size - count, 0)]] = True
    return is_free
