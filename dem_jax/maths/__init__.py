"""The paper, formula by formula. Each function works under `jit` and `vmap`, and under `grad` where it is smooth.

`Q` is a square array, a BCOO or, for speed, the result of `as_couplings`. A factor has shape (n, rank) and unit rows.
Batches of spins are the columns of an (n, count) array. In x64 mode, results have the precision of the inputs.
"""

from dem_jax.kernels.base import Couplings
from dem_jax.kernels.convert import as_couplings, stack_couplings
from dem_jax.kernels.rows import as_constraints
from dem_jax.maths.angles import angle_expectation, best_circle_cut
from dem_jax.maths.derivative import dc_minimize, directional_derivative
from dem_jax.maths.descent import descend
from dem_jax.maths.direction import lp_direction, socp_direction
from dem_jax.maths.geometry import project, random_factor, retract
from dem_jax.maths.objective import energy, expectation, gradient, smoothed_expectation
from dem_jax.maths.rounding import round_factor

__all__ = [
    "Couplings",
    "angle_expectation",
    "as_constraints",
    "as_couplings",
    "best_circle_cut",
    "dc_minimize",
    "descend",
    "directional_derivative",
    "energy",
    "expectation",
    "gradient",
    "lp_direction",
    "project",
    "random_factor",
    "retract",
    "round_factor",
    "smoothed_expectation",
    "socp_direction",
    "stack_couplings",
]
