"""How many replicas an accelerator gets, and what to say if even the fewest do not fit."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from dem_jax.algorithms.builtin import Builtin
from dem_jax.system.memory import OverTheLimit, is_out_of_memory

USUAL_REPLICAS = 1024
"""The most replicas that an accelerator gets, unless the plan wants another number."""
USUAL_FACTORS = 256
"""The same for an algorithm that has a factor."""
FILLING_SPINS = 2**25
"""With this many spins in all replicas, a step takes far longer than its launches."""
FILLING_ENTRIES = 2**22
"""The same for factors, whose every step visits each entry of Q for each of their columns."""
FEWEST_REPLICAS = 32
"""Threads run in groups of this many, so only a lack of memory is a reason for fewer replicas."""
MEMORY_SHARE = 0.25
"""What one run's states may take. The rest is for the couplings and for XLA's own buffers."""


class Accelerators(NamedTuple):
    """The accelerators of a solve.

    Attributes:
        number: how many there are.
        memory: the bytes that JAX may use on the smallest.
    """

    number: int
    memory: int

    def replicas(
        self, method: Builtin[Any], n: int, entries: int, wanted: int | None = None
    ) -> int:
        """A power of two, up to `wanted`, that keeps one of them busy and fits in its memory."""
        if method.has_factor:
            filling = min(wanted or USUAL_FACTORS, FILLING_ENTRIES // entries)
            numbers_each = method.numbers_held(n, entries)
        else:
            filling = min(wanted or USUAL_REPLICAS, max(FILLING_SPINS // n, FEWEST_REPLICAS))
            held_by_one = method.replaced(replicas=1).numbers_held(n, entries)
            held_by_two = method.replaced(replicas=2).numbers_held(n, entries)
            numbers_each = held_by_two - held_by_one
        fitting = int(MEMORY_SHARE * self.memory) // (4 * numbers_each)
        count = max(min(filling, fitting), 1)
        return 1 << (count.bit_length() - 1)

    def check_memory(self, needed: int, purpose: str) -> None:
        """Raise if these bytes do not fit in all of them together."""
        if needed > self.number * self.memory:
            raise self.over_the_limit(purpose)

    @contextlib.contextmanager
    def naming_a_lack_of_memory(self, purpose: str) -> Iterator[None]:
        """Turn XLA's error for a lack of memory into one that says what to do."""
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise self.over_the_limit(purpose) from error
            raise

    def over_the_limit(self, purpose: str) -> OverTheLimit:
        return OverTheLimit(
            f"{purpose} would go over the limit of the accelerator's memory, of which JAX may use "
            f"{self.memory / 2**30:,.1f} GiB; ask for fewer replicas, or use the CPU"
        )
