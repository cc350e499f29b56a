"""What it costs to break a soft row, by dimod's rule."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

PENALTIES = ("linear", "quadratic")


class Prices(NamedTuple):
    """A row costs its weight times the amount by which it is broken, or times that amount's square.

    Attributes:
        weights: one for each row. That of a hard row is infinite.
        is_squared: one for each row.
    """

    weights: np.ndarray
    is_squared: np.ndarray

    @classmethod
    def hard(cls, count: int) -> Self:
        return cls(np.full(count, np.inf), np.zeros(count, bool))

    @classmethod
    def checked(cls, weights: np.ndarray, penalties: Sequence[str], names: Sequence[Hashable]) -> Self:
        for name, weight, penalty in zip(names, weights.tolist(), penalties, strict=True):
            if not weight > 0:
                raise ValueError(f"the weight of constraint {name!r} must be above 0, not {weight:g}")
            if penalty not in PENALTIES:
                raise ValueError(f"the penalty of constraint {name!r} must be 'linear' or 'quadratic', not {penalty!r}")
        return cls(weights, np.array([penalty == "quadratic" for penalty in penalties], bool) & np.isfinite(weights))

    @property
    def is_soft(self) -> np.ndarray:
        return np.isfinite(self.weights)

    def at(self, rows: np.ndarray | int) -> "Prices":
        return Prices(self.weights[rows], self.is_squared[rows])

    def joined(self, other: "Prices") -> "Prices":
        return Prices(*map(np.append, self, other))

    def of(self, misses: np.ndarray) -> np.ndarray:
        """What each row costs if it is broken by so much, and 0 if it is hard. The rows run along the last axis."""
        return np.where(self.is_soft, self.weights, 0) * np.where(self.is_squared, misses**2, misses)
