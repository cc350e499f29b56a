"""The programs on which HiGHS's branch and bound is believed.

Its tolerances are absolute, and on some programs it calls a worse answer optimal, or a feasible model infeasible. These
limits lie a factor of 10 or more inside the region in which `experiments/highs_limits.py` finds no such claim.
`docs/proofs.md` has the counts.
"""

import numpy as np
import scipy.sparse as sp

from dem_jax.linear.program import Program, extremes
from dem_jax.model.bounds import Bounds
from dem_jax.model.constraints import row_of_each_entry
from dem_jax.model.exact import is_whole

WIDEST_ROW = 1e6
"""HiGHS takes a variable for whole within a millionth, so beside a coefficient this much larger, one can go unseen."""
LARGEST_TERM_OF_AN_EQUALITY, LARGEST_TERM = 1e5, 1e9
"""What an integer's term may reach, in the finest unit of its row: in one with two limits, and in any."""
LARGEST_LIMIT = 1e9
"""Of a row, in the same unit, or of a continuous variable. HiGHS's presolve adds them to the other numbers."""
FAR = 1e6
"""A limit or a bound beyond that is left out, if it is this many times larger than all that the model forces."""
SMALLEST_COST = 1e-3
"""HiGHS may take a column that costs less than this for one that costs nothing."""


def is_trusted(program: Program, within: Bounds | None = None) -> bool:
    """`within` are bounds that every solution keeps which matters. By default they are the program's own."""
    matrix, bounds = program.matrix, within or program.bounds
    finest, largest = _units(matrix, program.is_whole)
    owners, sizes = row_of_each_entry(matrix), np.where(program.is_whole & (bounds.sizes > 1), bounds.sizes, 0)
    has_two_limits = np.isfinite(program.lower) & np.isfinite(program.upper)
    allowed = np.where(has_two_limits, LARGEST_TERM_OF_AN_EQUALITY, LARGEST_TERM) * finest
    limits = np.append([program.lower, program.upper] / finest, np.array(program.bounds)[:, ~program.is_whole])
    costs = np.abs(program.costs[program.costs != 0])
    return bool(
        (largest <= WIDEST_ROW * finest).all()
        and (np.abs(matrix.data) * sizes[matrix.indices] <= allowed[owners]).all()
        and (sizes <= LARGEST_TERM).all()
        and (np.abs(limits[np.isfinite(limits)]) <= LARGEST_LIMIT).all()
        and (costs > SMALLEST_COST).all()
    )


def without_far_limits(program: Program) -> Program:
    """A relaxation, or the program itself. Such limits seldom matter, and with them HiGHS loses the other digits."""
    sides = Bounds(program.lower, program.upper).joined(program.bounds)
    forced = np.abs(np.append(np.clip(0, *sides), program.matrix.data)).max(initial=0)
    is_far = np.isfinite(sides) & (np.abs(sides) > max(LARGEST_LIMIT, FAR * forced))
    if not is_far.any():
        return program
    (lower, upper), count = np.where(is_far, Bounds.none(is_far.shape[1]), sides), len(program.lower)
    return program._replace(lower=lower[:count], upper=upper[:count], bounds=Bounds(lower[count:], upper[count:]))


def _units(matrix: sp.csr_array, is_whole_column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finest difference that HiGHS must see in each row, and the largest coefficient.

    A row of whole numbers and variables has been divided by their common divisor. In any other, it is the smallest.
    """
    smallest, largest = extremes(matrix)
    is_off_grid = ~(is_whole(matrix.data) & is_whole_column[matrix.indices])
    return np.where(np.bincount(row_of_each_entry(matrix), is_off_grid, matrix.shape[0]) > 0, smallest, 1.0), largest
