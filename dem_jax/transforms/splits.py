"""Where each item goes into one of k parts, the choice between two of the parts is a problem with one bit an item."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dem_jax.model.matrices import from_qubo
from dem_jax.model.problem import Problem, gradient_at, objective_at
from dem_jax.transforms.base import Guarantee, Transform


class Parts(NamedTuple):
    """The variable `cells[item, part]` puts that item in that part, which holds from `fewest` to `most` items."""

    cells: np.ndarray
    fewest: np.ndarray
    most: np.ndarray

    def bits(self, placed: np.ndarray) -> np.ndarray:
        """The assignment that has each item in the part `placed[item]`."""
        x = np.zeros(self.cells.size, np.int8)
        x[self.cells[np.arange(len(placed)), placed]] = 1
        return x

    def placed(self, x: np.ndarray) -> np.ndarray:
        return x[self.cells].argmax(axis=1)


def split(qubo: Problem, parts: Parts, placed: np.ndarray, first: list[int], second: list[int]) -> Transform:
    """Share the items of `first[0]` and `second[0]` between those two parts. The other items stay as they are `placed`.

    Each of the two stands for all the parts in its list, and has their room. So a list of several gives an answer that
    breaks the rows until it is split again.
    """
    items = np.flatnonzero(np.isin(placed, [first[0], second[0]]))
    count, leaving, joining = len(items), parts.cells[items, first[0]], parts.cells[items, second[0]]
    base = parts.bits(np.where(placed == second[0], first[0], placed))
    places = np.append(leaving, joining), np.tile(np.arange(count), 2)
    moves = sp.csr_array((np.repeat([-1.0, 1.0], count), places), shape=(qubo.n, count))

    linear = moves.T @ gradient_at(qubo, base)
    terms = moves.T @ qubo.quadratic @ moves + sp.diags_array(linear)
    fewest = max(parts.fewest[second].sum(), count - parts.most[first].sum())
    most = min(parts.most[second].sum(), count - parts.fewest[first].sum())
    smaller = from_qubo(terms, offset=objective_at(qubo, base), sense=qubo.sense)
    return Transform(
        smaller.subject_to(np.ones(count), fewest, most),
        lambda chosen: (base[:, None] + moves @ chosen).astype(np.int8),
        lambda x: x[joining],
        Guarantee.GUESS,
    )
