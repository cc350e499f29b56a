"""Quantising one row of a network's weights: whole levels whose outputs stay nearest to the row's own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dem_jax.families.synthetic import checked_count
from dem_jax.model.inputs import VectorLike, real_array
from dem_jax.model.integers import from_integers
from dem_jax.model.limits import check_size
from dem_jax.model.options import Rules
from dem_jax.model.problem import Problem

DAMPING = 0.01
"""Of its mean diagonal, what is added to H. It keeps the weights of rare inputs from straying."""
REACH = {1: 0.8, 2: 1.5, 3: 2.1, 4: 2.6}
"""By the bits: how many of the row's standard deviations the outermost level stands for."""
REACH_A_FURTHER_BIT = 0.4


class Quantised(NamedTuple):
    """The weights that the levels stand for, and the mean square by which they move the row's output, with damping."""

    weights: np.ndarray
    error: float


@dataclass(frozen=True, eq=False)
class Quantisation:
    """Level x stands for the weight `step * (x - zero)`. `target` is the row in those units, and `H` is damped."""

    problem: Problem
    H: np.ndarray
    target: np.ndarray
    step: float
    zero: float

    def decode(self, x: VectorLike) -> Quantised:
        levels = self.problem._assignment(x)
        errors = self.step * (levels - self.target)
        return Quantised(self.step * (levels - self.zero), float(errors @ self.H @ errors))


def quantisation(weights: ArrayLike, H: ArrayLike, bits: int = 3) -> Quantisation:
    """Give each weight of a row one of 2^bits even levels, so that the row's output changes least.

    For all the rows of a layer at once, use `algorithms.closest_points`.

    Args:
        weights: the row, (n,).
        H: the second moments of the layer's inputs, (n, n).
        bits: for each weight, from 1 to 16.

    Returns:
        An instance with a `problem` over the levels, whose objective is the error. Its `decode` gives the `weights`
        that they stand for, and that `error`.

    Example:
        >>> import numpy as np, dem_jax
        >>> row = dem_jax.families.quantisation([-1.0, 1.0], np.eye(2), bits=2)
        >>> row.decode([0, 3]).weights.tolist()
        [-1.5, 1.5]
    """
    row, moments = real_array(weights, "weights"), real_array(H, "H")
    if row.ndim != 1 or not row.size or moments.shape != (row.size, row.size):
        raise ValueError(f"weights must be (n,) and H (n, n), but they are {row.shape} and {moments.shape}")
    Rules(int, least=1, below=17).checked("bits", bits)
    top, reach = 2**bits - 1, REACH.get(bits, REACH[4] + REACH_A_FURTHER_BIT * (bits - 4))
    step = 2 * reach * (float(np.sqrt(np.mean(row**2))) or 1) / top
    target = row / step + top / 2
    damped = (moments + moments.T) / 2 + DAMPING * moments.diagonal().mean() * np.eye(row.size)
    metric = step**2 * damped
    problem = from_integers(metric, -2 * metric @ target, upper=top, offset=target @ metric @ target)
    return Quantisation(problem, damped, target, step, top / 2)


def random_quantisation(n: int, bits: int = 3, seed: int = 0) -> Quantisation:
    """`quantisation` of normal weights, under inputs whose variances fall as 1/k along random directions.

    Args:
        n: the number of weights.
        bits: for each.
        seed: the same seed gives the same instance.

    Returns:
        An instance as from `quantisation`.

    Example:
        >>> from dem_jax import families
        >>> families.random_quantisation(5, bits=4).problem.bounds.upper.tolist()
        [15.0, 15.0, 15.0, 15.0, 15.0]
    """
    check_size(checked_count(n, "n"), n * n)
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(n, n)) / np.sqrt(n * np.arange(1, n + 1))
    return quantisation(rng.normal(size=n), directions @ directions.T, bits)
