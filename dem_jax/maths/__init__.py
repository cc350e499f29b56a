"""The method as pure functions of arrays. Each works under `jit` and `vmap`, and under `grad` where it is smooth.

`Q` is a plain square array or, for speed and for sparse matrices, the result of `as_couplings`.
A factor has shape (n, rank) and unit rows. Batches of spins are the columns of an (n, count) array.
"""

from dem_jax.maths.angles import angle_expectation, best_circle_cut
from dem_jax.maths.couplings import as_couplings
from dem_jax.maths.derivative import dc_minimize, directional_derivative
from dem_jax.maths.descent import descend
from dem_jax.maths.geometry import project, random_factor, retract
from dem_jax.maths.objective import energy, expectation, gradient, smoothed_expectation
from dem_jax.maths.rounding import round_factor

__all__ = [
    "angle_expectation",
    "as_couplings",
    "best_circle_cut",
    "dc_minimize",
    "descend",
    "directional_derivative",
    "energy",
    "expectation",
    "gradient",
    "project",
    "random_factor",
    "retract",
    "round_factor",
    "smoothed_expectation",
]
