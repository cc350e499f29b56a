"""Seeds and starting points, drawn on the host."""

import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dem_jax.model.inputs import real_array
from dem_jax.transforms.model import Model

EMBEDDING_NOISE = 0.3
"""How far a factor that stands for given spins strays from the first axis."""
MOST_PROJECTIONS = 200
"""So many are drawn, at most, to lower the rank of a factor."""


class Start(NamedTuple):
    """Where a run starts: at the factor, or else at the spins, or else afresh.

    Attributes:
        spins: columns of the layout.
        factor: in the model's order.
        states: for an algorithm that `inherits`, the last state of each shard of the run before.
    """

    spins: np.ndarray | None = None
    factor: np.ndarray | None = None
    states: tuple[object, ...] = ()


def checked_seed(seed: object) -> int:
    """None stands for a fresh seed, which the result then reports."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be a whole number, not {seed!r}")
    if int(seed) < 0:
        raise ValueError(f"seed must be at least 0, not {seed}")
    return int(seed)


def shard_randomness(seed: int, run: int, shard: int) -> tuple[np.ndarray, np.random.Generator]:
    """A key for the device and a generator for the host. Seeds of any size stay distinct."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run, shard)))
    return rng.integers(2**32, size=2, dtype=np.uint32), rng


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).astype(np.float32)


def checked_factor(given: ArrayLike, spins: int) -> np.ndarray:
    factor = real_array(given, "factor")
    if factor.ndim != 2 or len(factor) != spins or not factor.shape[1]:
        raise ValueError(
            f"factor must have one row for each of the {spins} spins, "
            f"but its shape is {factor.shape}"
        )
    is_usable = np.isfinite(factor).all(axis=1) & factor.any(axis=1)
    if not is_usable.all():
        raise ValueError(f"row {is_usable.argmin()} of factor is zero or not finite")
    return _unit_rows(factor / np.abs(factor).max(axis=1, keepdims=True))


def at_rank(model: Model, factor: np.ndarray, rank: int, rng: np.random.Generator) -> np.ndarray:
    """A factor of lower rank whose Φ is no worse.

    Gaussian projections keep Φ on average, so they are drawn until one does.
    """
    if rank > factor.shape[1]:
        raise ValueError(
            f"rank is {rank}, but the starting factor has only {factor.shape[1]} columns"
        )
    if rank == factor.shape[1]:
        return factor
    goal = model.expectation(factor)
    best = factor
    least = np.inf
    for _ in range(MOST_PROJECTIONS):
        projected = _unit_rows(factor @ rng.normal(size=(factor.shape[1], rank)))
        if (value := model.expectation(projected)) < least:
            best = projected
            least = value
        if least <= goal:
            break
    return best


def start_factor(
    rng: np.random.Generator, n: int, rank: int, spins: np.ndarray | None = None
) -> np.ndarray:
    """A random factor, or one gathered around ± the first axis as `spins` say."""
    factor = rng.standard_normal((n, rank), np.float32)
    factor[factor == 0] = 1
    if spins is not None:
        factor *= EMBEDDING_NOISE
        factor[:, 0] = spins
    return _unit_rows(factor)
