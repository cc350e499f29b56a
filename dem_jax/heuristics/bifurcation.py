"""A search in NumPy alone, which needs no compilation and next to no set-up: ballistic bifurcation, then descent."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dem_jax.heuristics import tabu
from dem_jax.model.dense import largest_size, unfolded
from dem_jax.model.problem import Problem, ising_terms_of
from dem_jax.model.scales import lanczos_values, row_norms

COUPLING, CONTROL, STABLE_STEP = 0.55, 0.25, 1.66
"""As in `algorithms.sb`."""
DENSE, ALWAYS_DENSE = 0.1, 256
"""With more couplings than this share of n², or up to so many spins, the matrix is an array."""
MOST_WALKED, WALKS, MOVES = 2048, 8, 300
"""Tabu search takes up to this many spins. Its walks go back to their best spins after so many moves."""
CLOSING_STEPS = 8
"""What an anneal is given to reach its end, once it is no longer needed."""


@dataclass(frozen=True, eq=False)
class Bifurcation:
    """A problem as min h·s + s'Us in float32, where U is the upper triangle or, if it is dense, half of U + U'."""

    matrix: sp.csr_array | np.ndarray
    fields: np.ndarray
    norms: np.ndarray
    is_qubo: bool

    @classmethod
    def of(cls, problem: Problem) -> "Bifurcation":
        (factor, fields, _), pairs = ising_terms_of(problem), problem.quadratic
        unit = problem.sign * (max(abs(factor) * largest_size(pairs.data), largest_size(fields)) or 1)
        fields = (fields / unit).astype(np.float32)
        if pairs.nnz > DENSE * problem.n**2 or problem.n <= ALWAYS_DENSE:
            matrix = unfolded(pairs, factor / unit, problem.n)
            squares = np.einsum("ij,ij->i", matrix, matrix) + fields**2
        else:
            data = (pairs.data * factor / unit).astype(np.float32)
            matrix = sp.csr_array((data, pairs.indices, pairs.indptr), shape=pairs.shape)
            squares = row_norms(matrix) ** 2 + np.bincount(pairs.indices, data**2, problem.n) + fields**2
        return cls(matrix, fields[:, None], np.sqrt(squares, dtype=np.float32), problem.kind == "qubo")

    @property
    def work(self) -> int:
        """About how many operations a product with one column takes."""
        dense = isinstance(self.matrix, np.ndarray)
        return (self.matrix.size // 8 if dense else 2 * self.matrix.size) + 10 * len(self.norms) + 1

    @property
    def replicas(self) -> int:
        """Several share the cost of a call, and of reading the matrix. On a large problem, steps matter more."""
        return 4 if self.work < 2_000_000 else 1

    def pulls(self, block: np.ndarray) -> np.ndarray:
        """(U + U') @ block."""
        product = self.matrix @ block
        if not isinstance(self.matrix, np.ndarray):
            product += self._lower @ block
        return product

    @cached_property
    def _lower(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def _step_size(self) -> float:
        iterations = 10 if self.replicas > 1 else 3
        stiffness = lanczos_values(np, lambda vector: self.pulls(np.asarray(vector)), self.norms, iterations)[-1] * (
            1 + 1 / iterations
        )
        return min(1.25, STABLE_STEP / math.sqrt(1 + COUPLING * max(float(stiffness), 0)))

    def anneal(
        self,
        rng: np.random.Generator,
        end: float,
        is_needed: Callable[[], bool],
        steps: float = math.inf,
        replicas: int | None = None,
    ) -> np.ndarray:
        """Spins as columns, from one anneal whose schedule ends at the time `end`, or after `steps`."""
        shape, dt = (len(self.norms), replicas or self.replicas), self._step_size
        position, velocity = 0.2 * rng.random((2, *shape), np.float32) - 0.1
        pressure, has_fields = np.ones(shape, np.float32), self.fields.any()
        strength = np.repeat(COUPLING / np.where(self.norms > 0, self.norms, 1)[:, None], shape[1], axis=1)
        now, steps_left = time.perf_counter(), steps
        while now < end and steps_left > 0:
            force = self.pulls(position)
            if has_fields:  # A field pulls as a spin would that is as far out as the others.
                force += self.fields * np.abs(position).mean()
            force *= strength
            force += pressure * position
            velocity -= dt * force
            position += dt * velocity
            velocity *= np.abs(position) <= 1
            np.clip(position, -1, 1, out=position)
            before, now = now, time.perf_counter()
            steps_left = steps_left - 1 if is_needed() else min(steps_left - 1, CLOSING_STEPS)
            share_of_the_rest = min(1.0, max((now - before) / (end - before), 1 / (steps_left + 1)))
            pressure *= 1 - share_of_the_rest + (share_of_the_rest * CONTROL) * position**2
        return np.where(position >= 0, np.float32(1), np.float32(-1))

    def descend(self, rng: np.random.Generator, spins: np.ndarray, most_rounds: int) -> bool:
        """Flip `spins` in place, and return whether each column has reached a local minimum."""
        for left in range(most_rounds, 0, -1):
            gains = spins * (self.pulls(spins) + self.fields) > 1e-6 * self.norms[:, None]
            if not gains.any():
                return True
            # Neighbours that flip together can undo each other's gain, so fewer flip as the end nears.
            spins[gains & (rng.random(spins.shape, np.float32) < 0.15 + 0.35 * left / most_rounds)] *= -1
        return False

    @property
    def can_walk(self) -> bool:
        return len(self.norms) <= MOST_WALKED

    @cached_property
    def _array(self) -> np.ndarray:
        return self.matrix if isinstance(self.matrix, np.ndarray) else (self.matrix + self.matrix.T).toarray()

    def walks(self, rng: np.random.Generator, spins: np.ndarray, moves: int = MOVES) -> Iterator[np.ndarray]:
        """Tabu search from these columns, which mends what bifurcation always gets wrong in the same way.

        It goes on for ever, and now and then gives its best spins as one column.
        """
        rows, fields = np.tile(spins.T, (max(WALKS // spins.shape[1], 1), 1)), self.fields.T
        while True:
            rows = tabu.walks(self._array, rows, moves, rng, fields)
            yield rows[[np.sum(rows * (self.pulls(rows.T).T + 2 * fields), axis=1).argmin()]].T

    def assignments(self, spins: np.ndarray) -> np.ndarray:
        return spins > 0 if self.is_qubo else spins
