"""Lattice reduction: other whole coordinates for a convex quadratic, in which steps of one are nearly orthogonal.

The columns (1, 0) and (100, 1) span the same lattice as (1, 0) and (0, 1). But with the first pair, the step to the
neighbour (0, 1) changes one coordinate by 100. If x = Uz for a whole matrix U with a whole inverse, every whole x is
some whole z. Bounds on x are no bounds on z, so this suits only a box that is too wide to bind.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem
from dem_jax.transforms.base import Guarantee, Transform
from dem_jax.transforms.rewrites.edits import mapped

LOVASZ = 0.99
"""Two neighbours are swapped if that shrinks the first one's square to this share."""
LARGEST_ENTRY = 2.0**24
"""Of U. Beyond it, products with it would not be exact."""


def reduced(problem: Problem, matrix: np.ndarray, centre: np.ndarray, must_stop: Callable[[], bool]) -> Transform:
    """The problem over z without bounds, which is 0 near the `centre`. `matrix` is that of its squares."""
    basis, origin = reduced_basis(matrix, must_stop), np.rint(centre)[:, None]
    over_z = mapped(problem, sp.csr_array(basis), origin[:, 0], Bounds.none(problem.n))

    def restrict(x: np.ndarray) -> np.ndarray:
        return np.rint(np.linalg.solve(basis, x - origin)).astype(np.int64)

    return Transform(over_z, lambda z: problem.bounds.clipped(origin + basis @ z), restrict, Guarantee.GUESS)


def reduced_basis(matrix: np.ndarray, must_stop: Callable[[], bool] = bool) -> np.ndarray:
    """U, by the method of Lenstra, Lenstra and Lovász, with all swaps of every other pair made at once.

    It is a valid basis whenever it stops.
    """
    n = len(matrix)
    root, basis = np.linalg.cholesky(matrix).T, np.eye(n)
    parity = calm_sweeps = 0
    while calm_sweeps < 2 and not must_stop():
        triangle = np.asarray(np.linalg.qr(root @ basis, mode="r"))
        shorter = _size_reduced(triangle, basis.copy())
        if np.abs(shorter).max() > LARGEST_ENTRY:
            break
        basis, firsts = shorter, np.arange(parity, n - 1, 2)
        swapped = triangle[firsts, firsts + 1] ** 2 + triangle[firsts + 1, firsts + 1] ** 2
        firsts = firsts[swapped < LOVASZ * triangle[firsts, firsts] ** 2]
        basis[:, [*firsts, *firsts + 1]] = basis[:, [*firsts + 1, *firsts]]
        calm_sweeps = 0 if len(firsts) else calm_sweeps + 1
        parity = 1 - parity
    return basis


def _size_reduced(triangle: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take whole multiples of each column from the later ones. Both arrays are changed."""
    for i in range(len(basis) - 2, -1, -1):
        multiples = np.rint(triangle[i, i + 1 :] / triangle[i, i])
        if multiples.any():
            triangle[: i + 1, i + 1 :] -= np.outer(triangle[: i + 1, i], multiples)
            basis[:, i + 1 :] -= np.outer(basis[:, i], multiples)
    return basis
