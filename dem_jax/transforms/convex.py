"""A convex quadratic objective, as in least squares: its relaxation, and the problem that is left around a point.

Say that the optimum in the box is (2.3, 6.8). Nearly all good answers have a 2 or a 3, and a 6 or a 7. `around` gives
the QUBO with one bit for each such choice, however wide the variables' ranges are.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack

from dem_jax.model.bounds import Bounds
from dem_jax.model.problem import Problem
from dem_jax.model.scales import lanczos_values
from dem_jax.transforms.base import Transform
from dem_jax.transforms.general import neighbourhood

DENSE_FROM = 0.1
"""With this share of its entries, a matrix is quicker as an array."""
LANCZOS_STEPS = 40
FLAT = 1e-7
"""Of the diagonal. An eigenvalue that is no further below 0 is taken for rounding error."""
SMALL_DIAGONAL = 0.8
"""In row norms. A square matrix of random numbers, which needs no special search, has 1."""
SETTLED = 1e-3
"""The relaxation is solved once a step moves no variable by more."""
MOST_STEPS = 300
MOST_BARRIER_STEPS = 16


class Quadratic(NamedTuple):
    """The objective of a QUBO or an integer problem, turned to minimise, is x'Hx + linear'x and a constant."""

    matrix: Any  # H, which is symmetric: an array, or CSR
    linear: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> Self:
        half = problem.quadratic * (problem.sign / 2)
        half = half.toarray() if 2 * half.nnz >= DENSE_FROM * problem.n**2 else half
        return cls(half + half.T, problem.sign * problem.linear)

    def as_array(self) -> "Quadratic":
        return self._replace(matrix=self.matrix.toarray()) if sp.issparse(self.matrix) else self

    def half_gradient(self, x: np.ndarray) -> np.ndarray:
        return self.matrix @ x + self.linear / 2

    def with_squares(self, weights: np.ndarray | float, centre: np.ndarray | float) -> "Quadratic":
        """Plus Σ weight (x - centre)². On a bit, that is a constant if the centre is ½. The matrix must be an array."""
        weights = np.broadcast_to(weights, self.linear.shape)
        return Quadratic(self.matrix + np.diag(weights), self.linear - 2 * weights * centre)

    def scaled_eigenvalues(self) -> np.ndarray:
        """Rising estimates, for H with its diagonal scaled to 1."""
        return np.asarray(lanczos_values(np, self.matrix.dot, self.matrix.diagonal(), LANCZOS_STEPS))


def looks_convex(problem: Problem) -> bool:
    """Whether its integers have squares and no direction is seen to curve down. A bit's square is no longer known."""
    if problem.kind != "integer" or problem._continuous.labels or problem.constraints:
        return False
    wide = np.flatnonzero(~problem.bounds.is_bit)
    if not (problem.sign * problem.quadratic.diagonal()[wide] > 0).all():
        return False
    matrix = Quadratic.of(problem).matrix
    return bool(Quadratic(matrix[wide][:, wide], np.zeros(0)).scaled_eigenvalues()[0] > -FLAT)


