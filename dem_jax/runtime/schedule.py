"""The progress of a run, from 0 to 1.

It is linear in the steps until the clock says that they will not fit. Then the rest of the progress
is spread over those that do:

    >>> half_done = Schedule.of(100)._replace(done=50)
    >>> half_done.fitted(affordable=10)._replace(done=55).progress
    0.75
"""

import math
from typing import NamedTuple

import numpy as np

from dem_jax.algorithms.loop import Ramp


class Chunk(NamedTuple):
    """The steps of one call of a compiled program."""

    first: np.int32
    length: np.int32
    ramp: Ramp


class Schedule(NamedTuple):
    """From step `origin`, where the progress was `base`, it rises evenly to 1 at step `end`.

    Attributes:
        wanted: the steps to take if there is time, which may be infinite.
        end: the steps that there is time for.
        done: the steps so far.
    """

    wanted: float
    end: float
    done: int = 0
    origin: int = 0
    base: float = 0.0

    @classmethod
    def of(cls, steps: float) -> "Schedule":
        return cls(wanted=steps, end=steps)

    @property
    def progress(self) -> float:
        return min(1.0, self.base + (self.done - self.origin) / self._steps_per_unit)

    @property
    def _steps_per_unit(self) -> float:
        return max(self.end - self.origin, 1) / max(1 - self.base, 1e-9)

    def fitted(self, affordable: float) -> "Schedule":
        """The schedule that spreads what is left of the progress over at most this many steps."""
        end = min(self.wanted, self.done + max(1, math.floor(affordable)))
        if end == self.end:
            return self
        return self._replace(end=end, origin=self.done, base=self.progress)

    def chunk(self, length: int) -> Chunk:
        """The next `length` steps. Their numbers and differences wrap around at 32 bits."""
        first, origin = np.array([self.done, self.origin]).astype(np.int32)
        ramp = Ramp(origin, np.float32(self.base), np.float32(min(self._steps_per_unit, 1e30)))
        return Chunk(first, np.int32(length), ramp)
