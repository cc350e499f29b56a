"""The convex subproblem of exact DEM, solved by Clarabel through a host callback.

The paper minimises g(D) = ⟨C, D⟩ + Σ w_ij ‖d_i - σ_ij d_j‖ over tangent D with ‖D‖ ≤ 1. Since g is positively
homogeneous, the minimiser of g(D) + ½‖D‖², scaled to unit length, is the same direction, and its length is minus the
optimal value. That form has no cone over all of D, so rows in no pair leave the program: for them d_i = -c_i.

In angles the bound is the box |δ_i| ≤ 1, which makes a linear program.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from dem_jax.maths.base import Couplings
from dem_jax.maths.derivative import LocalModel

SOLVED, FAILED, OUT_OF_TIME = 0, 1, 2


class Tally(NamedTuple):
    """What the calls so far have cost."""

    calls: Any
    cones: Any
    failures: Any
    assembly_seconds: Any
    clarabel_seconds: Any


class Pairs(NamedTuple):
    """Convex boundary pairs, each once."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    sides: np.ndarray


def _sparse(shape: tuple[int, int], *parts: tuple[Any, Any, Any]) -> sp.csc_matrix:
    """A CSC matrix from (rows, columns, values) parts that broadcast. Clarabel misreads any other format silently."""
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    rows, cols, values = (np.concatenate(column) for column in zip(*flat, strict=True))
    return sp.csc_matrix((values.astype(np.float64), (rows, cols)), shape=shape)


def _cone_program(linear: np.ndarray, factor: np.ndarray, pairs: Pairs) -> tuple[Any, ...]:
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
    return _sparse((size, size), (index, index, 1.0)), costs, constraints, np.zeros(n + cone.size), cones


def _linear_program(linear: np.ndarray, pairs: Pairs) -> tuple[Any, ...]:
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
    return sp.csc_matrix((n + count,) * 2), costs, constraints, limits, [clarabel.NonnegativeConeT(len(limits))]


def _run_clarabel(program: tuple[Any, ...], seconds: float) -> tuple[np.ndarray, int]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = seconds
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-5  # The factor is only float32.
    settings.direct_solve_method = "qdldl"  # Twice as fast here as the supernodal solver that Clarabel would pick.
    settings.equilibrate_enable = False  # The constraints' entries are already of size one.
    solution = clarabel.DefaultSolver(*program, settings).solve()
    x, status = np.asarray(solution.x), str(solution.status)
    if status in ("Solved", "AlmostSolved") and np.isfinite(x).all():
        return x, SOLVED
    return x, OUT_OF_TIME if status == "MaxTime" else FAILED


def _on_host(box: bool, *arrays: Any) -> tuple[np.ndarray, np.int32, np.ndarray]:
    """The callback. It uses no JAX, which could deadlock, and returns a status in place of raising."""
    started = time.perf_counter()
    free, linear, factor, kinks, sides, rows, cols, seconds = (np.asarray(array) for array in arrays)
    chosen = np.nonzero((kinks > 0) & (rows < cols))
    count = len(chosen[0])
    direction, status, assembled = free.copy(), SOLVED, started
    if count:
        try:
            ends = [np.broadcast_to(end, kinks.shape)[chosen] for end in (rows, cols)]
            touched, local = np.unique(np.concatenate(ends), return_inverse=True)
            pairs = Pairs(local[:count], local[count:], kinks[chosen].astype(np.float64), sides[chosen])
            block = np.ix_(touched, np.arange(1) if box else np.flatnonzero(factor.any(axis=0)))
            costs = linear[block].astype(np.float64)
            program = _linear_program(costs, pairs) if box else _cone_program(costs, factor[block], pairs)
            assembled = time.perf_counter()
            x, status = _run_clarabel(program, max(float(seconds), 0.0))
            direction[block] = x[: costs.size].reshape(costs.shape)
        except BaseException:  # A Rust panic is not an Exception.
            status = FAILED
    if status != SOLVED:
        direction[:] = 0
    tally = Tally(count > 0, count, status == FAILED, assembled - started, time.perf_counter() - assembled)
    return direction, np.int32(status), np.array(tally, np.float32)


def best_direction(
    couplings: Couplings, model: LocalModel, factor: Array, linear: Array, seconds: Array, box: bool = False
) -> tuple[Array, Array, Array]:
    """Minimise ⟨linear, D⟩ plus the convex part of `model`. Return (D, status, a `Tally` as an array).

    D has unit length, or is zero when nothing descends. With `box`, `linear` and D are columns of angles.
    Under `vmap` each lane makes its own call.
    """
    free = -jnp.sign(linear) if box else -linear
    shapes = tuple(
        jax.ShapeDtypeStruct(*spec) for spec in ((free.shape, free.dtype), ((), np.int32), ((5,), np.float32))
    )
    arguments = (free, linear, factor, model.kinks, model.sides, *couplings.ends(jnp.arange(couplings.n)), seconds)
    direction, status, tally = lax.cond(
        jnp.any(model.kinks > 0),
        lambda: jax.pure_callback(partial(_on_host, box), shapes, *arguments, vmap_method="sequential"),
        lambda: (free, jnp.int32(SOLVED), jnp.zeros(5, np.float32)),
    )
    if not box:
        length = jnp.linalg.norm(direction)
        direction = direction / jnp.where(length > 0, length, 1)
    return direction, status, tally
