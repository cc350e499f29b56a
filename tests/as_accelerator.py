"""What a CPU can find out about a program's life on an accelerator."""

import contextlib
from unittest import mock

import jax
import numpy as np
from jax import lax

from dem_jax.kernels import control, forms

_patches = jax.make_user_context(None)
"""A new value makes `jit` trace again, so that it sees a patch, and keeps what it traced from later tests."""


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def in_form(form, function):
    """`function`, compiled in that form."""

    def traced(*arguments):
        with forms.only(form):
            return function(*arguments)

    return jax.jit(traced)


def trips_in_a_row(function, *arguments):
    """How often the bodies of the array form's loops run, in one call."""
    trips, loops = [], []

    def counting(loop, place_of_body):
        def counted(*given, **named):
            def body(*carried):
                jax.debug.callback(lambda: trips.append(1))
                return given[place_of_body](*carried)

            loops.append(loop)
            return loop(*given[:place_of_body], body, *given[place_of_body + 1 :], **named)

        return counted

    places = {"scan": 0, "while_loop": 1, "fori_loop": 2}
    counted = {name: counting(getattr(control, name), place) for name, place in places.items()}
    with _patches(object()), mock.patch.multiple(control, **counted):
        jax.block_until_ready(in_form("array", function)(*arguments))
    jax.effects_barrier()
    assert lowered(function, *arguments).count("stablehlo.while") == len(loops), "some loop was not counted"
    return len(trips)


@contextlib.contextmanager
def in_tf32(whatever_is_asked=False):
    """Round the factors of a float32 product as a recent GPU does, unless it asks for the highest precision."""
    bind = lax.dot_general_p.bind

    def rounding_bind(*factors, **params):
        if whatever_is_asked or params["precision"] != (lax.Precision.HIGHEST,) * 2:
            factors = [lax.reduce_precision(each, 8, 10) if each.dtype == np.float32 else each for each in factors]
        return bind(*factors, **params)

    with _patches(object()), mock.patch.object(lax.dot_general_p, "bind", rounding_bind):
        yield
