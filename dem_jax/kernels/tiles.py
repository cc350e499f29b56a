"""Lay a sparse symmetric matrix out in tiles, on the host.

Rows are sorted by colour, degree and norm, and cut into tiles of 16 rows of one colour. So the rows of a tile never
touch each other and can move at once, and each tile is padded only to its own largest degree. A hub, whose degree
dwarfs the mean, gets a tile to itself with its neighbours spread over the lanes.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jax import Array

from dem_jax.kernels.colouring import colour
from dem_jax.model.dense import aligned_zeros
from dem_jax.model.scales import row_norms

LANES = 16
SLOTS = 4
"""A tile takes its rows' neighbours in groups of this many."""
GROUP = SLOTS * LANES


class Tiles(NamedTuple):
    """Tile t covers the rows from `start[t]` that `owns[t]` marks, with groups `first[t]` to `first[t + 1]`."""

    used: Array | np.ndarray  # how many tiles there are; the arrays may have room for more
    hubs: Array | np.ndarray  # tile t < hubs belongs to the hub in row t
    start: Array | np.ndarray  # (tiles,)
    middle: Array | np.ndarray  # (tiles,): the row of median norm
    owns: Array | np.ndarray  # (tiles, LANES)
    first: Array | np.ndarray  # (tiles + 1,)
    neighbours: Array | np.ndarray  # (groups, SLOTS, LANES)
    places: Array | np.ndarray  # (entries,): where each CSR entry stands in the flattened groups


def is_hub(degrees: np.ndarray) -> np.ndarray:
    return degrees > max(4 * LANES, 8 * degrees.mean())


def tile_order(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows in tiles, and the colours in that order. Hubs have the colour -1."""
    colours = colour(matrix, is_hub(np.diff(matrix.indptr)))
    order = np.lexsort((-row_norms(matrix), -np.ceil(np.diff(matrix.indptr) / SLOTS), colours))
    return order, colours[order]


def _heads_and_groups(degrees: np.ndarray, colours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each tile, and how many groups the tile needs."""
    place_in_colour = np.arange(len(colours)) - np.searchsorted(colours, colours)
    heads = np.flatnonzero((place_in_colour % LANES == 0) | (colours < 0))
    return heads, -(-degrees[heads] // np.where(colours[heads] < 0, GROUP, SLOTS))


def room_needed(degrees: np.ndarray, colours: np.ndarray) -> int:
    """How many entries the tiles hold, with their own padding, for rows that are in `tile_order`."""
    _, groups = _heads_and_groups(degrees, colours)
    return GROUP * max(1, int(groups.sum()))


def build(matrix: sp.csr_array, colours: np.ndarray, n: int, room: int) -> Tiles:
    """The tiles of a matrix that is in `tile_order`. Their shapes depend only on `n` and `room`."""
    degrees, hubs, lanes = np.diff(matrix.indptr), int((colours < 0).sum()), min(LANES, n)
    heads, groups = _heads_and_groups(degrees, colours)
    most_tiles = room // GROUP + n // LANES + 2  # Only a tile of isolated rows has no group.
    start, first = np.zeros(most_tiles, np.int32), np.zeros(most_tiles + 1, np.int32)
    start[: len(heads)], first[1 : len(heads) + 1] = np.minimum(heads, n - lanes), np.cumsum(groups)

    middle = np.zeros(most_tiles, np.int32)
    middle[: len(heads)] = heads + np.diff(heads, append=len(colours)) // 2

    row = np.arange(len(colours), dtype=np.int32)
    tile = np.repeat(row[: len(heads)], np.diff(heads, append=len(row)))
    lane = row - start[tile]
    owns = np.zeros((most_tiles, lanes), bool)
    owns[tile, lane] = True

    # An ordinary row's entries run down its own lane. A hub's fill all the lanes.
    stride = np.where(row < hubs, 1, lanes).astype(np.int32)
    origin = first[tile] * (SLOTS * lanes) + np.where(row < hubs, 0, lane).astype(np.int32)
    rank_in_row = np.arange(matrix.nnz, dtype=np.int32) - np.repeat(matrix.indptr[:-1].astype(np.int32), degrees)
    places = np.repeat(origin, degrees) + rank_in_row * np.repeat(stride, degrees)
    neighbours = aligned_zeros((room // GROUP, SLOTS, lanes), np.int32)
    neighbours.ravel()[places] = matrix.indices
    return Tiles(
        np.asarray(len(heads), np.int32), np.asarray(hubs, np.int32), start, middle, owns, first, neighbours, places
    )
