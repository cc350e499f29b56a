"""K-best search for many targets that share one matrix, in array form. `heuristics/k_best.py` explains the method.

A beam here has a fixed number of places. Each candidate keeps its own place with its better child, and its other child
challenges the holders of a few other places. That needs no sorting, and is nearly as good as keeping the best.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from dem_jax.kernels import control, noise
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.precision import product
from dem_jax.kernels.sharding import any_sharding
from dem_jax.model.options import Rules

BLOCK = 16
"""So many variables are decided between two products with the triangle."""
CHALLENGES = 2
BOX_STEPS = 30
OVER_RELAXATION = 1.6
NUMBERS_ON_A_CPU, NUMBERS_ON_AN_ACCELERATOR = 2**18, 2**26
"""The beams of so many targets are searched at once that they hold about this many numbers."""
RIDGE = 1e-5
"""As a share of the diagonal. It lets float32 factor a singular matrix."""


class Triangle(NamedTuple):
    """H[order][:, order] = unit.T @ diag(pivots) @ unit, with a unit lower triangle."""

    order: Array
    unit: Array
    pivots: Array


class Aims(NamedTuple):
    """Each is (n, targets), in the triangle's order. `slope` is half the gradient at the `centre`."""

    centre: Array
    slope: Array
    lower: Array
    upper: Array


@any_sharding
def closest_points(
    key: Array, H: ArrayLike, targets: ArrayLike, lower: ArrayLike, upper: ArrayLike, width: int = 64
) -> Array:
    """For each target w, whole numbers x within the bounds that are close to it in the metric H.

        minimise (x - w)'H(x - w)  over whole x with lower ≤ x ≤ upper

    With H the second moments of a layer's inputs and w a row of its weights, that is the layer's quantisation. H is
    factored once. Each target's relaxation is solved in the box, and K-best search then rounds it. Time grows with the
    targets and the width, and memory stays bounded.

    It is not in the paper.

    Args:
        key: a JAX key.
        H: a positive semidefinite matrix, (n, n).
        targets: one, (n,), or many as columns, (n, count).
        lower: a number, one for each variable, or an array in the shape of `targets`. It may be infinite.
        upper: likewise.
        width: the effort: how many candidates are kept for each target. At 1, it is a greedy rounding like GPTQ.

    Returns:
        Whole numbers in the shape and the precision of `targets`. They are NaN if H is not semidefinite, or if no
        whole number lies within some bounds.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from dem_jax import algorithms
        >>> H = jnp.array([[1.0, 0.9], [0.9, 1.0]])
        >>> algorithms.closest_points(jax.random.key(0), H, jnp.array([0.4, 1.45]), 0, 3).tolist()
        [0.0, 2.0]
    """
    H, targets = jnp.asarray(H), jnp.asarray(targets)
    if H.ndim != 2 or targets.ndim not in (1, 2) or H.shape != (len(targets),) * 2:
        raise ValueError(f"H must be (n, n) and targets (n,) or (n, count), but they are {H.shape} and {targets.shape}")
    dtype = jnp.promote_types(jnp.result_type(H, targets, float), np.float32)
    columns = targets.astype(dtype) if targets.ndim == 2 else targets[:, None].astype(dtype)
    bounds = [_as_columns(each, columns, name) for name, each in (("lower", lower), ("upper", upper))]
    width = Rules(int, least=1).checked("width", width)  # type: ignore[assignment]
    if not columns.size:
        return columns.reshape(targets.shape)
    return _closest_points(noise.words(key), H.astype(dtype), columns, *bounds, width).reshape(targets.shape)


def _as_columns(bound: ArrayLike, columns: Array, name: str) -> Array:
    given = jnp.asarray(bound, columns.dtype)
    if given.shape not in ((), columns.shape[:1], (len(columns), 1), (1, columns.shape[1]), columns.shape):
        raise ValueError(f"{name} must be a number, or have the shape {columns.shape[:1]} or that of the targets")
    return given[:, None] if given.ndim == 1 else given


