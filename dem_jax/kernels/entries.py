"""The entries of a sparse matrix as they were given: in any order, perhaps repeated, perhaps in one triangle.

One sum or product needs no more than that, and neither does a derivative. `listed.py` sorts them for everything else.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.kernels.array.blocks import Term
from dem_jax.kernels.forms import by_form
from dem_jax.kernels.loops import item, kernel, repeat, set_item, take


class Entries(NamedTuple):
    """Entry k couples `rows[k]` and `cols[k]` by `halves[k]` in each direction. An unused one has the weight 0."""

    rows: Array
    cols: Array
    halves: Array

    def sum_terms(self, term: Term, block: Array) -> Array:
        """For each row i, the sum over j of `term(block[i], block[j], Q[i, j])`."""
        first, second, weights = take(block, self.rows), take(block, self.cols), self.halves[:, None]
        forwards, backwards = term(first, second, weights), term(second, first, weights)
        sums = jnp.zeros((len(block), forwards.shape[1]), forwards.dtype)
        sums = sums.at[self.rows].add(forwards, mode="promise_in_bounds")
        return sums.at[self.cols].add(backwards, mode="promise_in_bounds")

    def sum_terms_in_turn(self, term: Term, block: Array) -> Array:
        """The same, inside a kernel."""

        def add(k: Array, sums: Array) -> Array:
            i, j, weight = (item(each, k) for each in self)
            sums = set_item(sums, i, item(sums, i) + term(item(block, i), item(block, j), weight))
            return set_item(sums, j, item(sums, j) + term(item(block, j), item(block, i), weight))

        return repeat(jnp.int32(len(self.rows)), add, jnp.zeros_like(block))


def sorted_order(rows: Array, cols: Array, n: int) -> Array:
    """The order by row, and then by column. Both go up to n."""
    return _sorted_order(rows, cols, jnp.zeros(n + 2, np.int32))


def _by_counting(rows: Array, cols: Array, no_counts: Array) -> Array:
    """XLA sorts by comparisons, which takes a CPU ten times as long."""
    order = lax.iota(np.int32, len(rows))
    for keys in (cols, rows):
        starts = jnp.cumsum(no_counts.at[keys + 1].add(1, mode="promise_in_bounds"), dtype=np.int32)
        order = _dealt(take(keys, order), order, starts)
    return order


@kernel
def _dealt(keys: Array, values: Array, starts: Array) -> Array:
    """Each value in turn goes to the next place of its key."""

    def deal(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        places, dealt = carry
        key = item(keys, k)
        places = set_item(places, key, item(places, key) + 1)
        return places, set_item(dealt, item(places, key) - 1, item(values, k))

    return repeat(jnp.int32(len(keys)), deal, (starts, jnp.zeros_like(values)))[1]


def _by_comparing(rows: Array, cols: Array, no_counts: Array) -> Array:
    return lax.sort((rows, cols, lax.iota(np.int32, len(rows))), num_keys=2)[2]


_sorted_order = by_form(_by_counting, _by_comparing)
