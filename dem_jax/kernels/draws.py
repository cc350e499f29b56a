"""The Metropolis thresholds of a sparse sweep, which would cost more than its fields if each were drawn anew.

A sweep draws one table. A tile reads a stretch of it from a random place, and each of its rows starts one number later
than the row before. So replicas share numbers, but at different spins, and two given spins of one replica seldom do.
The table's own luck acts on the whole sweep, like a change of a few per cent in its temperature.
"""

from typing import NamedTuple, Self

import numpy as np
from jax import Array, lax

from dem_jax.kernels import noise
from dem_jax.kernels.base import flip_thresholds
from dem_jax.kernels.loops import item, window
from dem_jax.kernels.tiles import LANES, Tiles

PLACES = 1024


class Draws(NamedTuple):
    table: Array
    key: Array

    @classmethod
    def of(cls, temperature: Array, key: Array, width: int) -> Self:
        """For readers that take `width` numbers at a time."""
        return cls(flip_thresholds(temperature, key, (PLACES + 2 * LANES + width,)), noise.fold(key, 2**30))

    def place(self, reader: Array) -> Array:
        return (noise.bits(self.key, reader.astype(np.uint32)) & np.uint32(PLACES - 1)).astype(np.int32)

    def stretch(self, tiles: Tiles, t: Array, replicas: int) -> Array:
        """The numbers for tile t. They are counted from its middle row, since padding can move its first lane."""
        shift = LANES + item(tiles.start, t) - item(tiles.middle, t)
        return window(self.table, self.place(t) + shift, tiles.owns.shape[1] + replicas)


def staggered(stretch: Array, rows: int) -> Array:
    """The thresholds of a tile, (rows, replicas)."""
    dimensions = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(stretch, lax.iota(np.uint32, rows)[:, None], dimensions, (len(stretch) - rows,))
