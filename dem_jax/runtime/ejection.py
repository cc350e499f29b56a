"""A simplified problem as the padded arrays of `kernels.ejection`, and walks on it."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.kernels.ejection import Model, Rows, Walk
from dem_jax.kernels.rows import Lists
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, constrained, gradient_at, objective_at, rows_of
from dem_jax.model.touches import Touches
from dem_jax.runtime import sizes
from dem_jax.transforms.followers import NONE, followers

FIRST_TEMPERATURE, HEAVIEST = 0.3, 1000.0
"""As multiples of what a step typically does to the objective, and of the most that one can do."""
SWEEP_WORK_A_VARIABLE, SWEEP_WORK_A_TOUCH = 100, 6


class Ejection(NamedTuple):
    """`sweep_work` is about that of one move for each variable, and `typical` what a step does to the objective."""

    problem: Problem
    rows: Constraints
    touches: Touches
    model: Model
    sweep_work: int
    typical: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        rows = rows_of(problem)
        touches, ranges, prices = Touches.of(rows), problem.bounds.ranges, rows.all_prices
        following = followers(problem) if problem.constraints else np.zeros(0, int)
        pairs = problem.sign * sp.triu(problem.quadratic, 1, "csr")
        couplings, count = sp.csr_array(pairs + pairs.T), len(touches.rows)
        couplings.sort_indices()
        entries = count + touches.partners.nnz
        lines, width = sizes.chains_shape(
            max(problem.n, len(rows)) + 1, max(entries, couplings.nnz) + 1
        )

        def lists(
            owners: np.ndarray, indices: np.ndarray, values: np.ndarray, length: int = lines
        ) -> Lists:
            pointers = np.searchsorted(owners, np.arange(length))
            return Lists(_padded(pointers, length), _padded(indices, width), _padded(values, width))

        def lists_of(matrix: sp.csr_array, length: int) -> Lists:
            return lists(matrix.tocoo().row, matrix.indices, matrix.data, length)

        by_row = np.lexsort((touches.variables != following[touches.rows], touches.rows))
        slopes = np.abs(touches.linear) + abs(touches.partners) @ (ranges / 2)
        units = np.bincount(touches.rows, slopes, len(rows)) / np.maximum(
            np.bincount(touches.rows, None, len(rows)), 1
        )
        of_rows = (
            rows.floor,
            rows.ceiling,
            np.where(prices.is_soft, prices.weights, 0.0),
            prices.is_squared,
            following,
        )
        leaders = np.setdiff1d(np.arange(problem.n), following[following != NONE])
        leaders = leaders if len(leaders) else np.arange(problem.n)
        priced = np.bincount(touches.variables, prices.at(touches.rows).of(slopes), problem.n)
        steepest = (
            np.abs(problem.linear) + (abs(problem.quadratic) + abs(pairs.T)) @ ranges + priced
        )
        usual = np.abs(gradient_at(problem, np.random.default_rng(0).random(problem.n))) + priced
        model = Model(
            _number(problem.n),
            _padded(ranges, lines),
            _padded(leaders, lines),
            _number(len(leaders)),
            _padded(problem.sign * problem.quadratic.diagonal(), lines),
            lists_of(couplings, lines),
            Rows(
                _number(len(rows)),
                *(_padded(each, lines) for each in (*of_rows, np.where(units > 0, units, 1.0))),
            ),
            lists(touches.variables, touches.rows, touches.linear),
            lists(touches.rows[by_row], by_row, touches.variables[by_row]),
            lists_of(touches.partners, width),
            _padded(touches.mirrors(), width),
            _padded(touches.squares, width),
            _number(HEAVIEST * (steepest.max(initial=0) or 1.0)),
        )
        sweep_work = (
            SWEEP_WORK_A_VARIABLE * len(leaders)
            + SWEEP_WORK_A_TOUCH * count
            + (couplings.nnz + entries) // 8
        )
        return cls(
            problem,
            rows,
            touches,
            model,
            sweep_work,
            float(np.mean(usual[usual > 0])) if usual.any() else 1.0,
        )

    def walk_from(self, x: np.ndarray, earlier: Walk | None = None) -> Walk:
        """It takes over the weights and the temperature of an earlier one."""
        problem, rows, x = self.problem, self.model.rows, x.astype(np.float64)
        lines, fields = (
            len(rows.units),
            gradient_at(problem, x) - 2 * problem.quadratic.diagonal() * x,
        )
        energy = problem.sign * objective_at(constrained(problem, self.rows), x)
        weights: Any = np.where(
            rows.prices > 0, rows.prices, self.typical / np.where(rows.units > 0, rows.units, 1)
        )
        temperature = _number(FIRST_TEMPERATURE * self.typical)
        if earlier is not None:
            weights, temperature = earlier.weights, earlier.temperature
        slopes = _padded(self.touches.slopes(x), len(self.model.curvatures))
        x, fields, values = (
            _padded(each, lines) for each in (x, problem.sign * fields, self.rows.values(x))
        )
        never = _number(np.inf)
        return Walk(
            x, fields, slopes, values, weights, _number(energy), temperature, x, never, never
        )


def _padded(values: np.ndarray, length: int) -> Any:
    padded = np.zeros(length, np.int32 if values.dtype.kind in "iu" else values.dtype)
    padded[: len(values)] = values
    return padded


def _number(value: float) -> Any:
    return np.array(value, np.int32 if isinstance(value, int) else np.float64)
