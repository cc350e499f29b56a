"""What the algorithms that take constraints share."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from dem_jax.algorithms.base import State
from dem_jax.algorithms.builtin import Builtin
from dem_jax.kernels.base import Couplings
from dem_jax.kernels.misses import total_miss
from dem_jax.kernels.rows import SpinConstraints, as_constraints


class TakesConstraints(Builtin[State]):
    """An algorithm with the option `constraints`, which is a pytree."""

    constraints: SpinConstraints | None

    optional: ClassVar[tuple[str, ...]] = ("constraints",)

    @property
    def has_constraints(self) -> bool:
        return self.constraints is not None

    def violation(self, couplings: Couplings, spins: Array) -> Array:
        if self.constraints is None:
            return super().violation(couplings, spins)
        return total_miss(self._constraints_on(couplings), spins)

    def _constraints_on(self, couplings: Couplings) -> SpinConstraints:
        """The constraints in the precision of the couplings. With none, every spin is free."""
        given = self.constraints
        if given is None:
            given = as_constraints(sp.csr_array((0, couplings.n)), dtype=couplings.dtype)
            groups = given.within_groups.groups._replace(total=couplings.live, slot_count=couplings.live)
            given = given._replace(within_groups=given.within_groups._replace(groups=groups))
        if not isinstance(given, SpinConstraints):
            raise TypeError(f"constraints must come from maths.as_constraints, not be a {type(given).__name__}")
        if len(given.fixed) != couplings.n:
            raise ValueError(f"the constraints are on {len(given.fixed)} spins, but Q has {couplings.n}")
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, np.int32 if leaf.dtype.kind == "i" else couplings.dtype), given
        )


class SearchesWithinRows(TakesConstraints[State]):
    """One that takes any rows, and moves single spins. Its samples all miss the rows by the least."""

    skips_padding = needs_a_cpu = True
