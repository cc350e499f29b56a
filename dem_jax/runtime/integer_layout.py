"""The layout for ejection chains. Its starts and samples are a problem's integers, and not spins.

The problem must be simplified, so that its variables are all discrete and count from 0.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dem_jax.kernels import build, ejection
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.forms import Form
from dem_jax.kernels.grouping import Rows
from dem_jax.kernels.rows import ListedRows, Padding
from dem_jax.model.constraints import Constraints
from dem_jax.model.problem import Problem, gradient_at, objective_at, rows_of
from dem_jax.model.touches import Touches
from dem_jax.runtime import sizes
from dem_jax.runtime.layout import Layout
from dem_jax.transforms.followers import NONE, followers
from dem_jax.transforms.model import Model

HEAVIEST = 1000.0
"""The most that a row may weigh, as a multiple of the most that a step can do to the objective."""


@dataclass(frozen=True, eq=False)
class IntegerModel(Model):
    """Its `matrix` holds only the objective's pairs. An energy is the whole objective."""

    problem: Problem

    def energies(self, spins: np.ndarray) -> np.ndarray:
        return self.sense * np.array([objective_at(self.problem, x) for x in spins.T])


@dataclass(frozen=True, eq=False, kw_only=True)
class IntegerLayout(Layout):
    """`integers` is all that the kernel needs besides the couplings."""

    integers: ejection.Model

    holds_spins = False
    start_type = np.float64
    has_rows = True
    sees_every_term = True

    @property
    def work(self) -> float:
        return float(self.integers.step_work)

    def columns_of(self, problem: Problem, assignments: np.ndarray) -> np.ndarray:
        return assignments

    def assignments_of(self, problem: Problem, columns: np.ndarray) -> np.ndarray:
        return columns.astype(np.int64)

    def fresh_columns(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random integers would break far more rows than the lower bounds do."""
        return np.zeros((self.model.n, count))

    def _data_on_host(self) -> dict[str, object]:
        return {"model": self.integers}

    def _on_host(self, form: Form) -> Couplings:
        return build.listed(self.model.matrix, self.shape.spins, self.shape.entries, np.float64)


def integer_layout(problem: Problem) -> IntegerLayout:
    pairs = problem.sign * sp.triu(problem.quadratic, 1, "csr")
    matrix = sp.csr_array(pairs + pairs.T)
    shape = sizes.chains_shape(max(problem.n, len(rows_of(problem))), matrix.nnz)
    assert shape.spins is not None
    integers = _integers(problem, matrix, Padding(shape.spins, np.dtype(np.float64)))
    model = IntegerModel(matrix, 1.0, 0.0, problem.sign, np.arange(problem.n), problem)
    return IntegerLayout(model, "sparse", shape, integers=integers)


def _integers(problem: Problem, couplings: sp.csr_array, padding: Padding) -> ejection.Model:
    rows = rows_of(problem)
    prices = rows.all_prices
    touches = Touches.of(rows)
    ranges = problem.bounds.ranges.astype(np.float64)
    squares = problem.sign * problem.quadratic.diagonal()

    # About what a step of 1 does to each row that it touches, and so to the price of soft rows.
    slopes = np.abs(touches.linear) + abs(touches.partners) @ (ranges / 2)
    priced = np.bincount(touches.variables, prices.at(touches.rows).of(slopes), problem.n)
    steepest = np.abs(problem.linear) + abs(couplings) @ ranges + np.abs(squares) * ranges + priced
    usual = np.abs(gradient_at(problem, np.random.default_rng(0).random(problem.n))) + priced

    by_row = np.argsort(touches.rows, kind="stable")
    following = followers(problem) if problem.constraints else np.zeros(0, int)
    leaders = _leaders(problem.n, following)
    curvatures = padding.per_entry(touches.squares)
    return ejection.Model(
        ranges=padding.per_variable(ranges),
        linear=padding.per_variable(problem.sign * problem.linear),
        squares=padding.per_variable(squares),
        rows=_listed(rows, touches, slopes, padding),
        touches=padding.per_entry(by_row),
        partners=padding.lists(touches.partners, len(curvatures)),
        mirrors=padding.per_entry(touches.mirrors()),
        curvatures=curvatures,
        prices=padding.per_row(np.where(prices.is_soft, prices.weights, 0.0)),
        is_squared=padding.per_row(prices.is_squared),
        followers=padding.per_row(following),
        follower_entries=padding.per_row(_entries_of(following, touches, by_row)),
        leaders=padding.per_variable(leaders),
        leader_count=padding.scalar(len(leaders)),
        typical=padding.scalar(usual[usual > 0].mean() if usual.any() else 1.0),
        heaviest=padding.scalar(HEAVIEST * (steepest.max(initial=0) or 1.0)),
    )


def _listed(
    rows: Constraints, touches: Touches, slopes: np.ndarray, padding: Padding
) -> ListedRows:
    """With an entry for each touch. That is 0 if the variable is only in products there."""
    matrix = sp.csr_array((touches.linear, (touches.rows, touches.variables)), rows.matrix.shape)
    with_limits = Rows(matrix, rows.floor, rows.ceiling)
    mean_slopes = np.bincount(touches.rows, slopes, len(rows)) / np.maximum(with_limits.lengths, 1)
    return padding.rows(with_limits, np.ones(len(rows)), np.where(mean_slopes > 0, mean_slopes, 1))


def _leaders(n: int, following: np.ndarray) -> np.ndarray:
    """The variables that follow no row, or all of them if each does."""
    leaders = np.setdiff1d(np.arange(n), following[following != NONE])
    return leaders if len(leaders) else np.arange(n)


def _entries_of(following: np.ndarray, touches: Touches, by_row: np.ndarray) -> np.ndarray:
    """For each row that has a follower, the place of its entry when the touches go by row."""
    owners = touches.rows[by_row]
    places = np.flatnonzero(touches.variables[by_row] == following[owners])
    entries = np.full(len(following), NONE)
    entries[owners[places]] = places
    return entries
