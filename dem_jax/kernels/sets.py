"""A set of small numbers within a kernel. Adding one, removing one and picking one each take constant time."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels.control import when
from dem_jax.kernels.loops import item, set_item


class IndexSet(NamedTuple):
    """The first `length` of `members`, in no order; and the place of each number among them, or -1."""

    length: Array
    members: Array
    places: Array

    @classmethod
    def empty(cls, size: int) -> "IndexSet":
        return cls(jnp.int32(0), jnp.zeros(size, np.int32), jnp.full(size, -1, np.int32))

    def updated(self, number: Array, belongs: Array) -> "IndexSet":
        differs = belongs != (item(self.places, number) >= 0)

        def change(own: IndexSet) -> IndexSet:
            return when(~belongs, partial(_without, number), when(belongs, partial(_with, number), own))

        return when(differs, change, self)


def pick(draw: Array, count: Array) -> Array:
    """The place below `count` that a draw in (0, 1) stands for. It is 0 if there is none."""
    place = (draw * count.astype(draw.dtype)).astype(np.int32)
    return lax.max(lax.min(place, count - 1), np.int32(0))


def _with(number: Array, own: IndexSet) -> IndexSet:
    return IndexSet(own.length + 1, set_item(own.members, own.length, number), set_item(own.places, number, own.length))


def _without(number: Array, own: IndexSet) -> IndexSet:
    """The last one takes its place."""
    last = own.length - 1
    members = set_item(own.members, item(own.places, number), item(own.members, last))
    places = set_item(own.places, item(members, last), item(own.places, number))
    return IndexSet(last, members, set_item(places, number, jnp.int32(-1)))
