"""A direction in which a program's costs fall without end. With one feasible answer, it shows the model unbounded."""

import numpy as np

from dem_jax.linear import highs
from dem_jax.linear.program import Program
from dem_jax.model.bounds import Bounds

ROUNDING = 2.0**-46
"""A row may move against its limit by this share of its terms. Their sum cannot be told from 0 then."""
LEAST_GAIN = 1e-9
"""As a share of the terms of the costs."""


def has_ray(program: Program, limits: highs.Limits) -> bool:
    """HiGHS only suggests it. Some multiple of a rational ray is whole, so whole variables need no more."""
    box = Bounds(-1.0 * np.isinf(program.bounds.lower), 1.0 * np.isinf(program.bounds.upper))
    lower, upper = (np.where(np.isinf(each), each, 0) for each in (program.lower, program.upper))
    cone, found = program._replace(lower=lower, upper=upper, bounds=box), list[tuple[np.ndarray, np.ndarray]]()
    if not highs.relax(cone, limits, {"relaxed": found.append}).is_optimal or not found:
        return False
    ray = np.clip(found[-1][0], *box)
    ray[np.abs(ray) < ROUNDING] = 0
    moves, rounding = program.matrix @ ray, ROUNDING * (abs(program.matrix) @ np.abs(ray))
    keeps_the_rows = ((lower - rounding <= moves) & (moves <= upper + rounding)).all()
    return bool(keeps_the_rows and program.costs @ ray < -LEAST_GAIN * (np.abs(program.costs) @ np.abs(ray)))
