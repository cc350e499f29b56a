"""What the structure of a layout says about the searches that will suit it.

`kind_of` sorts a layout into one of the kinds that `recipes.py` has a recipe for, by its size, its
density and its couplings. Much of that goes by their `evenness`:

    about 1       all couplings have one size, as in an unweighted graph
    about 0.3     they are normal
    far less      some of them are penalties
"""

from dem_jax.runtime.layout import Layout

EVEN = 0.7
"""Above this evenness, all couplings have about one size."""
UNEVEN = 0.2
"""Least squares lie below this evenness."""
ONE_SCALE = 0.1
"""Above this evenness, the couplings have one scale."""
FAINT = 0.1
"""A coupling below this share of the typical field is swamped by it."""

CACHE_BYTES = 2**21
"""If the replicas' spins take more, sweeps wait for memory, and one chain a worker does better."""
NARROW_BYTES_A_SPIN = 64
"""What one spin takes in all of a worker's replicas, if the layout sweeps in bytes."""
WIDE_BYTES_A_SPIN = 128
"""The same, if it does not."""
LEAST_DENSE_GLASS = 500
"""The spins from which a dense problem with mixed signs gets the recipe of a glass."""


def evenness(layout: Layout) -> float:
    """The size of a small coupling, over what it would be if all had one size."""
    scales = layout.scales
    return float(scales.small_coupling * layout.model.degree**0.5 / scales.typical_field)


def is_glass(layout: Layout) -> bool:
    """Whether the couplings have mixed signs and one scale."""
    return bool(layout.scales.mixed_signs and evenness(layout) > ONE_SCALE)


def has_sparse_penalties(layout: Layout) -> bool:
    """Whether it is sparse, and its large couplings swamp the small ones."""
    scales = layout.scales
    if layout.dense:
        return False
    has_faint_couplings = scales.small_coupling < FAINT * scales.typical_field
    return bool(has_faint_couplings and evenness(layout) < EVEN)


def kind_of(layout: Layout) -> str:
    """Which of the `RECIPES` suits the problem."""
    if layout.is_small and layout.dense:
        return "small dense glass" if is_glass(layout) else "small dense"
    if layout.is_small:
        return "small sparse"
    if layout.dense:
        is_large = layout.model.n >= LEAST_DENSE_GLASS
        return "dense glass" if is_large and layout.scales.mixed_signs else "dense"
    if layout.is_thin:
        return "thin"
    bytes_a_spin = NARROW_BYTES_A_SPIN if layout.sweeps_in_bytes else WIDE_BYTES_A_SPIN
    is_vast = layout.model.n * bytes_a_spin > CACHE_BYTES
    return "vast sparse" if is_vast else "sparse"
