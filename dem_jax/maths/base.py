"""What every kind of couplings can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dem_jax.maths import noise


class Chains(NamedTuple):
    """Replicas as the columns of `spins`, with their fields Qs where the couplings keep them up to date."""

    spins: Array
    fields: Array | None


@dataclass(frozen=True)
class Couplings(ABC):
    """A symmetric matrix Q as a pytree, with its diagonal taken out.

    Attributes:
        weights: the off-diagonal entries, each pair in both directions, in the layout of `ends`.
        row_norms: the Euclidean norm of each row.
        trace: the sum of the diagonal, which adds a constant to every energy.
    """

    weights: Array
    row_norms: Array
    trace: Array

    @property
    def n(self) -> int:
        return self.row_norms.shape[0]

    @property
    def scale(self) -> Array:
        """The root mean square of the row norms."""
        return jnp.sqrt(jnp.mean(self.row_norms**2))

    @property
    def row_steps(self) -> Array:
        """One over each row's norm, as a column: the scaling that lets light and heavy rows move alike."""
        return (1 / jnp.where(self.row_norms > 0, self.row_norms, 1))[:, None]

    @abstractmethod
    def matmul(self, block: Array) -> Array:
        """Q @ block, for a block of shape (n, columns)."""

    def coarse_matmul(self, block: Array) -> Array:
        """`matmul` for a block within ±1, which may be rounded to eight bits where that is faster."""
        return self.matmul(block)

    @abstractmethod
    def arcsin_matmul(self, factor: Array, floor: Array, smoothing: Array) -> Array:
        """(Q / sqrt(max(1 - X**2, floor) + smoothing)) @ F entry by entry, where X = FF'."""

    @abstractmethod
    def ends(self, values: Array) -> tuple[Array, Array]:
        """`values[i]` and `values[j]` for each entry (i, j); their leading axes broadcast against `weights`."""

    @abstractmethod
    def row_sums(self, values: Array) -> Array:
        """Add up per-entry `values` by row."""

    def chords(self, factor: Array) -> tuple[Array, Array]:
        """‖f_i - f_j‖² and ‖f_i + f_j‖² for each entry: 2(1 ∓ X_ij), with all their digits near X_ij = ±1."""
        first, second = self.ends(factor)
        return jnp.sum((first - second) ** 2, axis=-1), jnp.sum((first + second) ** 2, axis=-1)

    def weighted_matmul(self, weights: Array, block: Array) -> Array:
        """The product with `block` of the matrix that has these entries' places and other `weights`."""
        return self.row_sums(weights[..., None] * self.ends(block)[1])

    @abstractmethod
    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        """`fields + times * Q[index]` for one vector of fields."""

    @abstractmethod
    def chains(self, spins: Array) -> Chains:
        """Chains that start at the columns of `spins`."""

    @abstractmethod
    def move(self, chains: Chains, spins: Array) -> Chains:
        """The chains at new spins, most of which equal the old ones."""

    @abstractmethod
    def sweep(self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None) -> Chains:
        """Offer each spin one Metropolis flip under the energy `s'Qs + 2 bias's`.

        At zero temperature only flips that lower the energy are taken. Any higher one also takes the level ones.
        """

    def refreshed(self, chains: Chains, index: Array) -> Chains:
        """The chains, with their fields recomputed at every 256th `index` so that rounding errors cannot pile up."""
        if chains.fields is None:
            return chains
        return lax.cond(index % 256 == 255, lambda: self.chains(chains.spins), lambda: chains)

    def fields(self, chains: Chains) -> Array:
        return self.matmul(chains.spins) if chains.fields is None else chains.fields


def arcsin_slope(cosines: Array, floor: Array, smoothing: Array) -> Array:
    return lax.rsqrt(lax.max(1 - cosines * cosines, floor) + smoothing)


def flip_thresholds(temperature: Array, key: Array, shape: tuple[int, ...], offset: Array | int = 0) -> Array:
    """A flip changes the energy by -4 s h, so Metropolis takes it when s h is above a threshold drawn like these."""
    return noise.log_uniform(key, shape, offset).astype(temperature.dtype) * (temperature / 4)
