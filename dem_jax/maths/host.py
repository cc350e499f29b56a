"""Call NumPy code from inside a compiled program."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import Buffer, buffer_callback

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

    def fill(_: object, buffers: list[Buffer], question: Asked) -> None:
        for buffer, leaf in zip(buffers, answered(question), strict=True):
            np.asarray(buffer)[...] = leaf

    def call() -> Answer:
        # `pure_callback` has XLA's threads copy a large argument, and waits for ever if they are all in callbacks.
        found = lax.platform_dependent(
            question,
            cpu=buffer_callback(fill, shapes, vmap_method="sequential"),
            default=lambda question: jax.pure_callback(answered, shapes, question, vmap_method="sequential"),
        )
        return jax.tree.unflatten(structure, found)

    return lax.cond(is_needed, call, lambda: otherwise)
