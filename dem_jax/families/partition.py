"""Subset sum, in the paper's form: split the weights into two sets of equal sum, by min (w·s)²."""

import random
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dem_jax.families.synthetic import checked_count, sides
from dem_jax.model.inputs import VectorLike
from dem_jax.model.limits import check_size
from dem_jax.model.matrices import from_ising
from dem_jax.model.problem import Problem


class Partition(NamedTuple):
    """The positions in each set, and the exact difference of their sums."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    difference: int


@dataclass(frozen=True)
class SubsetSum:
    problem: Problem
    weights: tuple[int, ...]

    def decode(self, x: VectorLike) -> Partition:
        """The difference is in Python integers, so it is exact where the squared objective has long lost its digits."""
        first, second = sides(self.problem, x)
        return Partition(first, second, abs(sum(self.weights[i] for i in first) - sum(self.weights[i] for i in second)))


def subset_sum(weights: Iterable[int]) -> SubsetSum:
    """Split the weights into two sets of equal sum, by min (w·s)².

    In the paper, this is the first example of Section 2.

    Args:
        weights: w, positive integers below 2^400.

    Returns:
        An instance with a `problem`, and a `decode` that gives the two sets and their exact difference.

    Example:
        >>> from dem_jax import families
        >>> families.subset_sum([3, 1, 2]).decode([1, -1, -1]).difference
        0
    """
    exact = tuple(checked_count(weight, f"weights[{i}]") for i, weight in enumerate(weights))
    check_size(len(exact), len(exact) ** 2)
    if max(exact, default=0) >= 2**400:
        raise ValueError("weights must be below 2^400, or their products overflow float64")
    vector = np.array([float(weight) for weight in exact])
    return SubsetSum(from_ising(None, np.outer(vector, vector)), exact)


def random_subset_sum(n: int, bits: int = 16, seed: int = 0) -> SubsetSum:
    """Subset sum on weights drawn uniformly from 1 to 2^bits.

    Args:
        n: the number of weights.
        bits: their size.
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem`, and a `decode` that gives the two sets and their exact difference.

    Example:
        >>> from dem_jax import families
        >>> len(families.random_subset_sum(6).weights)
        6
    """
    check_size(checked_count(n, "n"), n * n)
    rng = random.Random(seed)
    return subset_sum([rng.getrandbits(checked_count(bits, "bits")) + 1 for _ in range(n)])
