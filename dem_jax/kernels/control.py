"""`lax`'s loops and branches, made to work under `shard_map`. Use these in their place.

There, the type of each value says along which axes of the mesh it varies, and a loop's carry must keep its type. A
counter that starts at a constant does not, so each function here first casts its carry to vary as its inputs do.
Outside `shard_map` they are exactly `lax`'s.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
Axes = frozenset[Any]


def _mapped_axes() -> Axes:
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def _axes_of(tree: object) -> Axes:
    """The axes along which any leaf varies."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def _axes_read_by(function: Callable[[], object], *inputs: object) -> Axes:
    """The axes along which these inputs vary, or anything that `function` closes over."""
    axes = _axes_of(inputs)
    return axes if axes == _mapped_axes() else axes | _axes_of(jax.make_jaxpr(function)().consts)


def _cast(tree: Tree, axes: Axes) -> Tree:
    def cast(leaf: Any) -> Any:
        missing = axes - _axes_of(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def varying_as(tree: Tree, *inputs: object) -> Tree:
    """`tree`, with each leaf varying along every axis that any of the inputs does."""
    return _cast(tree, _axes_of(inputs)) if _mapped_axes() else tree


def while_loop(goes_on: Callable[[Tree], ArrayLike], body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if not _mapped_axes():
        return lax.while_loop(goes_on, body, carry)
    axes = _axes_read_by(lambda: (goes_on(carry), body(carry)), carry)
    return lax.while_loop(goes_on, lambda carry: _cast(body(carry), axes), _cast(carry, axes))


def fori_loop(first: ArrayLike, end: ArrayLike, body: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    if not _mapped_axes():
        return lax.fori_loop(first, end, body, carry)
    axes = _axes_read_by(lambda: body(jax.numpy.asarray(first), carry), first, end, carry)
    return lax.fori_loop(first, end, lambda i, carry: _cast(body(i, carry), axes), _cast(carry, axes))


def scan(body: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, xs: Any = None, **how: Any) -> tuple[Tree, Any]:
    if not _mapped_axes():
        return lax.scan(body, carry, xs, **how)
    blank = jax.tree.map(lambda x: jax.numpy.zeros_like(x, shape=x.shape[1:]), xs)
    axes = _axes_read_by(lambda: body(carry, blank), carry, xs)

    def cast_body(carry: Tree, x: Any) -> tuple[Tree, Any]:
        carry, y = body(carry, x)
        return _cast(carry, axes), y

    return lax.scan(cast_body, _cast(carry, axes), xs, **how)


def when(condition: ArrayLike, body: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """Apply `body` if `condition` holds. Unlike `lax.cond`, this updates the carry in place."""

    def is_due(pair: tuple[ArrayLike, Tree]) -> ArrayLike:
        due, _ = pair
        return due

    def apply_once(pair: tuple[ArrayLike, Tree]) -> tuple[ArrayLike, Tree]:
        _, carry = pair
        return jax.numpy.bool_(False), body(carry)

    _, carry = while_loop(is_due, apply_once, (condition, carry))
    return carry


def cond(holds: ArrayLike, then: Callable[..., Tree], otherwise: Callable[..., Tree], *operands: Any) -> Tree:
    if not _mapped_axes():
        return lax.cond(holds, then, otherwise, *operands)
    # Not `lax.cond`, whose rule for `vmap` fails if the condition varies and something that a branch reads does not.
    # So `otherwise` should be cheap, and there is no reverse mode.
    return when(holds, lambda _: then(*operands), otherwise(*operands))
