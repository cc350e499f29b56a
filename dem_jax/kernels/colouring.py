"""Colour a graph on the host. Spins of one colour are not coupled to each other, and so can flip at once."""

import numpy as np
import scipy.sparse as sp


def colour(matrix: sp.csr_array, is_left_out: np.ndarray | None = None) -> np.ndarray:
    """A greedy colouring, largest degree first. Rows that are left out are in no class, and get -1."""
    degrees = np.diff(matrix.indptr)
    order = np.argsort(-degrees, kind="stable")
    turn = np.argsort(order).astype(np.int32)
    is_earlier = np.flatnonzero(turn.take(matrix.indices) < np.repeat(turn, degrees))  # Only those have a colour yet.
    pointers, earlier = np.searchsorted(is_earlier, matrix.indptr), memoryview(matrix.indices.take(is_earlier))
    coloured: np.ndarray = order if is_left_out is None else order[~is_left_out[order]]
    bits = [0] * len(degrees)
    firsts, ends = memoryview(pointers[coloured]), memoryview(pointers[coloured + 1])
    for i, first, end in zip(coloured.tolist(), firsts, ends, strict=True):
        used = 0
        for j in earlier[first:end]:
            used |= bits[j]
        bits[i] = ~used & (used + 1)
    return np.fromiter(map(int.bit_length, bits), int, len(bits)) - 1
