"""What every kind of couplings can do."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from dem_jax.kernels import noise, trees

Kind = TypeVar("Kind", bound="type[Couplings]")
ChordTerm = Callable[[Array, Array], Array]


class Chains(NamedTuple):
    """Replicas that move by single flips, stored as suits the couplings that made them.

    Read them with `Couplings.spins` and `Couplings.fields`. Only dense couplings keep the fields Qs up to date.
    """

    spins: Array
    fields: Array | None = None


class Packed(NamedTuple):
    """Weights that are exactly `unit * integers`, in 8 or 16 bits."""

    integers: Array
    unit: Array


@dataclass(frozen=True, eq=False)
class Couplings(ABC):
    """A symmetric matrix Q as a pytree, with its diagonal taken out.

    `dataclasses.replace(couplings, weights=...)` gives the same pattern other weights, and rebuilds whatever was
    derived from the old ones. Both directions of a pair must get the same weight, and zeros that pad must stay zero.

    Attributes:
        weights: the off-diagonal entries, each pair in both directions, in the layout of `ends`.
        trace: the sum of the diagonal, which adds a constant to every energy.
        unpadded: for padded couplings, how many spins there were before. The others are coupled to nothing.
        row_norms: the Euclidean norm of each row.
        largest: what to divide the weights by to bring them within ±1. It is never zero, and has no gradient.
    """

    weights: Array
    trace: Array
    unpadded: Array | None
    row_norms: Array = field(init=False)
    largest: Array = field(init=False)

    def __post_init__(self) -> None:
        vars(self).update(weights=jnp.asarray(self.weights))
        vars(self).update(self._derived())
        largest = lax.stop_gradient(jnp.max(jnp.abs(self.weights), initial=0))
        largest = jnp.where(largest > 0, largest, 1)  # Unless divided by it, large weights would overflow when squared.
        vars(self).update(largest=largest, row_norms=largest * safe_sqrt(self.row_sums((self.weights / largest) ** 2)))

    def _derived(self) -> dict[str, object]:
        """The fields, other than those above, that follow from the weights."""
        return {}

    @property
    def n(self) -> int:
        """The number of spins, padding included: the length of every vector."""
        return self.row_norms.shape[-1]

    @property
    def live(self) -> Array:
        """The number of spins without the padding. Loops over spins stop there."""
        return jnp.int32(self.n) if self.unpadded is None else self.unpadded

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @property
    def scale(self) -> Array:
        """The root mean square of the row norms."""
        return self.largest * safe_sqrt(jnp.sum((self.row_norms / self.largest) ** 2) / self.live.astype(self.dtype))

    @property
    def row_steps(self) -> Array:
        """One over each row's norm, as a column: the scaling that lets light and heavy rows move alike."""
        return self.relative_inverse(self.row_norms)[:, None] / self.largest

    def relative_inverse(self, sizes: Array) -> Array:
        """`largest` over each size, or 1 for a size of 0.

        A step that is differentiated multiplies this by a slope over `largest`. If it used one over the size, the
        derivative would hold the square of Q's scale, which overflows long before Q does.
        """
        return 1 / jnp.where(sizes > 0, sizes / self.largest, 1)

    def astype(self, dtype: DTypeLike) -> Self:
        """The same couplings in another floating-point precision."""
        if self.dtype == dtype:
            return self
        return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype == self.dtype else leaf, self)

    def for_one_call(self) -> "Couplings":
        """The same, but without any layout that only many products would repay."""
        return self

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

    def largest_of(self, term: Callable[[Array, Array, Array], Array], values: Array) -> Array:
        """The largest `term(Q[i, j], values[i], values[j])` over the entries, and at least 0."""
        return jnp.max(term(self.weights, *self.ends(values)), initial=0)

    def chords(self, factor: Array) -> tuple[Array, Array]:
        """‖f_i - f_j‖² and ‖f_i + f_j‖² for each entry: 2(1 ∓ X_ij), with all their digits near X_ij = ±1."""
        return chords_between(*self.ends(factor))

    @abstractmethod
    def sum_by_chords(self, term: ChordTerm, factor: Array, roughly: bool = False) -> Array:
        """The sum over the entries of Q[i, j] times the `term` of their two `chords`.

        `roughly` allows chords that come from X, and so are off by about 0.001 where they are that short.
        """

    def weighted_matmul(self, weights: Array, block: Array) -> Array:
        """The product with `block` of the matrix that has these entries' places and other `weights`."""
        return self.row_sums(weights[..., None] * self.ends(block)[1])

    @abstractmethod
    def add_row(self, fields: Array, index: Array, times: Array) -> Array:
        """`fields + times * Q[index]` for one vector of fields."""

    @abstractmethod
    def add_rows(self, fields: Array, indices: Array, times: Array) -> Array:
        """`add_row` for each row of `fields`, in array form."""

    @abstractmethod
    def entry(self, i: Array, j: Array) -> Array:
        """Q[i, j], inside a kernel."""

    @property
    @abstractmethod
    def row_work(self) -> Array:
        """About how long `add_row` takes, in updates of one number."""

    def chains(self, spins: Array) -> Chains:
        """Chains that start at the columns of `spins`."""
        return Chains(spins)

    def narrow_chains(self, spins: Array) -> Chains:
        """`chains` in the fewest bits that these couplings can sweep, for a search that seldom reads its spins."""
        return self.chains(spins)

    def spins(self, chains: Chains) -> Array:
        """The spins of the chains, as columns."""
        return chains.spins

    def fields(self, chains: Chains) -> Array:
        """Qs for each chain, as columns."""
        return self.matmul(self.spins(chains))

    def energies(self, chains: Chains) -> Array:
        """s'Qs for each chain, without the trace."""
        return jnp.sum(self.spins(chains) * self.fields(chains), axis=0)

    @abstractmethod
    def pick(self, chains: Chains, replicas: Array) -> Chains:
        """The chains with these numbers, which may repeat."""

    def move(self, chains: Chains, spins: Array) -> Chains:
        """The chains at new spins, most of which equal the old ones."""
        return self.chains(spins)

    def sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> Chains:
        """Offer each spin one Metropolis flip under the energy `s'Qs + 2 bias's`.

        At zero temperature only flips that lower the energy are taken. Any higher one also takes the level ones.
        `warmth` multiplies the temperature, spin by spin.
        """
        return self.scored_sweep(chains, temperature, key, bias, warmth)[0]

    @abstractmethod
    def scored_sweep(
        self, chains: Chains, temperature: Array, key: Array, bias: Array | None = None, warmth: Array | None = None
    ) -> tuple[Chains, Array]:
        """`sweep`, and an estimate of s'Qs for each chain that costs next to nothing.

        Sparse couplings add up s_i (Qs)_i just after each spin's turn, which is exact only if no spin flips.
        """

    def refreshed(self, chains: Chains, step: Array) -> Chains:
        """The chains, with any fields recomputed every so many steps so that rounding errors cannot pile up."""
        return chains


