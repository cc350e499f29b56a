"""One problem from each of many families, for measuring `auto` against its own solvers."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import dem_jax
from dem_jax import Problem, families


def _blur(size: int, width: float) -> sp.csr_array:
    """A Gaussian that is cut at three widths and sums to 1."""
    offsets = np.arange(-int(3 * width), int(3 * width) + 1)
    weights = np.exp(-(offsets**2) / (2 * width**2))
    return sp.csr_array(sp.diags_array(weights / weights.sum(), offsets=offsets, shape=(size, size)))


def _least_squares(H: sp.sparray | np.ndarray, noise: float) -> Problem:
    """min ‖Hs - y‖², where y is the image of random spins plus noise."""
    rng = np.random.default_rng(0)
    y = H @ rng.choice([-1.0, 1.0], H.shape[1]) + noise * rng.normal(size=H.shape[0])
    return dem_jax.from_ising(-2 * (H.T @ y), H.T @ H, offset=y @ y)


def _correlated(n: int) -> np.ndarray:
    mixing = np.linalg.cholesky(0.98 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))))
    return np.asarray(np.random.default_rng(1).normal(size=(n, n)) / n**0.5 @ mixing.T)


def ferromagnet(size: int) -> Problem:
    lattice = families.toroidal_maxcut((size, size), "unit").problem.quadratic
    return dem_jax.from_ising(0.9 * np.random.default_rng(0).normal(size=size**2), -lattice)


def geometric_set(n: int) -> Problem:
    """The largest independent set among points that conflict with their ten nearest or so."""
    pairs = KDTree(np.random.default_rng(0).random((n, 2))).query_pairs((10 / np.pi / n) ** 0.5, output_type="ndarray")
    return dem_jax.from_qubo(sp.coo_array((np.full(len(pairs), 2.0), pairs.T), (n, n)) - sp.eye_array(n))


FAMILIES: dict[str, Callable[[], Problem]] = {
    "blurred image": lambda: _least_squares(sp.kron(*[_blur(36, 0.9)] * 2), 0.03),
    "blurred image, little noise": lambda: _least_squares(sp.kron(*[_blur(48, 0.8)] * 2), 0.005),
    "blurred signal": lambda: _least_squares(_blur(2000, 1.6), 0.006),
    "correlated channel": lambda: _least_squares(_correlated(400), 0.08),
    "ferromagnet in fields": lambda: ferromagnet(150),
    "Gaussian torus": lambda: families.toroidal_maxcut((20, 20), "gaussian").problem,
    "large ±1 torus": lambda: families.toroidal_maxcut((100, 200), "signs").problem,
    "random graph": lambda: families.random_maxcut(5000, 15_000).problem,
    "Gaussian matrix": lambda: families.gaussian(1000).problem,
    "geometric independent set": lambda: geometric_set(20_000),
}
"""The scheduler was tuned with these in view."""

HELD_BACK: dict[str, Callable[[], Problem]] = {}
