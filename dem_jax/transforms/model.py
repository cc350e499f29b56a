"""A problem as the algorithms see it: one symmetric matrix over spins, scaled, and perhaps in another order."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from dem_jax.core.problem import Problem
from dem_jax.core.recent import spin_form

Energy = TypeVar("Energy", float, np.ndarray)

COMFORTABLE_EXPONENT = 30
"""Float32 can square and add up weights from 2^-30 to 2^30 as they are."""


@dataclass(frozen=True, eq=False)
class Model:
    """`sense * objective = scale * s'Qs + constant`, where Q is `matrix`.

    The scale is a power of two, so integer weights stay exact and level flips stay level in float32.
    Its spin k is spin `order[k]` of the problem's `spin_form`.
    """

    matrix: sp.csr_array
    scale: float
    constant: float
    sense: int
    order: np.ndarray

    @property
    def n(self) -> int:
        return self.matrix.shape[0]

    @property
    def degree(self) -> float:
        return self.matrix.nnz / self.n

    @cached_property
    def total_weight(self) -> float:
        return float(np.abs(self.matrix.data).sum())

    @cached_property
    def upper(self) -> sp.csr_array:
        return sp.triu(self.matrix, 1, format="csr")

    def reordered(self, order: np.ndarray) -> "Model":
        """The same model, whose spin k is this one's spin `order[k]`."""
        return dataclasses.replace(self, matrix=self.matrix[order][:, order], order=self.order[order])

    def lift(self, block: np.ndarray) -> np.ndarray:
        """Spins or a factor of the model, as those of the problem's `spin_form`."""
        return block[self._places]

    def restrict(self, block: np.ndarray) -> np.ndarray:
        return block[self.order]

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(self.order)

    def objective(self, energy: Energy) -> Energy:
        """The user's objective that an energy s'Qs stands for."""
        return self.sense * (energy * self.scale + self.constant)

    def energy(self, objective: float) -> float:
        """The inverse of `objective`."""
        return (self.sense * objective - self.constant) / self.scale

    def energies(self, spins: np.ndarray) -> np.ndarray:
        """s'Qs of each column, in float64."""
        blocks = (spins[:, k : k + 16].astype(np.float64) for k in range(0, spins.shape[1], 16))
        return np.concatenate([np.sum(block * (self.matrix @ block), axis=0) for block in blocks])

    def expectation(self, factor: np.ndarray) -> float:
        """Φ in float64."""
        rows = np.repeat(np.arange(self.n), np.diff(self.matrix.indptr))
        factor = factor.astype(np.float64)
        columns = factor.T / np.linalg.norm(factor, axis=1)
        cosines = sum(column[rows] * column[self.matrix.indices] for column in columns)
        return float(2 / np.pi * np.sum(self.matrix.data * np.arcsin(np.clip(cosines, -1, 1))))


def model_of(problem: Problem, keep_units: bool = False) -> Model:
    """Its largest weight lies between 1 and 2, unless it is to keep its units and float32 is comfortable with them."""
    (matrix, constant), exponent = spin_form(problem), 0
    if matrix.nnz:
        _, above = math.frexp(np.abs(matrix.data).max())
        exponent = 0 if keep_units and abs(above) < COMFORTABLE_EXPONENT else above - 1
        matrix = sp.csr_array((np.ldexp(matrix.data, -exponent), matrix.indices, matrix.indptr), shape=matrix.shape)
    return Model(matrix, math.ldexp(1.0, exponent), constant, problem.sign, np.arange(matrix.shape[0]))
