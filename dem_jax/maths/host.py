"""Call NumPy code from inside a compiled program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from dem_jax.kernels import control

Asked = TypeVar("Asked")
Answer = TypeVar("Answer")


def ask_host(is_needed: Array, answer: Callable[[Asked], object], question: Asked, otherwise: Answer) -> Answer:
    """`answer(question)` in NumPy if it is needed, with the shapes and dtypes of `otherwise`.

    `answer` must use no JAX, which could deadlock, and must neither change nor keep the question's arrays. Under `vmap`
    each lane makes its own call.
    """
    leaves, structure = jax.tree.flatten(otherwise)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def answered(question: Asked) -> list[np.ndarray]:
        found = jax.tree.leaves(answer(jax.tree.map(np.asarray, question)))
        return [np.asarray(leaf, shape.dtype) for leaf, shape in zip(found, shapes, strict=True)]

    def fill(_: object, buffers: list[Any], question: Asked) -> None:
        for buffer, leaf in zip(buffers, answered(question), strict=True):
            np.asarray(buffer)[...] = leaf

    def by_copy(question: Asked) -> list[Array]:
        return jax.pure_callback(answered, shapes, question, vmap_method="sequential")

    def in_place(question: Asked) -> list[Array]:
        """`pure_callback` has XLA's threads copy a large argument, and waits for ever if they are all in callbacks."""
        try:
            from jax.experimental.buffer_callback import buffer_callback
        except ImportError:  # It is not a stable interface.
            return by_copy(question)
        return buffer_callback(fill, shapes, vmap_method="sequential")(question)

    def call() -> Answer:
        return jax.tree.unflatten(structure, lax.platform_dependent(question, cpu=in_place, default=by_copy))

    return control.cond(is_needed, call, lambda: otherwise)
