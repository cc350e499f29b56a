"""Random dense problems and random graphs."""

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dem_jax.model.inputs import Entries, VectorLike
from dem_jax.model.limits import check_size
from dem_jax.model.matrices import from_ising
from dem_jax.model.problem import Problem, from_entries


def checked_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


class Split(NamedTuple):
    """The positions of the +1 spins and of the -1 spins, and the objective."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    objective: float


def sides(problem: Problem, x: VectorLike) -> tuple[tuple[int, ...], tuple[int, ...]]:
    spins = problem.to_spins(x)[: problem.n]
    return tuple(np.flatnonzero(spins > 0).tolist()), tuple(np.flatnonzero(spins < 0).tolist())


@dataclass(frozen=True)
class SpinInstance:
    problem: Problem

    def decode(self, x: VectorLike) -> Split:
        return Split(*sides(self.problem, x), self.problem.evaluate(x))


def gaussian(n: int, seed: int = 0) -> SpinInstance:
    """The paper's random instances: min s'Qs with Q = (A + A')/2 and A standard normal.

    In the paper, these are the instances of Table 1.

    Args:
        n: the number of spins.
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem`, and a `decode` that gives the two sides.

    Example:
        >>> from dem_jax import families
        >>> families.gaussian(5).problem
        Problem(ising, 5 variables, 10 couplings, min)
    """
    check_size(checked_count(n, "n"), n * n)
    matrix = np.random.default_rng(seed).normal(size=(n, n))
    return SpinInstance(from_ising(None, (matrix + matrix.T) / 2))


def _graph(n: int, rows: np.ndarray, cols: np.ndarray, weights: str, rng: np.random.Generator) -> SpinInstance:
    draws = {"unit": np.ones, "signs": lambda m: rng.choice([-1.0, 1.0], m), "gaussian": lambda m: rng.normal(size=m)}
    if weights not in draws:
        raise ValueError(f"weights must be one of {', '.join(draws)}, not {weights!r}")
    values = draws[weights](len(rows))  # type: ignore[operator]
    return SpinInstance(from_entries("maxcut", Entries(range(n), rows, cols, values), sense="max"))


def random_maxcut(n: int, edges: int, weights: str = "unit", seed: int = 0) -> SpinInstance:
    """MaxCut on a uniformly random graph.

    Args:
        n: the number of vertices.
        edges: the exact number of edges.
        weights: "unit", "signs" (±1) or "gaussian".
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem`, and a `decode` that gives the two sides.

    Example:
        >>> from dem_jax import families
        >>> families.random_maxcut(5, 7).problem
        Problem(maxcut, 5 variables, 7 couplings, max)
    """
    check_size(checked_count(n, "n"), checked_count(edges, "edges", 0))
    if edges > (pairs := n * (n - 1) // 2):
        raise ValueError(f"{n} vertices have room for {pairs} edges, not {edges}")
    rng = np.random.default_rng(seed)
    # Pair number k joins vertex k mod n to the one 1 + k // n further round the circle, which names each pair once.
    distance, rows = np.divmod(rng.choice(pairs, edges, replace=False), n)
    return _graph(n, rows, (rows + distance + 1) % n, weights, rng)


def toroidal_maxcut(shape: tuple[int, ...], weights: str = "signs", seed: int = 0) -> SpinInstance:
    """MaxCut on a periodic grid with any number of axes. Vertices are numbered in row-major order.

    Args:
        shape: the length of each axis, at least 3.
        weights: "unit", "signs" (±1) or "gaussian".
        seed: the same seed gives the same instance.

    Returns:
        An instance with a `problem`, and a `decode` that gives the two sides.

    Example:
        >>> from dem_jax import families
        >>> families.toroidal_maxcut((3, 4)).problem
        Problem(maxcut, 12 variables, 24 couplings, max)
    """
    lengths = [checked_count(length, "each length in shape", 3) for length in shape]
    n = int(np.prod(lengths, dtype=object))
    check_size(n, n * checked_count(len(lengths), "the number of axes"))
    grid = np.arange(n).reshape(lengths)
    cols = np.concatenate([np.roll(grid, -1, axis).ravel() for axis in range(grid.ndim)])
    return _graph(n, np.tile(grid.ravel(), grid.ndim), cols, weights, np.random.default_rng(seed))
