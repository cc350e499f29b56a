"""Binary least squares: recover spins s from y = Hs + noise, by min ‖Hs - y‖². An ill-conditioned H traps annealers."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dem_jax.families.synthetic import checked_count
from dem_jax.model.inputs import VectorLike, real_array
from dem_jax.model.limits import check_size
from dem_jax.model.matrices import from_ising
from dem_jax.model.options import Rules
from dem_jax.model.problem import Problem

_NOT_NEGATIVE, _POSITIVE, _CORRELATION = Rules(float, least=0), Rules(float, above=0), Rules(float, least=0, below=1)


class Recovered(NamedTuple):
    """The spins in the shape of the planted signal, their ‖Hs - y‖², and how many differ from it."""

    signal: np.ndarray
    residual: float
    errors: int


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """`observed` is H times the flattened `planted` spins, plus noise."""

    problem: Problem
    H: sp.csr_array | np.ndarray
    observed: np.ndarray
    planted: np.ndarray

    @property
    def planted_residual(self) -> float:
        """The optimum is no higher. With much noise it is lower, and then it is not the planted signal."""
        return self.decode(self.planted.ravel()).residual

    def decode(self, x: VectorLike) -> Recovered:
        spins = self.problem.to_spins(x)[: self.problem.n]
        signal, residual = spins.reshape(self.planted.shape), np.sum((self.H @ spins - self.observed.ravel()) ** 2)
        return Recovered(signal, float(residual), int(np.count_nonzero(signal != self.planted)))


def least_squares(
    H: sp.csr_array | np.ndarray, planted: np.ndarray, noise: float, rng: np.random.Generator
) -> LeastSquares:
    """The instance for any H."""
    observed = H @ planted.ravel() + _NOT_NEGATIVE.checked("noise", noise) * rng.normal(size=H.shape[0])
    problem = from_ising(-2 * (H.T @ observed), H.T @ H, offset=observed @ observed)
    return LeastSquares(problem, H, observed.reshape(planted.shape if H.shape[0] == planted.size else -1), planted)


def deblurring(picture: ArrayLike, width: float = 0.9, noise: float = 0.03, seed: int = 0) -> LeastSquares:
    """Restore a two-tone picture from its blurred and noisy image. With one axis, it is a channel with interference.

    Args:
        picture: an array with any number of axes. Its positive entries are +1, and the others -1.
        width: of the Gaussian blur, in pixels. The blur is cut at three widths, and sums to 1.
        noise: the standard deviation of what is added to each pixel.
        seed: the same seed gives the same noise.

    Returns:
        An instance with a `problem`, the `planted` picture, the `observed` one and the `planted_residual`. Its
        `decode` gives the `signal`, its `residual` and the number of `errors`.

    Example:
        >>> import numpy as np, dem_jax
        >>> blurred = dem_jax.families.deblurring(np.eye(4))
        >>> blurred.decode(dem_jax.solve(blurred.problem).x).errors
        0
    """
    if not (planted := np.where(real_array(picture, "picture") > 0, 1, -1)).ndim or not planted.size:
        raise ValueError(f"picture must have at least one axis and one pixel, but its shape is {planted.shape}")
    return _blurred(planted, width, noise, np.random.default_rng(seed))


def random_deblurring(shape: tuple[int, ...], width: float = 0.9, noise: float = 0.03, seed: int = 0) -> LeastSquares:
    """`deblurring` for independent random pixels, whose fine detail is the hardest to restore.

    Args:
        shape: the length of each axis.
        width: of the Gaussian blur, in pixels.
        noise: the standard deviation of what is added to each pixel.
        seed: the same seed gives the same instance.

    Returns:
        An instance as from `deblurring`.

    Example:
        >>> from dem_jax import families
        >>> families.random_deblurring((6, 5)).observed.shape
        (6, 5)
    """
    lengths, rng = [checked_count(length, "each length in shape") for length in shape], np.random.default_rng(seed)
    check_size(math.prod(lengths), checked_count(len(lengths), "the number of axes"))
    return _blurred(rng.choice([-1, 1], lengths), width, noise, rng)


def _blurred(planted: np.ndarray, width: float, noise: float, rng: np.random.Generator) -> LeastSquares:
    _POSITIVE.checked("width", width)
    reaches = [min(round(3 * width), length - 1) for length in planted.shape]
    check_size(planted.size, planted.size * min(math.prod(4 * reach + 1 for reach in reaches), planted.size))

    def along(length: int, reach: int) -> sp.csr_array:
        offsets = np.arange(-reach, reach + 1)
        weights = np.exp(-((offsets / width) ** 2) / 2)
        return sp.diags_array(weights / weights.sum(), offsets=offsets, shape=(length, length), format="csr")

    H = functools.reduce(functools.partial(sp.kron, format="csr"), map(along, planted.shape, reaches))
    return least_squares(H, planted, noise, rng)


def channel(
    n: int, correlation: float = 0.98, noise: float = 0.08, receivers: int | None = None, seed: int = 0
) -> LeastSquares:
    """Detect the ±1 that each of n antennas sent through a Gaussian channel, where neighbouring antennas look alike.

    Args:
        n: the number of antennas that send.
        correlation: of two neighbours' columns of H. At a distance d it is the d-th power of this.
        noise: the standard deviation of what is added at each receiver. A column of H has a norm of about 1.
        receivers: the number of antennas that receive; n by default.
        seed: the same seed gives the same instance.

    Returns:
        An instance as from `deblurring`, whose signal has the shape (n,).

    Example:
        >>> from dem_jax import families
        >>> families.channel(4, receivers=6).H.shape
        (6, 4)
    """
    rows = checked_count(n, "n") if receivers is None else checked_count(receivers, "receivers")
    check_size(checked_count(n, "n"), n * max(n, rows))
    _CORRELATION.checked("correlation", correlation)
    H = (rng := np.random.default_rng(seed)).normal(size=(rows, n)) / rows**0.5
    for k in range(1, n):
        H[:, k] = correlation * H[:, k - 1] + math.sqrt(1 - correlation**2) * H[:, k]
    return least_squares(H, rng.choice([-1, 1], n), noise, rng)
