"""What a peer that reports its answers as it goes has to show."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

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

    @property
    def best(self) -> np.ndarray | None:
        return self.answers[-1][1] if self.answers else None
