"""One problem from each of many families, for measuring `auto` against its own solvers."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import dem_jax
from dem_jax import Problem, families
from support import least_squares


def ferromagnet(size: int) -> Problem:
    lattice = families.toroidal_maxcut((size, size), "unit").problem.quadratic
    return dem_jax.from_ising(0.9 * np.random.default_rng(0).normal(size=size**2), -lattice)


def geometric_set(n: int, seed: int = 0) -> Problem:
    """The largest independent set among points that conflict with their ten nearest or so."""
    points = np.random.default_rng(seed).random((n, 2))
    pairs = KDTree(points).query_pairs((10 / np.pi / n) ** 0.5, output_type="ndarray")
    return dem_jax.from_qubo(sp.coo_array((np.full(len(pairs), 2.0), pairs.T), (n, n)) - sp.eye_array(n))


FAMILIES: dict[str, Callable[[], Problem]] = {
    "blurred image": lambda: families.random_deblurring((36, 36), 0.9, 0.03).problem,
    "blurred image, little noise": lambda: families.random_deblurring((48, 48), 0.8, 0.005).problem,
    "blurred signal": lambda: families.random_deblurring((2000,), 1.6, 0.006).problem,
    "correlated channel": lambda: families.channel(400, 0.98, 0.08).problem,
    "ferromagnet in fields": lambda: ferromagnet(150),
    "Gaussian torus": lambda: families.toroidal_maxcut((20, 20), "gaussian").problem,
    "large ±1 torus": lambda: families.toroidal_maxcut((100, 200), "signs").problem,
    "random graph": lambda: families.random_maxcut(5000, 15_000).problem,
    "Gaussian matrix": lambda: families.gaussian(1000).problem,
    "geometric independent set": lambda: geometric_set(20_000),
}
"""The scheduler was tuned with these in view."""


def _hopfield(n: int, patterns: int) -> Problem:
    """Recall one of some stored patterns, with a weak cue."""
    rng = np.random.default_rng(0)
    stored = rng.choice([-1.0, 1.0], (patterns, n))
    return dem_jax.from_ising(rng.normal(size=n), -np.triu(stored.T @ stored, 1))


def _max_2_sat(n: int, clauses: int) -> Problem:
    """The weight of the broken clauses."""
    rng = np.random.default_rng(0)
    first = rng.integers(n, size=clauses)
    second, weights = (first + rng.integers(1, n, clauses)) % n, rng.integers(1, 100, clauses) / 4
    a, b = rng.choice([-1, 1], (2, clauses))
    fields = -np.bincount(first, weights * a, n) - np.bincount(second, weights * b, n)
    return dem_jax.from_ising(fields, sp.coo_array((weights * a * b, (first, second)), (n, n)), offset=weights.sum())


def _dispersion(n: int, chosen: int) -> Problem:
    """Choose points that lie far apart, with the count as a penalty."""
    points = np.random.default_rng(0).random((n, 8))
    spread = dem_jax.from_qubo(np.triu(cdist(points, points)), sense="max")
    return spread.subject_to(np.ones(n), chosen, chosen).with_penalties(2 * chosen)


def _power_law(n: int) -> Problem:
    """MaxCut with heavy tails in both the degrees and the weights."""
    rng = np.random.default_rng(0)
    odds = rng.pareto(1.5, n) + 1
    ends = rng.choice(n, (2, 5 * n), p=odds / odds.sum())
    return dem_jax.from_maxcut(sp.triu(sp.coo_array((rng.lognormal(0, 1.5, 5 * n), np.sort(ends, axis=0)), (n, n)), 1))


HELD_BACK: dict[str, Callable[[], Problem]] = {
    "Hopfield network": lambda: _hopfield(1200, 200),
    "weighted Max-2-SAT": lambda: _max_2_sat(4000, 24_000),
    "dispersion by a penalty": lambda: _dispersion(600, 60),
    "power-law graph": lambda: _power_law(8000),
}
"""These were chosen once the scheduler was finished."""

FOR_THE_ABLATION: dict[str, Callable[[], Problem]] = {
    "motion blur": lambda: least_squares.instance("motion", 0.02, 0, side=36, length=7).problem,
    "tomography": lambda: least_squares.instance("tomography", 0.1, 0, side=32, angles=12).problem,
    "falling spectrum": lambda: least_squares.instance("spectrum", 0.01, 0, n=400, condition=1000).problem,
    "mesh in 2": lambda: families.mesh_partition(4000).problem,
    "mesh in 8": lambda: families.mesh_partition(4000, 8).problem,
}
