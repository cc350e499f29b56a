"""What a peer that reports its answers as it goes has to show."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dem_jax import Problem

GRACE = 1.05
"""Solvers overrun their limits. What they find after this multiple of it does not count."""


class Found(NamedTuple):
    """Each better answer, with the seconds since `called`, the moment on the wall clock when the search began."""

    called: float
    answers: list[tuple[float, np.ndarray]]
    is_proven: bool = False

    @classmethod
    def from_now(cls) -> "Found":
        return cls(time.time(), [])

    def add(self, values: Iterable[float]) -> None:
        seconds = time.time() - self.called
        self.answers.append((seconds, np.rint(np.fromiter(values, float)).astype(int)))

    def lifted(self, problem: Problem) -> "Found":
        """With the answers to the problem's QUBO turned into its own."""
        return self._replace(answers=[(seconds, problem.from_bits(bits)) for seconds, bits in self.answers])

    @property
    def best(self) -> np.ndarray | None:
        return self.answers[-1][1] if self.answers else None
