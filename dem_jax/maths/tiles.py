"""Lay a sparse symmetric matrix out in tiles, on the host.

Rows are sorted by colour, then by degree, and cut into tiles of 16 rows of one colour. So the rows of a tile never
touch each other and can move at once, and each tile is padded only to its own largest degree. A hub, whose degree
dwarfs the mean, gets a tile to itself with its neighbours spread over the lanes.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

LANES = 16


class Tiles(NamedTuple):
    """Tile t covers the rows from `start[t]` that `live[t]` marks, and owns groups `first[t]` to `first[t + 1]`."""

    start: Any  # (tiles,)
    live: Any  # (tiles, lanes)
    first: Any  # (tiles + 1,)
    neighbours: Any  # (groups, slots, lanes)
    weights: Any  # (groups, slots, lanes), zero where padded


def _is_hub(degrees: np.ndarray) -> np.ndarray:
    return degrees > max(4 * LANES, 8 * degrees.mean())


def colour(matrix: sp.csr_array) -> np.ndarray:
    """A greedy colouring, largest degree first. Hubs are in no class, and get -1."""
    degrees = np.diff(matrix.indptr)
    pointers, indices = memoryview(matrix.indptr), memoryview(matrix.indices)
    bits = [0] * len(degrees)
    order = np.argsort(-degrees, kind="stable")
    for i in memoryview(order[~_is_hub(degrees)[order]]):
        used = 0
        for j in indices[pointers[i] : pointers[i + 1]]:
            used |= bits[j]
        bits[i] = ~used & (used + 1)
    return np.array([bit.bit_length() - 1 for bit in bits])


def tile_order(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows in tiles, and the colours in that order."""
    colours = colour(matrix)
    order = np.lexsort((-np.diff(matrix.indptr), colours))
    return order, colours[order]


def build(matrix: sp.csr_array, colours: np.ndarray, dtype: Any) -> tuple[Tiles, Tiles | None]:
    """The tiles of ordinary rows and of hubs, for a matrix that is already in `tile_order`."""
    n, lanes = len(colours), min(LANES, len(colours))
    degrees = np.diff(matrix.indptr)
    hubs = int((colours < 0).sum())
    rows = np.repeat(np.arange(n, dtype=np.int32), degrees)
    place = np.arange(matrix.nnz, dtype=np.int32) - matrix.indptr[rows]  # of each entry, within its row
    split = matrix.indptr[hubs]

    def fill(start: np.ndarray, live: np.ndarray, depth: np.ndarray, part: slice, where: tuple[Any, Any, Any]) -> Tiles:
        slots = 4 if (-(-depth // 4) * 4).sum() <= 1.2 * (-(-depth // 2) * 2).sum() else 2
        first = np.concatenate([[0], np.cumsum(-(-depth // slots))]).astype(np.int32)
        neighbours = np.zeros((max(first[-1], 1), slots, lanes), np.int32)
        weights = np.zeros(neighbours.shape, dtype)
        tile, slot, lane = where
        flat = (first[tile].astype(np.int64) * slots + slot) * lanes + lane
        neighbours.ravel()[flat], weights.ravel()[flat] = matrix.indices[part], matrix.data[part]
        return Tiles(start.astype(np.int32), live, first, neighbours, weights)

    leads = (np.arange(n) - np.searchsorted(colours, colours)) % lanes == 0
    heads = np.flatnonzero(leads & (colours >= 0))
    tile_of = np.searchsorted(heads, np.arange(n), side="right").astype(np.int32) - 1
    start = np.minimum(heads, n - lanes)
    live = tile_of[start[:, None] + np.arange(lanes)] == np.arange(len(heads))[:, None]
    tile = tile_of[rows[split:]]
    ordinary = fill(start, live, degrees[heads], slice(split, None), (tile, place[split:], rows[split:] - start[tile]))
    if not hubs:
        return ordinary, None
    where = (rows[:split], place[:split] // lanes, place[:split] % lanes)
    return ordinary, fill(np.arange(hubs), np.ones((hubs, 1), bool), -(-degrees[:hubs] // lanes), slice(split), where)
