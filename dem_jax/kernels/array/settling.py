"""A sweep over spins that are coupled to each other, with no loop over them.

In a sweep each spin's decision depends only on the decisions before it, as in a triangular system of equations. So let
all spins decide at once, tell the later ones what changed, and repeat. After k passes the first k spins are right, and
once a pass changes nothing they all are. Few decisions hang on any one other, so that takes only a few passes.

Take two spins at +1 that want to differ. In the first pass both flip. The second then hears of the first one's flip,
and in the second pass takes its own back. The third pass changes nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dem_jax.kernels import control


class Settled(NamedTuple):
    """The spins after the sweep, and the field that each had on its turn."""

    spins: Array
    fields: Array


def settle(spins: Array, fields: Array, limits: Array, effect_on_later: Callable[[Array], Array]) -> Settled:
    """`fields` are those before the sweep. `effect_on_later` takes changes of spins to those of later spins' fields.

    Fields are only ever added to, and never summed anew. A device may sum in another order each time, and then a spin
    at its limit could change its mind for ever.
    """

    def decisions(fields: Array) -> Array:
        return jnp.where(spins * fields > limits, -spins, spins)

    def has_news(carry: tuple[Settled, Array]) -> Array:
        _, changes = carry
        return jnp.any(changes != 0)

    def decide_again(carry: tuple[Settled, Array]) -> tuple[Settled, Array]:
        earlier, changes = carry
        fields = earlier.fields + effect_on_later(changes)
        decided = decisions(fields)
        return Settled(decided, fields), decided - earlier.spins

    first = decisions(fields)
    settled, _ = control.while_loop(has_news, decide_again, (Settled(first, fields), first - spins))
    return settled
