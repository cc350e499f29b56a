"""Whether a search in float32 can tell a problem's coefficients apart."""

import numpy as np

from dem_jax.model.problem import Problem

FLOAT32_BITS = 21
"""Of its 24, a few go to the sums of a variable's couplings."""
SAMPLE = 2000


def blind_below(problem: Problem) -> float | None:
    """The differences that float32 loses, if half the distinct linear or quadratic terms are closer than that."""
    pairs, stride = problem.quadratic, 1 + problem.quadratic.nnz // (50 * SAMPLE)
    rows = np.searchsorted(pairs.indptr, np.arange(0, pairs.nnz, stride), side="right") - 1
    largest = np.zeros(problem.n)
    for ends in (rows, pairs.indices[::stride]):
        np.maximum.at(largest, ends, np.abs(pairs.data[::stride]))
    if not largest.any():
        return None
    grain = float(np.median(np.maximum(largest, np.abs(problem.linear))[largest > 0])) * 2.0**-FLOAT32_BITS
    for terms in (problem.linear, pairs.data):
        values = np.unique(np.append(terms[:: 1 + len(terms) // SAMPLE], 0))
        steps = np.diff(values)
        steps = steps[steps > 4e-16 * np.abs(values[1:])]  # Less is the rounding of how they were computed.
        if len(steps) and np.mean(steps < grain) >= 0.5:
            return grain
    return None