def couplings_kind(cls: Kind) -> Kind:
    """Make a dataclass of couplings a pytree."""
    static = [each.name for each in dataclasses.fields(cls) if each.metadata.get("static")]
    trees.register(cls, [each.name for each in dataclasses.fields(cls) if each.name not in static], static)
    return cls


def safe_sqrt(squares: Array) -> Array:
    """The square root, with a zero derivative in place of infinity at zero."""
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def chords_between(first: Array, second: Array) -> tuple[Array, Array]:
    return jnp.sum((first - second) ** 2, axis=-1), jnp.sum((first + second) ** 2, axis=-1)


def arcsin_slope(cosines: Array, floor: Array, smoothing: Array) -> Array:
    return lax.rsqrt(lax.max(1 - cosines * cosines, floor) + smoothing)


def flip_thresholds(temperature: Array, key: Array, shape: tuple[int, ...], offset: Array | int = 0) -> Array:
    """A flip changes the energy by -4 s h, so Metropolis takes it when s h is above a threshold drawn like these."""
    return noise.log_uniform(key, shape, offset).astype(temperature.dtype) * (temperature / 4)


def flip_thresholds_at(temperature: Array, key: Array, offsets: Array, count: int) -> Array:
    """A row of `count` thresholds from each of these places in the stream."""
    return jax.vmap(lambda offset: flip_thresholds(temperature, key, (count,), offset))(offsets)
