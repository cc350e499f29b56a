"""The convex subproblem of exact DEM, solved by Clarabel through a host callback.

The paper minimises g(D) = ⟨C, D⟩ + Σ w_ij ‖d_i - σ_ij d_j‖ over tangent D with ‖D‖ ≤ 1. Since g is positively
homogeneous, the minimiser of g(D) + ½‖D‖², scaled to unit length, is the same direction, and its length is minus the
optimal value. That form has no cone over all of D, so rows in no pair leave the program: for them d_i = -c_i.

In angles the bound is the box |δ_i| ≤ 1, which makes a linear program.
"""

import time
from functools import partial
from typing import NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from numpy.typing import ArrayLike

from dem_jax.kernels.base import Couplings
from dem_jax.maths.derivative import LocalModel
from dem_jax.maths.host import ask_host

SOLVED, FAILED, OUT_OF_TIME = 0, 1, 2


class Cost(NamedTuple):
    """What calls to Clarabel have cost. The times stay zero unless a time limit was given, so that calls are pure."""

    calls: Array | float = 0.0
    cones: Array | float = 0.0
    failures: Array | float = 0.0
    assembly_seconds: Array | float = 0.0
    clarabel_seconds: Array | float = 0.0

    @classmethod
    def nothing(cls) -> "Cost":
        return jax.tree.map(jnp.float32, cls())

    def plus(self, other: "Cost") -> "Cost":
        return jax.tree.map(jnp.add, self, other)


class Solution(NamedTuple):
    direction: Array
    status: Array
    cost: Cost


class Program(NamedTuple):
    """Minimise ½ x'Px + q'x where b - Ax lies in the cones, in the order that Clarabel takes them."""

    P: sp.csc_matrix
    q: np.ndarray
    A: sp.csc_matrix
    b: np.ndarray
    cones: list[object]


class Question(NamedTuple):
    """What the host is sent. `kinks`, `sides`, `rows` and `cols` have the layout of the couplings' weights."""

    linear: np.ndarray
    factor: np.ndarray
    kinks: np.ndarray
    sides: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    seconds: np.ndarray | None


