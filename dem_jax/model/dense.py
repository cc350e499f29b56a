"""Between a dense array and an upper triangle, a block of rows at a time, so that a large matrix is never copied."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dem_jax.model.limits import check_size

BLOCK = 2**18
"""Entries. A block of this many stays in the cache."""
LEAST_ROWS = 64
"""Of a block, so that reading it down its columns uses whole cache lines."""
VAST = 2e7
"""With more couplings than this, each copy of a matrix costs a good part of a gigabyte."""
ALIGNMENT = 64
"""In bytes. XLA uses an array that begins at such an address without copying it."""


def is_vast(upper: sp.csr_array) -> bool:
    return bool(upper.nnz > max(VAST, 0.1 * upper.shape[0] ** 2))


def is_square_array(data: object) -> bool:
    """Whether `folded` takes it."""
    return type(data) is np.ndarray and data.dtype.kind in "fiub" and data.ndim == 2 and 0 < len(data) == data.shape[1]


def row_blocks(n: int) -> Iterator[slice]:
    rows = max(BLOCK // max(n, 1), LEAST_ROWS)
    return (slice(first, min(first + rows, n)) for first in range(0, n, rows))


def pieces(values: np.ndarray) -> Iterator[np.ndarray]:
    return (values[first : first + BLOCK] for first in range(0, len(values), BLOCK))


def sum_of_sizes(values: np.ndarray) -> float:
    return float(sum(np.abs(piece).sum() for piece in pieces(values)))


def largest_size(values: np.ndarray) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))


def folded(array: np.ndarray, both_triangles: bool = True) -> sp.csr_array | None:
    """The strict upper triangle of A + A', or of A alone, in float64. None if an entry of it is not finite."""
    n, end = len(array), 0
    check_size(n, count := int(np.count_nonzero(array)))
    most = min(count, n * (n - 1) // 2)
    data, indices, pointers = np.empty(most), np.empty(most, np.int32), np.zeros(n + 1, np.int32)
    for rows in row_blocks(n):
        block = array[rows, rows.start :].astype(np.float64)
        if both_triangles:
            with np.errstate(over="ignore", invalid="ignore"):
                block += array[rows.start :, rows].T
        columns = np.broadcast_to(np.arange(rows.start, n, dtype=np.int32), block.shape)
        is_kept = (block != 0) & (columns > np.arange(n, dtype=np.int32)[rows, None])
        values = block[is_kept]
        if not np.isfinite(values).all():
            return None
        data[end : end + len(values)], indices[end : end + len(values)] = values, columns[is_kept]
        pointers[1:][rows], end = end + np.cumsum(np.count_nonzero(is_kept, axis=1)), end + len(values)
    upper = sp.csr_array((data[:end], indices[:end], pointers), shape=(n, n))
    upper.has_canonical_format = True
    return upper


def is_symmetric(array: np.ndarray) -> bool:
    return all(np.array_equal(array[rows], array[:, rows].T) for rows in row_blocks(len(array)))


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that XLA can use where they are. Those that are never written take neither time nor memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + ALIGNMENT, np.uint8)
    first = -room.ctypes.data % ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def unfolded(upper: sp.csr_array, factor: float, size: int) -> np.ndarray:
    """`factor` times U + U' in float32, padded with zeros to this size."""
    n, matrix = upper.shape[0], aligned_zeros((size, size), np.float32)
    for rows in row_blocks(n):
        block = (upper[rows].toarray()[:, rows.start :] * factor).astype(np.float32)
        matrix[rows, rows.start : n] += block
        matrix[rows.start : n, rows] += block.T
    return matrix
