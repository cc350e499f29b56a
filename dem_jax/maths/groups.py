"""The direction step of exact DEM, with the rows that have merged treated as one.

Descent gathers the rows into groups that are equal up to sign. The paper's program has a cone for half of the pairs in
each, only to find that the group stays together. Here it is restricted to the directions that move each group whole, so
it needs a cone only where two groups touch. Groups change in two ways:

- Two groups that touch become one if the program moves them together.
- A row leaves if its own pull differs from the group's mean by more than the kinks that bind it to the group. For a
  single row that is the exact test, with the concave kinks in it too. Several rows never leave as one.

A group is named by its first row, the *leader*, and `leaders[i]` is the leader of row i.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.maths.angles import to_factor, turning
from dem_jax.maths.cone_program import SOLVED, Cost
from dem_jax.maths.derivative import LocalModel, local_model
from dem_jax.maths.direction import Direction
from dem_jax.maths.geometry import normalize_rows, project, random_tangent, row_dots
from dem_jax.maths.group_program import Motion, Touching, motion_on_host
from dem_jax.maths.host import ask_host


class Regrouping(NamedTuple):
    """The leaders once rows have left their groups, and once those that move together have joined as well."""

    parted: Array
    joined: Array


def _signs(factor: Array, leaders: Array) -> Array:
    """Whether each row is equal or opposite to its leader, as a column of ±1."""
    return jnp.where(row_dots(factor, factor[leaders]) < 0, -1, 1).astype(factor.dtype)


def _totals(values: Array, leaders: Array) -> Array:
    """Each group's sum in its leader's row, and zero in the others."""
    return jax.ops.segment_sum(values, leaders, len(leaders))


def _masses(leaders: Array, dtype: np.dtype) -> Array:
    return jnp.maximum(_totals(jnp.ones((len(leaders), 1), dtype), leaders), 1)


def gather(factor: Array, leaders: Array) -> Array:
    """The factor with each row at the mean of its group, or opposite to it."""
    signs = _signs(factor, leaders)
    return signs * normalize_rows(_totals(signs * factor, leaders)[leaders])


def _released(couplings: Couplings, model: LocalModel, factor: Array, leaders: Array) -> Array:
    """The leaders, once each row that does better to leave its group is one of its own."""
    binding = couplings.row_sums(jnp.where(jnp.equal(*couplings.ends(leaders)), model.kinks, 0))
    pulls = _signs(factor, leaders) * model.gradient
    means = _totals(pulls, leaders) / _masses(leaders, factor.dtype)
    leaves = jnp.linalg.norm((pulls - means[leaders]) / couplings.largest, axis=1) > binding / couplings.largest
    rows = jnp.arange(couplings.n, dtype=leaders.dtype)
    first_to_stay = jax.ops.segment_min(jnp.where(leaves, couplings.n, rows), leaders, couplings.n)
    return jnp.where(leaves, rows, first_to_stay[leaders])


def merged_socp_direction(
    couplings: Couplings,
    factor: Array,
    previous: Array,
    leaders: Array,
    *,
    key: Array,
    boundary: Array | float,
    dc_iterations: Array | int,
    seconds: Array | float | None,
    box: bool = False,
) -> tuple[Direction, Regrouping]:
    """What `socp_direction` finds among the directions that move groups whole, and how the groups change.

    With `box`, the factor has rank 2, and no row may turn faster than at unit speed.
    """
    model, unit = local_model(couplings, factor, boundary), couplings.largest
    leaders = _released(couplings, model, factor, leaders)
    signs, masses = _signs(factor, leaders), _masses(leaders, factor.dtype)
    pulls = _totals(signs * model.gradient, leaders) / unit
    free = -jnp.sign(row_dots(pulls, turning(factor))) * turning(factor) if box else -pulls / masses
    untouched = Motion(free, jnp.sum(pulls * free), leaders, jnp.int32(SOLVED), Cost.nothing())

    first, second = couplings.ends(leaders)
    kinks = jnp.where(first < second, model.kinks / unit, 0)
    guides = project(factor, previous), random_tangent(noise.fold(key, 0), factor)
    touching = Touching(factor, leaders, masses, pulls, kinks, first, second, *guides, dc_iterations, seconds)  # type: ignore[arg-type]
    motion = ask_host(jnp.any(kinks != 0), partial(motion_on_host, box), touching, untouched)

    direction = signs * jnp.asarray(motion.direction)[leaders]
    length = jnp.ones((), factor.dtype) if box else jnp.linalg.norm(direction)
    length = jnp.where(length > 0, length, 1)
    found = Direction(direction / length, unit * motion.slope / length, motion.status, motion.cost)
    return found, Regrouping(leaders, motion.leaders)


def merged_lp_direction(
    couplings: Couplings, angles: Array, previous: Array, leaders: Array, **limits: Any
) -> tuple[Direction, Regrouping]:
    """`merged_socp_direction` for `lp_direction`."""
    factor = to_factor(angles)
    normals = turning(factor)
    found, groups = merged_socp_direction(couplings, factor, previous[:, None] * normals, leaders, box=True, **limits)
    return found._replace(direction=jnp.sum(found.direction * normals, axis=1)), groups