class Pairs(NamedTuple):
    """Boundary pairs, each once."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    sides: np.ndarray

    def only(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(*(array[chosen] for array in self))

    def separations(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.first] - self.sides[:, None] * rows[self.second]


class Subproblem(NamedTuple):
    """Minimise ⟨linear, D⟩ + Σ w ‖d_i - σ d_j‖ + ½ Σ masses_i ‖d_i‖² over the tangents D of the factor.

    With `box`, `linear` and D are columns of angles, and the bounds |δ_i| ≤ 1 take the place of the last term.
    """

    linear: np.ndarray
    factor: np.ndarray
    pairs: Pairs
    masses: np.ndarray
    box: bool


def _sparse(shape: tuple[int, int], *parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> sp.csc_matrix:
    """A CSC matrix from (rows, columns, values) parts that broadcast. Clarabel misreads any other format silently."""
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    rows, cols, values = (np.concatenate(column) for column in zip(*flat, strict=True))
    return sp.csc_matrix((values.astype(np.float64), (rows, cols)), shape=shape)


def _cone_program(linear: np.ndarray, factor: np.ndarray, pairs: Pairs, masses: np.ndarray) -> Program:
    """Variables: D by rows, then one bound t per pair. Rows: tangency, then a cone (t, d_i - σ d_j) per pair."""
    (n, rank), count = linear.shape, len(pairs.weights)
    size, index = n * rank + count, np.arange(n * rank).reshape(n, rank)
    cone = n + np.arange(count * (rank + 1)).reshape(count, rank + 1)
    constraints = _sparse(
        (n + cone.size, size),
        (np.arange(n)[:, None], index, factor),
        (cone[:, 0], n * rank + np.arange(count), -1.0),
        (cone[:, 1:], index[pairs.first], -1.0),
        (cone[:, 1:], index[pairs.second], pairs.sides[:, None]),
    )
    cones = [clarabel.ZeroConeT(n), *[clarabel.SecondOrderConeT(rank + 1)] * count]
    costs = np.concatenate([linear.ravel(), pairs.weights])
    squares = _sparse((size, size), (index, index, masses[:, None]))
    return Program(squares, costs, constraints, np.zeros(n + cone.size), cones)


def _linear_program(linear: np.ndarray, pairs: Pairs) -> Program:
    """Variables: δ, then one bound t per pair. Rows: ±δ ≤ 1, then ±(δ_i - δ_j) ≤ t."""
    n, count = len(linear), len(pairs.weights)
    both = np.array([[1.0], [-1.0]])
    box, gaps = np.arange(2 * n).reshape(2, n), 2 * n + np.arange(2 * count).reshape(2, count)
    constraints = _sparse(
        (2 * (n + count), n + count),
        (box, np.arange(n), both),
        (gaps, pairs.first, both),
        (gaps, pairs.second, -both),
        (gaps, n + np.arange(count), -1.0),
    )
    limits = np.concatenate([np.ones(2 * n), np.zeros(2 * count)])
    costs = np.concatenate([linear.ravel(), pairs.weights])
    cones = [clarabel.NonnegativeConeT(len(limits))]
    return Program(sp.csc_matrix((n + count,) * 2), costs, constraints, limits, cones)


def _run_clarabel(program: Program, seconds: float, tolerance: float) -> tuple[np.ndarray, int]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = seconds
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.direct_solve_method = "qdldl"  # Twice as fast here as the supernodal solver that Clarabel would pick.
    settings.equilibrate_enable = False  # The constraints' entries are already of size one.
    solution = clarabel.DefaultSolver(*program, settings).solve()
    x, status = np.asarray(solution.x), str(solution.status)
    if status in ("Solved", "AlmostSolved") and np.isfinite(x).all():
        return x, SOLVED
    return x, OUT_OF_TIME if status == "MaxTime" else FAILED


def minimiser(problem: Subproblem, seconds: float | None, tolerance: float) -> tuple[np.ndarray, np.int32, Cost]:
    """The best D, a status and the cost, on the host. It never raises; if Clarabel gives no answer, D is zero."""
    started = assembled = time.perf_counter()
    linear, factor, pairs, masses, box = problem
    direction, status, count = -np.sign(linear) if box else -linear / masses[:, None], SOLVED, len(pairs.weights)
    if count:
        try:
            touched, local = np.unique(np.concatenate([pairs.first, pairs.second]), return_inverse=True)
            pairs = pairs._replace(first=local[:count], second=local[count:])
            block = np.ix_(touched, np.arange(1) if box else np.flatnonzero(factor.any(axis=0)))
            costs = linear[block].astype(np.float64)
            if box:
                program = _linear_program(costs, pairs)
            else:
                program = _cone_program(costs, factor[block], pairs, masses[touched])
            assembled = time.perf_counter()
            x, status = _run_clarabel(program, np.inf if seconds is None else max(seconds, 0.0), tolerance)
            direction[block] = x[: costs.size].reshape(costs.shape)
        except BaseException:  # A Rust panic is not an Exception.
            status = FAILED
    if status != SOLVED:
        direction[:] = 0
    cost = Cost(count > 0, count, status == FAILED)
    if seconds is not None:
        cost = cost._replace(assembly_seconds=assembled - started, clarabel_seconds=time.perf_counter() - assembled)
    return direction, np.int32(status), Cost(*np.array(cost, np.float32))


def entries_at(chosen: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """The entries of arrays that broadcast against the couplings' weights, where `chosen` is true."""
    places = np.unravel_index(np.flatnonzero(chosen), chosen.shape)  # Ten times as fast as np.nonzero on a matrix.
    return [np.broadcast_to(array, chosen.shape)[places] for array in arrays]


def _on_host(box: bool, asked: Question) -> tuple[np.ndarray, np.int32, Cost]:
    convex = (asked.kinks > 0) & (asked.rows < asked.cols)
    pairs = Pairs(*entries_at(convex, asked.rows, asked.cols, asked.kinks, asked.sides))
    problem = Subproblem(asked.linear, asked.factor, pairs, np.ones(len(asked.linear)), box)
    seconds = None if asked.seconds is None else float(asked.seconds)
    return minimiser(problem, seconds, 1e-5 if asked.linear.dtype == np.float32 else 1e-9)


def minimize_convex_part(
    couplings: Couplings, model: LocalModel, factor: Array, linear: Array, seconds: Array | None, box: bool = False
) -> Solution:
    """Minimise ⟨linear, D⟩ plus the convex part of `model`.

    D has unit length, or is zero when nothing descends. With `box`, `linear` and D are columns of angles.
    """
    unit = couplings.largest  # Clarabel's tolerances are absolute, and the direction has no scale.
    linear, kinks = linear / unit, model.kinks / unit
    rows, cols = couplings.ends(jnp.arange(couplings.n, dtype=np.int32))
    unconstrained = Solution(-jnp.sign(linear) if box else -linear, jnp.int32(SOLVED), Cost.nothing())
    question = Question(linear, factor, kinks, model.sides, rows, cols, seconds)  # type: ignore[arg-type]
    solution = ask_host(jnp.any(kinks > 0), partial(_on_host, box), question, unconstrained)
    if box:
        return solution
    length = jnp.linalg.norm(solution.direction)
    return solution._replace(direction=solution.direction / jnp.where(length > 0, length, 1))
