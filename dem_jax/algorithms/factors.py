"""What the algorithms on one factor share: its rounding, and for most of them counting rows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dem_jax.algorithms.base import State
from dem_jax.algorithms.builtin import Builtin
from dem_jax.algorithms.constrained import TakesConstraints
from dem_jax.kernels import noise
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.precision import product
from dem_jax.kernels.rows import SpinConstraints
from dem_jax.maths.counting import Counts, counts_of
from dem_jax.maths.rounding import round_factor


class RoundsAFactor(Builtin[State]):
    """An algorithm whose state is one factor, and whose samples are its Goemans-Williamson roundings."""

    rank: int
    rounds: int

    def factor(self, state: State) -> Array:
        return state.factor  # type: ignore[attr-defined]

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        return round_factor(key, self.factor(state), self.rounds)

    def numbers_held(self, n: int, entries: int) -> int:
        return n * (8 * self.rank + 4 * self.rounds) + 4 * entries


class TakesCounts(RoundsAFactor[State], TakesConstraints[State]):
    """One whose `constraints` must all be counting rows. Its state has them as `counts`, and its samples keep them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        others = self.constraints.within_groups.limits.total if isinstance(self.constraints, SpinConstraints) else 0
        if not isinstance(others, jax.core.Tracer) and np.any(np.asarray(others)):
            raise ValueError(
                f"{self.name} takes only rows that count their spins, and no spin in two of them. "
                "Use exchange or weighted_tabu, or add the other rows to Q as penalties"
            )

    def _counts_on(self, couplings: Couplings) -> Counts | None:
        return None if self.constraints is None else counts_of(couplings, self._constraints_on(couplings))

    def _sample(self, key: Array, couplings: Couplings, state: State) -> Array:
        counts: Counts | None = state.counts  # type: ignore[attr-defined]
        if counts is None:
            return super()._sample(key, couplings, state)
        return counts.rounded(scores(key, self.factor(state), self.rounds))


def scores(key: Array, factor: Array, rounds: int) -> Array:
    """Fg for random g, each on the side of the first axis, which stands for a spin of +1."""
    normals = noise.normal(key, (factor.shape[1], rounds)).astype(factor.dtype)
    return product(factor, jnp.where(normals[0] < 0, -normals, normals))
