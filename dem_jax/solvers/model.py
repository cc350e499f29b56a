"""A problem as the solvers see it: scaled, in tile order, with the statistics that defaults are derived from."""

import math
import weakref
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from dem_jax.core.limits import check_memory
from dem_jax.core.problem import Problem
from dem_jax.maths import couplings, tiles
from dem_jax.maths.base import Couplings
from dem_jax.solvers import presolve


class Model:
    """`sign * objective = scale * s'Qs + constant`, where Q is `matrix`.

    The scale is a power of two, so integer weights stay exact and level flips stay level in float32.
    """

    def __init__(self, problem: Problem, layout: str | None, reduce: bool) -> None:
        matrix, constant = problem.spin_form()
        matrix, self._source, self._sign, extra = presolve.contract(matrix) if reduce else presolve.unreduced(matrix)
        self.n: int = matrix.shape[0]
        self.constant: float = constant + extra
        self.scale, self._sense = 1.0, problem.sign
        if matrix.nnz:
            exponent = math.frexp(np.abs(matrix.data).max())[1] - 1
            self.scale, matrix.data = math.ldexp(1.0, exponent), np.ldexp(matrix.data, -exponent)
        self.dense = not matrix.nnz or (couplings.prefers_dense(matrix) if layout is None else layout == "dense")
        if not self.dense:
            order, self._colours = tiles.tile_order(matrix)
            matrix, self._source = matrix[order][:, order], np.argsort(order)[self._source]
        self.matrix: sp.csr_array = matrix
        self._on_device: dict[Any, Couplings] = {}

    def couplings(self, device: Any) -> Couplings:
        if device not in self._on_device:
            if self.dense:
                check_memory(12 * self.n**2, f"a dense layout of {self.n:,} variables")
                host = couplings.dense_couplings(self.matrix)
            else:
                host = couplings.sparse_couplings(self.matrix, self._colours)
            self._on_device[device] = jax.device_put(host, device)
        return self._on_device[device]

    def lift(self, block: np.ndarray) -> np.ndarray:
        """Spins or a factor of the model, as those of the problem's `spin_form`."""
        return block[self._source] * self._sign[:, None]

    def restrict(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `lift`. Where spins that were merged disagree, one of them decides."""
        restricted = np.empty((self.n, block.shape[1]), block.dtype)
        restricted[self._source] = block * self._sign[:, None]
        return restricted

    def objective(self, energy: Any) -> Any:
        """The user's objective that an energy s'Qs stands for."""
        return self._sense * (energy * self.scale + self.constant)

    def energies(self, spins: np.ndarray) -> np.ndarray:
        """s'Qs of each column, in float64."""
        blocks = (spins[:, k : k + 16].astype(np.float64) for k in range(0, spins.shape[1], 16))
        return np.concatenate([np.sum(block * (self.matrix @ block), axis=0) for block in blocks])

    def expectation(self, factor: np.ndarray) -> float:
        """Φ in float64."""
        rows = np.repeat(np.arange(self.n), np.diff(self.matrix.indptr))
        factor = factor.astype(np.float64)
        cosines = sum(
            column[rows] * column[self.matrix.indices] for column in (factor.T / np.linalg.norm(factor, axis=1))
        )
        return float(2 / np.pi * np.sum(self.matrix.data * np.arcsin(np.clip(cosines, -1, 1))))

    @property
    def entries(self) -> int:
        """How many entries a product with the couplings visits."""
        return self.n**2 if self.dense else self.matrix.nnz

    @property
    def degree(self) -> float:
        return self.matrix.nnz / self.n

    @cached_property
    def total_weight(self) -> float:
        return float(np.abs(self.matrix.data).sum())

    @cached_property
    def row_norms(self) -> np.ndarray:
        return couplings.row_norms(self.matrix)

    @cached_property
    def typical_field(self) -> float:
        """The mean norm of a row that is not empty, in the user's units. Unlike the RMS, one hub hardly moves it."""
        return float(self.row_norms[self.row_norms > 0].mean()) * self.scale

    @cached_property
    def small_coupling(self) -> float:
        """The lower quartile of the couplings' sizes, in the user's units."""
        sizes = np.abs(self.matrix.data[:: 1 + self.matrix.nnz // 50_000])
        return float(np.sort(sizes)[len(sizes) // 4]) * self.scale

    @cached_property
    def stiffness(self) -> float:
        """The top eigenvalue of Q with rows scaled by their norms, which caps the size of a stable step.

        It is about 2 for couplings of random sign, and grows with the degree where they share a sign, as penalties do.
        """
        return extreme_eigenvalues(self.matrix, self.row_norms, 10)[1]

    @property
    def mixed_signs(self) -> bool:
        """Whether the couplings behave as if their signs were random, so that the row norm is the only energy scale."""
        return self.stiffness < 2.6


def extreme_eigenvalues(matrix: sp.csr_array, weights: np.ndarray, iterations: int) -> tuple[float, float]:
    """Lanczos estimates, from inside, of the least and greatest eigenvalue of W^-½ A W^-½ for W = diag(weights)."""
    scaling = 1 / np.sqrt(np.where(weights > 0, weights, 1))
    vector, previous, length = np.random.default_rng(0).normal(size=len(weights)), np.zeros(len(weights)), 0.0
    vector /= np.sqrt(np.sum(vector**2))
    diagonal, beside = [], []
    for _ in range(min(iterations, len(weights))):
        image = scaling * (matrix @ (scaling * vector)) - length * previous
        diagonal.append(np.sum(image * vector))
        image -= diagonal[-1] * vector
        length = np.sqrt(np.sum(image**2))
        if length < 1e-10:
            break
        beside.append(length)
        previous, vector = vector, image / length
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[: len(diagonal) - 1], -1))
    return float(values[0]), float(values[-1])


_MODELS: weakref.WeakKeyDictionary[Problem, dict[tuple[str | None, bool], Model]] = weakref.WeakKeyDictionary()


def model_of(problem: Problem, layout: str | None = None, reduce: bool = False) -> Model:
    """The model of a problem, built once and kept for as long as the problem lives."""
    models = _MODELS.setdefault(problem, {})
    if (layout, reduce) not in models:
        models[layout, reduce] = Model(problem, layout, reduce)
    return models[layout, reduce]