def looks_ill_conditioned(problem: Problem) -> bool:
    """For bits or spins, whose matrix has lost its diagonal.

    An eigenvalue near 0 then lies near minus the diagonal. So if a small one, beside the rows' norms, would make the
    matrix convex, most of its weight is in a few steep directions. For random signs the ratio is 2.
    """
    if not problem.quadratic.nnz:
        return False
    signs = -1 if problem.kind == "maxcut" else 1
    matrix = signs * Quadratic.of(problem).matrix
    norms = np.sqrt((matrix * matrix).sum(axis=1))
    return bool(lanczos_values(np, matrix.dot, norms, LANCZOS_STEPS // 2)[0] > -SMALL_DIAGONAL)


def box_optimum(
    quadratic: Quadratic, bounds: Bounds, start: np.ndarray | None = None, must_stop: Callable[[], bool] = bool
) -> np.ndarray:
    """By projected gradient steps with Nesterov's momentum, which starts again whenever it leads uphill."""
    steps = 1 / (1.05 * quadratic.scaled_eigenvalues()[-1] * quadratic.matrix.diagonal())
    x = ahead = np.clip(0.0 if start is None else start, *bounds)
    streak = 0
    for _ in range(MOST_STEPS):
        moved = np.clip(ahead - steps * quadratic.half_gradient(ahead), *bounds)
        change = moved - x
        streak = 0 if ((ahead - moved) / steps) @ change > 0 else streak + 1
        x, ahead = moved, moved + streak / (streak + 3) * change
        if (streak > 1 and np.abs(change).max() < SETTLED) or must_stop():
            break
    return x


def around(problem: Problem, point: np.ndarray) -> Transform:
    """For a simplified problem. Each variable takes one of the two whole values next to the point."""
    lower, upper = problem.bounds
    floor = np.clip(np.floor(point), lower, upper - 1)
    return neighbourhood(problem, Bounds(floor, floor + 1))


def convexified(quadratic: Quadratic, is_bit: np.ndarray) -> Iterator[Quadratic]:
    """Positive definite forms of the same objective, each nearer to singular than the last. The matrix is an array.

    A bit is its own square, so a problem keeps no diagonal for it, and any will do. That of a least squares problem is
    about the least one that makes the matrix semidefinite. On the way there, the forms are those that a ridge would
    give, which is better where there is noise.
    """
    bits, wide, matrix = np.flatnonzero(is_bit), np.flatnonzero(~is_bit), quadratic.matrix
    across = matrix[np.ix_(wide, bits)]
    among_bits = matrix[np.ix_(bits, bits)] - across.T @ np.linalg.solve(matrix[np.ix_(wide, wide)], across)
    weights = np.zeros(len(is_bit))
    for diagonal in _least_diagonals(among_bits):
        weights[bits] = diagonal
        yield quadratic.with_squares(weights, 0.5)


def _least_diagonals(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """The steps of Helmberg, Rendl, Vanderbei and Wolkowicz towards the least Σd with matrix + diag(d) ⪰ 0."""
    n, sizes = len(matrix), np.abs(matrix).sum(axis=1)
    diagonal, primal = 1.1 * sizes + (FLAT * sizes.max() or 1), np.eye(n)
    root, barrier = _cholesky(matrix + np.diag(diagonal)), diagonal.mean() / 2
    for _ in range(MOST_BARRIER_STEPS):
        if root is None:
            return
        inverse = lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        if (newton := _cholesky(inverse * primal)) is None:
            return
        step = cho_solve((newton, True), barrier * inverse.diagonal() - 1, check_finite=False)
        change = (inverse * step) @ primal
        change = barrier * inverse - primal - (change + change.T) / 2
        primal_length, _ = _definite_step(primal, change)
        dual_length, root = _definite_step(matrix + np.diag(diagonal), np.diag(step))
        primal, diagonal = primal + primal_length * change, diagonal + dual_length * step
        yield diagonal
        gap = (np.vdot(primal, matrix) + diagonal @ primal.diagonal()) / n
        barrier = gap * (0.2 if primal_length + dual_length > 1.6 else 0.5)


def _definite_step(matrix: np.ndarray, change: np.ndarray) -> tuple[float, np.ndarray | None]:
    """A length up to 1 that keeps it well inside the positive definite ones, and its Cholesky factor there."""
    length = 1.0
    while (root := _cholesky(matrix + length * change)) is None and length > FLAT:
        length *= 0.7
    return (length, root) if length == 1 else (0.95 * length, _cholesky(matrix + 0.95 * length * change))


def _cholesky(matrix: np.ndarray) -> np.ndarray | None:
    root, failure = lapack.dpotrf(matrix.T, lower=True)
    return None if failure or not math.isfinite(root[-1, -1]) else root
