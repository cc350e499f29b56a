"""Kinds of H for binary and integer least squares, and the relaxations that signal processing uses on it."""

import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from dem_jax import Problem, families, from_integers
from dem_jax.families.inverse import LeastSquares, least_squares

Matrix: TypeAlias = sp.csr_array | np.ndarray


def _motion(rng: np.random.Generator, side: int, length: int) -> Matrix:
    """Each pixel is the mean of so many along a diagonal."""
    return sp.csr_array(sum(sp.kron(sp.eye_array(side, k=k), sp.eye_array(side, k=k)) for k in range(length)) / length)


def _tomography(rng: np.random.Generator, side: int, angles: int) -> Matrix:
    """Sums along parallel rays, one pixel apart, from evenly spaced directions."""
    across, up = np.divmod(np.arange(side**2), side)
    rays = (np.rint(across * np.cos(angle) + up * np.sin(angle)) for angle in np.arange(angles) * np.pi / angles)
    return sp.vstack([sp.csr_array(np.unique(ray)[:, None] == ray, dtype=float) for ray in rays], format="csr")


def _spectrum(rng: np.random.Generator, n: int, condition: float) -> Matrix:
    """Random singular vectors, and singular values that fall geometrically from 1."""
    return np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(rng.normal(size=(n, n)))[0]


def _blur(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> Matrix:
    return families.random_deblurring(shape, width).H


def _channel(rng: np.random.Generator, **settings: Any) -> Matrix:
    return families.channel(**settings, seed=int(rng.integers(2**32))).H


KINDS: dict[str, Callable[..., Matrix]] = {
    "blur": _blur,
    "channel": _channel,
    "motion": _motion,
    "tomography": _tomography,
    "spectrum": _spectrum,
}


def instance(kind: str, noise: float, seed: int, **settings: Any) -> LeastSquares:
    """With random planted spins, and the variables shuffled."""
    H = KINDS[kind](rng := np.random.default_rng(seed), **settings)
    return least_squares(H[:, rng.permutation(H.shape[1])], rng.choice([-1, 1], H.shape[1]), noise, rng)


def qam(antennas: int, correlation: float, noise: float, seed: int) -> tuple[Problem, np.ndarray]:
    """16-QAM through a square, complex channel; and what was sent. The integer x stands for the level 2 x - 3."""
    rng = np.random.default_rng(seed)
    real, imaginary = (_channel(rng, n=antennas, correlation=correlation) / 2**0.5 for _ in range(2))
    H, sent = 2 * np.block([[real, -imaginary], [imaginary, real]]), rng.integers(4, size=2 * antennas)
    observed = H @ sent + noise * rng.normal(size=2 * antennas)
    return from_integers(H.T @ H, -2 * H.T @ observed, upper=3, offset=observed @ observed), sent


def in_the_box(given: LeastSquares, seconds: float, is_concave: bool) -> np.ndarray:
    """The signs of the x in [-1, 1]ⁿ that minimises ‖Hx - y‖² - λ‖x‖², by accelerated projected gradients.

    λ is 0, or else rises over the last two thirds of the time to where every minimum is a corner.
    """
    H = sp.csr_array(given.H).toarray()
    gram, pull = H.T @ H, H.T @ given.observed.ravel()
    step, x = 1 / np.linalg.eigvalsh(gram)[-1], np.zeros(len(pull))
    ahead, streak, began = x, 0, time.perf_counter()
    while (progress := (time.perf_counter() - began) / seconds) < 1:
        concavity = is_concave * gram.diagonal().max() * max(1.5 * progress - 0.5, 0) ** 3
        moved = np.clip(ahead - step * (gram @ ahead - pull - concavity * ahead), -1, 1)
        streak = 0 if (ahead - moved) @ (moved - x) > 0 else streak + 1  # O'Donoghue and Candès' restart.
        x, ahead = moved, moved + streak / (streak + 3) * (moved - x)
    return np.where(x > 0, 1, -1)
