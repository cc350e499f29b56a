"""Inputs that are sharded over a mesh of devices. `control.py` has what `shard_map` needs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def _mesh_of(tree: object) -> AbstractMesh:
    """The mesh of the context, or else of any array in the tree. It is empty if there is none."""
    context = jax.sharding.get_abstract_mesh()
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for mesh in meshes if not mesh.empty), context) if context.empty else context


def any_sharding(function: Function) -> Function:
    """Let `function` take arrays with explicit shardings, whose every ambiguous operation would otherwise be an error.

    The compiler chooses the shardings inside it. Its results are replicated, but for an axis that `vmap` maps over.
    """

    @wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        mesh = _mesh_of((arguments, named))
        if not mesh.explicit_axes:
            return function(*arguments, **named)
        leaves, structure = jax.tree.flatten((arguments, named))

        def of_arrays(arrays: dict[int, jax.Array]) -> Any:
            arguments, named = jax.tree.unflatten(structure, [arrays.get(k, leaf) for k, leaf in enumerate(leaves)])
            return function(*arguments, **named)

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            return automatic({k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)})

    return cast(Function, wrapped)


def whole_on_each_device(function: Function) -> Function:
    """Keep the compiler from spreading `function` over a mesh, since a native loop cannot hold communication."""

    @wraps(function)
    def wrapped(*arguments: Any) -> Any:
        mesh = _mesh_of(arguments)
        if not mesh.auto_axes:
            return function(*arguments)
        whole = NamedSharding(mesh, PartitionSpec())
        return lax.with_sharding_constraint(function(*lax.with_sharding_constraint(arguments, whole)), whole)

    return cast(Function, wrapped)
