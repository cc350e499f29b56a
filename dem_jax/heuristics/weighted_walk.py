"""A walk in NumPy like that of `algorithms.weighted_tabu`, at a pace that suits few moves.

Each row has a multiplier, which grows while the row is broken and shrinks while all rows hold.
The walk makes the move that is best by the objective plus the weighted violations. So from an
answer that breaks a few rows it first mends those, at the least cost.
"""

from collections.abc import Iterator

import numpy as np

from dem_jax.heuristics.moves import Moves

HEAVIER = 1.05
LIGHTER = 0.9
"""What a multiplier is multiplied by at a move."""
HEAVIEST = 1e100
LONGEST_TENURE = 8
"""The most moves for which a variable that has moved stays as it is."""


def walk(moves: Moves, rng: np.random.Generator, start: np.ndarray) -> Iterator[np.ndarray]:
    """Before each move, the best assignment so far: by its violation, and then by its objective.

    It is the same array for as long as nothing is gained. The walk ends only if it cannot move.
    """
    x = np.array(start, np.float64)[None]
    gradients = moves.gradients(x)
    changes = moves.effects(x, gradients).objective
    scale = _typical(changes) + np.abs(moves.pairs.data).max(initial=0) or 1.0
    multipliers = scale * moves.row_units
    free_at = np.zeros(x.shape[1])
    best, least = start, (np.inf, 0.0)
    objective = 0.0
    clock = 0
    while True:
        strides, changes, added, violations = (each[0] for each in moves.effects(x, gradients, multipliers))
        if (violations.sum(), objective) < least:
            least = violations.sum(), objective
            best = x[0].astype(np.int64)
        yield best

        clock += 1
        costs = changes + added + 1e-9 * scale * rng.random(len(changes))
        is_open = np.isfinite(costs) & (free_at[moves.variables] <= clock)
        if not is_open.any():
            return
        chosen = int(np.where(is_open, costs, np.inf).argmin())
        variable = int(moves.variables[chosen])
        moves.make(x[0], gradients[0], variable, strides[chosen])
        objective += changes[chosen]
        free_at[variable] = clock + 1 + rng.integers(min(LONGEST_TENURE, len(free_at)))
        factors = np.where(violations > 0, HEAVIER, 1 if violations.any() else LIGHTER)
        multipliers = np.minimum(multipliers * factors, HEAVIEST)


def _typical(changes: np.ndarray) -> float:
    sizes = np.abs(changes[np.isfinite(changes)])
    return float(sizes.mean()) if len(sizes) else 0.0
