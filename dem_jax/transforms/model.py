"""A problem as the algorithms see it: one symmetric matrix over spins, scaled, and perhaps in another order."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from dem_jax.model import dense
from dem_jax.model.problem import Problem, ising_terms_of, symmetric_form
from dem_jax.model.recent import spin_form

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
    def entries(self) -> int:
        return int(self.matrix.nnz)

    @property
    def degree(self) -> float:
        return self.entries / self.n

    @cached_property
    def total_weight(self) -> float:
        return dense.sum_of_sizes(self.matrix.data)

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


class VastModel(Model):
    """It shares the problem's triangle. The symmetric `matrix` is made only if a search asks for it.

    Q is `factor` times U + U', where U is `triangle`, with the `fields` in a last row and column if there are any.
    """

    triangle: sp.csr_array
    factor: float
    fields: np.ndarray

    def __init__(self, problem: Problem, keep_units: bool) -> None:
        (factor, fields, offset), sign, pairs = ising_terms_of(problem), problem.sign, problem.quadratic
        largest = max(abs(factor) * dense.largest_size(pairs.data), dense.largest_size(fields)) / 2
        scale = math.ldexp(1.0, _exponent(largest, keep_units))
        vars(self).update(triangle=pairs, factor=sign * factor / 2 / scale, fields=sign * fields / 2 / scale)
        vars(self).update(scale=scale, constant=sign * offset, sense=sign, order=np.arange(self.n))

    @cached_property
    def matrix(self) -> sp.csr_array:  # type: ignore[override]
        return symmetric_form(self.triangle, self.factor, self.fields)

    @property
    def n(self) -> int:
        return len(self.fields) + bool(self.fields.any())

    @property
    def entries(self) -> int:
        return 2 * int(self.triangle.nnz + np.count_nonzero(self.fields))

    @cached_property
    def total_weight(self) -> float:
        return 2 * (abs(self.factor) * dense.sum_of_sizes(self.triangle.data) + dense.sum_of_sizes(self.fields))

    def reordered(self, order: np.ndarray) -> Model:
        return Model(self.matrix, self.scale, self.constant, self.sense, self.order).reordered(order)

    def energies(self, spins: np.ndarray) -> np.ndarray:
        own, last = spins[: len(self.fields)].astype(np.float64), spins[-1]
        return 2 * np.sum(own * (self.factor * (self.triangle @ own) + self.fields[:, None] * last), axis=0)

    def as_array(self, size: int) -> np.ndarray:
        """Q in float32, padded to this size."""
        array, own = dense.unfolded(self.triangle, self.factor, size), len(self.fields)
        if self.n > own:
            array[own, :own] = array[:own, own] = self.fields
        return array


def _exponent(largest: float, keep_units: bool) -> int:
    _, above = math.frexp(largest)
    return 0 if keep_units and abs(above) < COMFORTABLE_EXPONENT else above - 1


def model_of(problem: Problem, keep_units: bool = False) -> Model:
    """Its largest weight lies between 1 and 2, unless it is to keep its units and float32 is comfortable with them."""
    if dense.is_vast(problem.quadratic):
        return VastModel(problem, keep_units)
    (matrix, constant), exponent = spin_form(problem), 0
    if matrix.nnz:
        exponent = _exponent(np.abs(matrix.data).max(), keep_units)
        matrix = sp.csr_array((np.ldexp(matrix.data, -exponent), matrix.indices, matrix.indptr), shape=matrix.shape)
    return Model(matrix, math.ldexp(1.0, exponent), constant, problem.sign, np.arange(matrix.shape[0]))
