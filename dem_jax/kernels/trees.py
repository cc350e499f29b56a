"""Frozen dataclasses as pytrees, for classes whose constructors check or derive their fields."""

from collections.abc import Sequence
from typing import TypeVar

import jax

Instance = TypeVar("Instance")


def assemble(cls: type[Instance], **fields: object) -> Instance:
    """An instance with exactly these fields. The constructor does not run."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def replaced(instance: Instance, **fields: object) -> Instance:
    """A copy with other values for these fields. The constructor does not run."""
    return assemble(type(instance), **(vars(instance) | fields))


def register(cls: type, leaves: Sequence[str], static: Sequence[str]) -> None:
    """Make `cls` a pytree. JAX rebuilds trees around placeholders, so rebuilding must not run the constructor."""

    def flatten(instance: object) -> tuple[list[object], tuple[object, ...]]:
        return [getattr(instance, name) for name in leaves], tuple(getattr(instance, name) for name in static)

    def flatten_with_names(instance: object) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children, constants = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), constants

    def unflatten(constants: tuple[object, ...], children: Sequence[object]) -> object:
        return assemble(cls, **dict(zip((*static, *leaves), (*constants, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_names, unflatten, flatten)  # type: ignore[arg-type]
