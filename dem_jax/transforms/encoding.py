"""Whole numbers from 0 as sums of weighted bits."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from dem_jax.model.grids import bits_that_sum_to


class Encoding(NamedTuple):
    """`table[j]` holds the weights of the bits of number j, falling, and then zeros. Bits are numbered row by row."""

    table: np.ndarray

    @classmethod
    def of(cls, ranges: np.ndarray, weights_for: Callable[[int], list[int]] = bits_that_sum_to) -> Self:
        distinct, which = np.unique(ranges, return_inverse=True)
        weights = [sorted(weights_for(int(each)), reverse=True) for each in distinct]
        table = np.zeros((len(distinct), max(map(len, weights), default=0)), np.int64)
        for row, own in zip(table, weights, strict=True):
            row[: len(own)] = own
        return cls(table[which])

    @property
    def owners(self) -> np.ndarray:
        """The number that each bit belongs to."""
        return np.nonzero(self.table)[0]

    @property
    def matrix(self) -> sp.csr_array:
        """From the bits to the numbers."""
        weights = self.table[self.table > 0].astype(np.float64)
        return sp.csr_array((weights, (self.owners, np.arange(len(weights)))), (len(self.table), len(weights)))

    def bits(self, numbers: np.ndarray) -> np.ndarray:
        """Columns of numbers give columns of bits."""
        left, bits = numbers.astype(np.int64), np.zeros((*self.table.shape, numbers.shape[1]), np.int8)
        for place, weights in enumerate(self.table.T[:, :, None]):
            bits[:, place] = left >= weights
            left -= weights * bits[:, place]
        return bits[self.table > 0]
