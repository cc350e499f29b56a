"""Improve any solver's samples, in the user's terms."""

import numpy as np

from dem_jax.api.assignments import Assignments, as_columns
from dem_jax.model.problem import Problem
from dem_jax.search.improve import fused, polished


def polish(problem: Problem, samples: Assignments) -> np.ndarray:
    """Flip single variables of each sample until no flip improves it.

    With constraints, better means a smaller total violation, and only then a better objective. So a feasible sample
    stays feasible.

    Args:
        problem: the problem that the samples answer.
        samples: assignments from any solver, as rows, (count, n), or as dicts by label, or a `Result`, or a list of
            those.

    Returns:
        One row for each sample, (count, n). None is worse than it was.

    Example:
        >>> import dem_jax
        >>> dem_jax.polish(dem_jax.from_qubo([[-2, 1], [0, -3]]), [[0, 0]]).tolist()
        [[1, 1]]
    """
    return polished(problem, as_columns(problem, samples)).T


def fuse(problem: Problem, samples: Assignments) -> np.ndarray:
    """Fold samples into one, by swapping clusters of variables among them.

    Args:
        problem: the problem that the samples answer.
        samples: as for `polish`.

    Returns:
        An assignment, (n,), at least as good as the best of the samples, and feasible if any of them is.

    Example:
        >>> import dem_jax
        >>> dem_jax.fuse(dem_jax.from_qubo([[-2, 0], [0, -3]]), [[1, 0], [0, 1]]).tolist()
        [1, 1]
    """
    return fused(problem, as_columns(problem, samples))
