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
from jax import Array, lax
from numpy.typing import ArrayLike

from dem_jax.kernels.base import Couplings
from dem_jax.maths.derivative import LocalModel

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

    unconstrained: np.ndarray  # the answer for the rows that are in no convex pair
    linear: np.ndarray
    factor: np.ndarray
    kinks: np.ndarray
    sides: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    seconds: np.ndarray | None


class Pairs(NamedTuple):
    """Convex boundary pairs, each once."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    sides: np.ndarray


def _sparse(shape: tuple[int, int], *parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> sp.csc_matrix:
    """A CSC matrix from (rows, columns, values) parts that broadcast. Clarabel misreads any other format silently."""
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    rows, cols, values = (np.concatenate(column) for column in zip(*flat, strict=True))
    return sp.csc_matrix((values.astype(np.float64), (rows, cols)), shape=shape)


def _cone_program(linear: np.ndarray, factor: np.ndarray, pairs: Pairs) -> Program:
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
    return Program(_sparse((size, size), (index, index, 1.0)), costs, constraints, np.zeros(n + cone.size), cones)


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


def _run_clarabel(program: Program, seconds: float, precision: np.dtype) -> tuple[np.ndarray, int]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = seconds
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5 if precision == np.float32 else 1e-9
    settings.direct_solve_method = "qdldl"  # Twice as fast here as the supernodal solver that Clarabel would pick.
    settings.equilibrate_enable = False  # The constraints' entries are already of size one.
    solution = clarabel.DefaultSolver(*program, settings).solve()
    x, status = np.asarray(solution.x), str(solution.status)
    if status in ("Solved", "AlmostSolved") and np.isfinite(x).all():
        return x, SOLVED
    return x, OUT_OF_TIME if status == "MaxTime" else FAILED


def _on_host(box: bool, question: Question) -> tuple[np.ndarray, np.int32, Cost]:
    """The callback. It uses no JAX, which could deadlock, and returns a status in place of raising."""
    started = assembled = time.perf_counter()
    asked = Question(*(None if array is None else np.asarray(array) for array in question))  # type: ignore[arg-type]
    chosen = np.nonzero((asked.kinks > 0) & (asked.rows < asked.cols))
    count = len(chosen[0])
    direction, status = asked.unconstrained.copy(), SOLVED
    if count:
        try:
            ends = [np.broadcast_to(end, asked.kinks.shape)[chosen] for end in (asked.rows, asked.cols)]
            touched, local = np.unique(np.concatenate(ends), return_inverse=True)
            pairs = Pairs(local[:count], local[count:], asked.kinks[chosen].astype(np.float64), asked.sides[chosen])
            block = np.ix_(touched, np.arange(1) if box else np.flatnonzero(asked.factor.any(axis=0)))
            costs = asked.linear[block].astype(np.float64)
            program = _linear_program(costs, pairs) if box else _cone_program(costs, asked.factor[block], pairs)
            assembled = time.perf_counter()
            seconds = np.inf if asked.seconds is None else max(float(asked.seconds), 0.0)
            x, status = _run_clarabel(program, seconds, direction.dtype)
            direction[block] = x[: costs.size].reshape(costs.shape)
        except BaseException:  # A Rust panic is not an Exception.
            status = FAILED
    if status != SOLVED:
        direction[:] = 0
    cost = Cost(count > 0, count, status == FAILED)
    if asked.seconds is not None:
        cost = cost._replace(assembly_seconds=assembled - started, clarabel_seconds=time.perf_counter() - assembled)
    return direction, np.int32(status), Cost(*np.array(cost, np.float32))


def minimize_convex_part(
    couplings: Couplings, model: LocalModel, factor: Array, linear: Array, seconds: Array | None, box: bool = False
) -> Solution:
    """Minimise ⟨linear, D⟩ plus the convex part of `model`.

    D has unit length, or is zero when nothing descends. With `box`, `linear` and D are columns of angles.
    Under `vmap` each lane makes its own call.
    """
    # Clarabel's tolerances are absolute, and the best direction does not depend on the scale of Q.
    largest = jnp.max(jnp.abs(couplings.weights))
    unit = jnp.where(largest > 0, largest, 1)
    linear, kinks = linear / unit, model.kinks / unit
    rows, cols = couplings.ends(jnp.arange(couplings.n, dtype=np.int32))
    unconstrained = Solution(-jnp.sign(linear) if box else -linear, jnp.int32(SOLVED), Cost.nothing())
    question = Question(unconstrained.direction, linear, factor, kinks, model.sides, rows, cols, seconds)  # type: ignore[arg-type]

    def ask_host() -> Solution:
        shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), tuple(unconstrained))
        return Solution(*jax.pure_callback(partial(_on_host, box), shapes, question, vmap_method="sequential"))

    solution = lax.cond(jnp.any(kinks > 0), ask_host, lambda: unconstrained)
    if box:
        return solution
    length = jnp.linalg.norm(solution.direction)
    return solution._replace(direction=solution.direction / jnp.where(length > 0, length, 1))