@functools.partial(jax.jit, static_argnums=5)
def _closest_points(key: Array, H: Array, targets: Array, lower: Array, upper: Array, width: int) -> Array:
    H, targets, lower, upper = lax.stop_gradient((H, targets, jnp.ceil(lower), jnp.floor(upper)))
    largest = jnp.max(jnp.abs(H))
    H = (H / 2 + H.T / 2) / jnp.where(largest > 0, largest, 1)
    H += jnp.diag(RIDGE * jnp.where(H.diagonal() == 0, RIDGE, H.diagonal()))
    triangle = _triangle_of(H)
    centre = _box_optimum(H, jnp.exp(jnp.mean(jnp.log(triangle.pivots))), targets, lower, upper)
    aims = Aims(centre, product(H, centre - targets), lower, upper)
    aims = Aims(*(jnp.broadcast_to(each, targets.shape)[triangle.order] for each in aims))
    native, array = (
        functools.partial(_in_batches, width=width, numbers=each)
        for each in (NUMBERS_ON_A_CPU, NUMBERS_ON_AN_ACCELERATOR)
    )
    found = by_form(native, array)(key, triangle, aims)[jnp.argsort(triangle.order)]
    return jnp.where(jnp.all(jnp.broadcast_to(lower <= upper, found.shape), axis=0), found, jnp.nan)


