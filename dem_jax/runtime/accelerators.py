"""How many replicas an accelerator gets, and what to say if even the fewest do not fit in its memory."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from dem_jax.algorithms.builtin import Builtin
from dem_jax.system.memory import OverTheLimit, is_out_of_memory

USUAL_REPLICAS, USUAL_FACTORS = 1024, 256
FILLING_SPINS = 2**25
"""Of all replicas together. With this many a step takes far longer than its launches, so more would only slow it."""
FILLING_ENTRIES = 2**22
"""The same for factors, whose every step visits each entry of Q for each of their columns."""
FEWEST_REPLICAS = 32
"""Threads run in groups of this many, so fewer replicas are no quicker. Only a lack of memory goes below it."""
MEMORY_SHARE = 0.25
"""What one run's states may take. The rest is for the couplings, and for what XLA needs in between."""


class Accelerators(NamedTuple):
    """The accelerators of a solve: how many there are, and the bytes that JAX may use on the smallest."""

    number: int
    memory: int

    def replicas(
        self, method: Builtin[Any], n: int, entries: int, wanted: int | None = None
    ) -> int:
        """For each of them: a power of two that keeps it busy and fits in its memory, and is at most `wanted`."""
        if method.has_factor:
            filling = min(wanted or USUAL_FACTORS, FILLING_ENTRIES // entries)
            bytes_each = 4 * method.numbers_held(n, entries)
        else:
            filling = min(wanted or USUAL_REPLICAS, max(FILLING_SPINS // n, FEWEST_REPLICAS))
            one, two = (
                method.replaced(replicas=count).numbers_held(n, entries) for count in (1, 2)
            )
            bytes_each = 4 * (two - one)
        count = max(min(filling, int(MEMORY_SHARE * self.memory) // bytes_each), 1)
        return 1 << (count.bit_length() - 1)

    def check_memory(self, needed: int, purpose: str) -> None:
        """`needed` is for all of them together."""
        if needed > self.number * self.memory:
            raise self.over_the_limit(purpose)

    @contextlib.contextmanager
    def naming_a_lack_of_memory(self, purpose: str) -> Iterator[None]:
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
