"""Sweeps over tiles in 8 or 16 bits, for weights that are small whole multiples of one unit.

A spin is a *mask*: 0 for +1, and -1, with every bit set, for -1. Then `(w ^ mask) - mask` is w times the spin, with no
product, and one cache line holds a spin of 64 replicas. The sums are exact, so the moves are those of the float sweep.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control
from dem_jax.kernels.base import Packed
from dem_jax.kernels.draws import Draws, staggered
from dem_jax.kernels.loops import item, kernel, repeat, set_item, set_window, sum_of_rows, take, window
from dem_jax.kernels.tiles import Tiles


def to_masks(spins: Array, dtype: np.dtype) -> Array:
    return -(spins < 0).astype(dtype)


def to_spins(masks: Array, dtype: np.dtype) -> Array:
    return (masks | 1).astype(dtype)


def are_masks(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.integer)


def as_spins(chains: Array, dtype: np.dtype) -> Array:
    """Chains as spins, whether they are that already or masks."""
    return to_spins(chains, dtype) if are_masks(chains.dtype) else chains


def stored_as(spins: Array, dtype: np.dtype) -> Array:
    """The inverse of `as_spins`, for chains of this type."""
    return to_masks(spins, dtype) if are_masks(dtype) else spins.astype(dtype)


def _times(values: Array, masks: Array) -> Array:
    return (values ^ masks) - masks


def _lane_sums(tiles: Tiles, packed: Packed, masks: Array, t: Array, dtype: np.dtype) -> Array:
    """The field that each lane of tile t gathers, (lanes, replicas)."""
    slots, lanes = tiles.neighbours.shape[1:]

    def add_group(g: Array, total: Array) -> Array:
        # XLA clamps every index, which takes half the instructions for an unsigned one.
        neighbours, weights = item(tiles.neighbours, g).astype(np.uint32), item(packed.integers, g)
        terms = [_times(weights[slot][:, None], take(masks, neighbours[slot])) for slot in range(slots)]
        return total + sum(terms[1:], terms[0]).astype(dtype)

    zero = jnp.zeros((lanes, masks.shape[1]), dtype)
    return control.fori_loop(item(tiles.first, t), item(tiles.first, t + 1), add_group, zero)


def _rounded_down(limits: Array, dtype: np.dtype) -> Array:
    """Thresholds as narrow integers. Adding 1.5·2²³ leaves them in the low bits, sooner than XLA's careful cast."""
    whole = jnp.floor(jnp.maximum(limits, np.iinfo(dtype).min)).astype(np.float32)
    return lax.bitcast_convert_type(whole + np.float32(1.5 * 2**23), np.int32).astype(dtype)


@partial(kernel, in_place=2)
def sweep(
    tiles: Tiles, packed: Packed, masks: Array, temperature: Array, key: Array, warmth: Array
) -> tuple[Array, Array]:
    """One Metropolis sweep, and its estimate of the energies.

    The rows of a tile, whose norms are alike, share the `warmth` of the middle one.
    """
    lanes, replicas, real = tiles.owns.shape[1], masks.shape[1], packed.unit.dtype
    draws, wide = Draws.of(temperature / packed.unit, key, replicas), np.dtype(f"int{16 * masks.dtype.itemsize}")

    def visit_hub(hub: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        masks, energies = carry
        own, limits = item(masks, hub), window(draws.table, draws.place(hub), replicas) * item(warmth, hub)
        field = sum_of_rows(_lane_sums(tiles, packed, masks, hub, np.dtype(np.int32)))  # Too large for a narrow type.
        masks = set_item(masks, hub, jnp.where(_times(field, own.astype(np.int32)) > limits, ~own, own))
        return masks, energies + _times(field, item(masks, hub).astype(np.int32)).astype(real)

    def limits_of(t: Array) -> Array:
        return _rounded_down(draws.stretch(tiles, t, replicas) * item(warmth, item(tiles.middle, t)), masks.dtype)

    def visit_tile(t: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        masks, energies, limits = carry  # Limits are rounded a turn ahead, or XLA would round them for each row.
        start, fields = item(tiles.start, t), _lane_sums(tiles, packed, masks, t, masks.dtype)
        own = window(masks, start, lanes)
        flips = (_times(fields, own) > staggered(limits, lanes)) & item(tiles.owns, t)[:, None]
        masks = set_window(masks, start, jnp.where(flips, ~own, own))
        terms = _times(fields, window(masks, start, lanes))  # A lane that the tile does not own gathers nothing.
        return masks, energies + sum_of_rows(terms.astype(wide)).astype(real), limits_of(t + 1)

    after_hubs = repeat(tiles.hubs, visit_hub, (masks, jnp.zeros(replicas, real)))
    first = (*after_hubs, limits_of(jnp.asarray(tiles.hubs)))
    masks, energies, _ = control.fori_loop(tiles.hubs, tiles.used, visit_tile, first)
    return masks, energies * packed.unit


def pick(masks: Array, replicas: Array) -> Array:
    """These columns. XLA gathers them one number at a time, so each number is first made to hold eight rows."""
    n, count = masks.shape
    eights = jnp.pad(masks, ((0, -n % 8), (0, 0))).reshape(-1, 8, count)
    bits = (1 << np.arange(8)).astype(masks.dtype)
    gathered = lax.optimization_barrier(sum(eights[:, k] & bits[k] for k in range(8)))[:, replicas]
    picked = lax.optimization_barrier(gathered)[:, None] & bits[:, None] != 0
    return -picked.astype(masks.dtype).reshape(-1, len(replicas))[:n]