def _triangle_of(H: Array) -> Triangle:
    """From the last variable backwards, each is the one of least pivot."""

    def add_column(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, left, chosen = carry
        j = jnp.argmin(left).astype(np.int32)
        column = (H[j] - product(columns[:, j], columns)) * lax.rsqrt(left[j])
        return columns.at[k].set(column), (left - column**2).at[j].set(jnp.inf), chosen.at[k].set(j)

    start = jnp.zeros_like(H), H.diagonal(), jnp.zeros(len(H), np.int32)
    columns, _, chosen = control.fori_loop(0, len(H), add_column, start)
    lower = jnp.tril(columns[::-1][:, chosen[::-1]])
    return Triangle(chosen[::-1], lower / lower.diagonal()[:, None], lower.diagonal() ** 2)


def _box_optimum(H: Array, weight: Array, targets: Array, lower: Array, upper: Array) -> Array:
    """By ADMM, whose one inverse serves all the targets. The search makes up for what it lacks."""
    eye = jnp.eye(len(H), dtype=H.dtype)
    pull = weight * cho_solve(cho_factor(H + weight * eye), eye)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, dual = carry
        free = targets + product(pull, inside - dual - targets)
        ahead = OVER_RELAXATION * free + (1 - OVER_RELAXATION) * inside + dual
        return jnp.clip(ahead, lower, upper), ahead - jnp.clip(ahead, lower, upper)

    return control.fori_loop(0, BOX_STEPS, step, (jnp.clip(targets, lower, upper), jnp.zeros_like(targets)))[0]


def _in_batches(key: Array, triangle: Triangle, aims: Aims, width: int, numbers: int) -> Array:
    """Variables are added up to a whole number of blocks, and targets up to one of batches."""
    n, count = aims.centre.shape
    spare, at_once = -n % BLOCK, min(max(numbers // (n * width), 1), count)
    unit = jnp.pad(triangle.unit, (0, spare))
    pivots = jnp.pad(triangle.pivots, (0, spare), constant_values=1)
    padded = (jnp.pad(each, ((0, spare), (0, -count % at_once))) for each in aims)
    batches = Aims(*(each.reshape(n + spare, -1, at_once).swapaxes(0, 1) for each in padded))
    shifts = 1 + noise.uniform(key, (n + spare, CHALLENGES)) * (width - 1)
    search = functools.partial(_beams, unit, pivots, shifts.astype(np.int32), width)
    _, found = control.scan(lambda _, batch: (None, search(batch)), None, batches)
    return found.swapaxes(0, 1).reshape(n + spare, -1)[:n, :count]


def _beams(unit: Array, pivots: Array, shifts: Array, width: int, aims: Aims) -> Array:
    """The best assignment in each target's beam. All their candidates are rows of one array of errors."""
    n, count = aims.centre.shape
    places = jnp.arange(count * width, dtype=np.int32)

    def decide_block(carry: tuple[Array, Array], block: tuple[Any, ...]) -> tuple[tuple[Array, Array], None]:
        (errors, costs), (first, rows, *by_variable) = carry, block
        square = lax.dynamic_slice(rows, (0, first), (BLOCK, BLOCK))
        start = _Block(product(errors, rows.T), costs, places)
        end, _ = control.scan(_decide, start, (jnp.arange(BLOCK), square.T, *by_variable))
        return (lax.dynamic_update_slice(errors[end.ancestors], end.columns, (0, first)), end.costs), None

    costs = jnp.where(jnp.arange(width) == 0, 0, jnp.inf) + jnp.zeros((count, 1), unit.dtype)
    blocks = jax.tree.map(lambda each: each.reshape(-1, BLOCK, *each.shape[1:]), (unit, pivots, shifts, aims))
    start = jnp.zeros((count * width, n), unit.dtype), costs.astype(unit.dtype)
    (errors, costs), _ = control.scan(decide_block, start, (jnp.arange(0, n, BLOCK), *blocks))
    best = errors.reshape(count, width, n)[jnp.arange(count), jnp.argmin(costs, axis=1)]
    return jnp.rint(best.T + aims.centre) + 0.0


class _Block(NamedTuple):
    """The candidates within one block of variables.

    Attributes:
        columns: (candidates, BLOCK): the error of each variable that is decided, and the shift of each that is not.
        costs: (targets, width).
        ancestors: the place of each one's ancestor when the block began.
    """

    columns: Array
    costs: Array
    ancestors: Array


def _decide(block: _Block, variable: tuple[Array, Array, Array, Array, Aims]) -> tuple[_Block, None]:
    j, column, pivot, shifts, aims = variable
    centre, slope, lower, upper = (each[:, None] for each in aims)
    shift = lax.dynamic_index_in_dim(block.columns, j, 1, False).reshape(block.costs.shape)
    wanted = centre - shift - slope / pivot
    nearest = jnp.clip(jnp.rint(wanted), lower, upper)
    second = nearest + jnp.where(((wanted > nearest) & (nearest < upper)) | (nearest == lower), 1, -1)

    def child(values: Array) -> _Children:
        errors = values - centre
        costs = block.costs + pivot * (errors + shift) ** 2 + 2 * slope * errors
        parents = jnp.arange(costs.size, dtype=np.int32).reshape(costs.shape)
        return _Children(jnp.where(values > upper, jnp.inf, costs), errors, parents)

    costs, errors, parents = _after_challenges(child(nearest), child(second), shifts)
    errors, parents, later = errors.reshape(-1, 1), parents.ravel(), jnp.arange(BLOCK) > j
    columns = block.columns.at[parents].get(mode="promise_in_bounds") + errors * jnp.where(later, column, 0)
    ancestors = block.ancestors.at[parents].get(mode="promise_in_bounds")
    return _Block(jnp.where(jnp.arange(BLOCK) == j, errors, columns), costs, ancestors), None


class _Children(NamedTuple):
    costs: Array
    errors: Array
    parents: Array


def _after_challenges(holders: _Children, challengers: _Children, shifts: Array) -> _Children:
    """Each challenger meets the holder of another place. The loser goes on to the next."""
    for shift in shifts:
        challengers = _Children(*(jnp.roll(each, shift, axis=1) for each in challengers))
        wins = challengers.costs < holders.costs
        pairs = list(zip(challengers, holders, strict=True))
        holders = _Children(*(jnp.where(wins, challenger, holder) for challenger, holder in pairs))
        challengers = _Children(*(jnp.where(wins, holder, challenger) for challenger, holder in pairs))
    return holders
