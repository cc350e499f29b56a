"""Counting rows for a factor: a balance, a choice of k, or one-hot groups. No spin is in two of them.

With the first axis e standing for a spin of +1, the row |Σ s_i - m| ≤ h relaxes to ‖Σ f_i - m e‖ ≤ h. The penalty
on its excess has rank one, so it costs a sum over the row's members and no matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dem_jax.kernels.base import Couplings, safe_sqrt
from dem_jax.kernels.rows import SpinConstraints

STRENGTH = 1.0
"""The penalty's curvature, in units of the pull of Q on a typical member. Rounding mends what it lets through."""


class Counts(NamedTuple):
    """Every spin is in one group, which is a counting row or else a free spin. All but `group` are by group.

    Attributes:
        group: of each spin.
        sizes: how many members it has.
        fewest: of them that must be +1.
        most: that may be.
        weights: of its penalty.
    """

    group: Array
    sizes: Array
    fewest: Array
    most: Array
    weights: Array

    def excess(self, factor: Array) -> Array:
        """How far each group's sum of rows lies outside its ball, as a vector."""
        middle = (self.fewest + self.most - self.sizes).astype(factor.dtype)
        offset = _sums(self.group, factor).T - middle * (jnp.arange(factor.shape[1]) == 0)[:, None]
        distance, radius = safe_sqrt(jnp.sum(offset**2, axis=0)), (self.most - self.fewest).astype(factor.dtype)
        return (offset * jnp.where(radius > 0, 1 - radius / jnp.maximum(distance, jnp.maximum(radius, 1)), 1)).T

    def penalty(self, factor: Array) -> Array:
        """Σ weight · ‖excess‖², to be added to ⟨Q, FF'⟩."""
        return jnp.sum(self.weights[:, None] * self.excess(factor) ** 2)

    def fields(self, factor: Array) -> Array:
        """Half the gradient of the penalty, as QF is of ⟨Q, FF'⟩."""
        return (self.weights[:, None] * self.excess(factor))[self.group]

    def damped(self, row_steps: Array, unit: Array) -> Array:
        """Steps for each row, of slopes in this unit, that are short enough for the penalty's curvature too."""
        return row_steps / (1 + row_steps * (self.weights / unit * self.sizes)[self.group, None] / 2)

    def rounded(self, scores: Array) -> Array:
        """For each column of `scores`, the spins nearest to its signs that keep every row: the highest are +1."""
        n, group = len(scores), jnp.broadcast_to(self.group, scores.T.shape)
        wanted = jnp.clip(_sums(self.group, (scores >= 0).astype(jnp.int32)).T, self.fewest, self.most)
        spin = lax.broadcasted_iota(jnp.int32, group.shape, 1)
        group, _, spin = lax.sort((group, -lax.stop_gradient(scores.T), spin), num_keys=2)
        place = jnp.arange(n) - (jnp.cumsum(self.sizes) - self.sizes)[group]
        in_order = jnp.where(place < jnp.take_along_axis(wanted, group, 1), 1, -1).astype(scores.dtype)
        return jnp.put_along_axis(in_order, spin, in_order, 1, inplace=False).T


def counts_of(couplings: Couplings, constraints: SpinConstraints) -> Counts:
    groups, spin = constraints.within_groups.groups, jnp.arange(couplings.n, dtype=jnp.int32)
    live, is_group = groups.pointers[groups.total], spin < groups.total
    group = jnp.where(spin < live, groups.group, spin - live + groups.total)  # Padding is free.
    sizes, most = _sums(group, jnp.ones_like(spin)), jnp.where(is_group, jnp.diff(groups.first_slots), 1)
    pulls = _sums(group, couplings.row_norms + jnp.abs(couplings.row_sums(couplings.weights)))
    is_binding = (groups.fewest > 0) | (most < sizes)
    weights = STRENGTH * is_binding * pulls / jnp.maximum(sizes, 1).astype(couplings.dtype) ** 2
    return Counts(group, sizes, groups.fewest, most, weights)


def _sums(group: Array, values: Array) -> Array:
    return jax.ops.segment_sum(values, group, len(group))
