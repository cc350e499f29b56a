"""Loops that XLA compiles whole, and the indexing that keeps them fast.

On a CPU, XLA runs a loop by dispatching each operation of its body, which costs more than a small operation itself.
A call marked `xla_cpu_small_call` becomes one native function instead, so a loop over single spins or small tiles
runs at the speed of C. Without the mark the values are the same, and come more slowly. `backend.py` decides for a CPU,
and no other platform gets it.
The body of such a call must not sort, scatter, call back to the host, multiply matrices or reduce over thousands of
elements, all of which XLA hands to libraries. `control.when` stands in for `lax.cond`.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from dem_jax.kernels import backend, control
from dem_jax.kernels.sharding import whole_on_each_device

Function = TypeVar("Function", bound=Callable[..., Any])
Carry = TypeVar("Carry")

CHEAP_TO_COPY = 256


def kernel(function: Function, in_place: int | None = None) -> Function:
    """Compile `function`, whose arguments are pytrees of arrays, as one native loop nest.

    Under `vmap` it runs once per lane, because a batched slice update would be a scatter. Under `grad` it counts as
    constant, which is right for a choice of spins; a smooth kernel gets its derivative from `with_derivative_of`.
    `in_place` is the position of an argument that the loop overwrites, which then need not be copied. The loop must
    read each of its large arrays.
    """

    @jax.jit
    def inner(*arguments: Any) -> tuple[Any, Array]:
        # XLA aborts the process on a marked call with a parameter that nothing reads, so read them all.
        others = [argument for position, argument in enumerate(arguments) if position != in_place]
        if in_place is not None:
            others += [leaf for leaf in jax.tree.leaves(arguments[in_place]) if leaf.size <= CHEAP_TO_COPY]
        firsts = [lax.slice(leaf.ravel(), (0,), (1,)).astype("float32") for leaf in jax.tree.leaves(others)]
        return function(*arguments), lax.concatenate(firsts, 0)

    def marked(*arguments: Any) -> Any:
        from jax.experimental.xla_metadata import set_xla_metadata  # A later JAX may not have it.

        # The barrier keeps constants from being folded into the call, which would leave their parameters unread.
        return set_xla_metadata(
            inner(*lax.optimization_barrier(arguments)), xla_cpu_small_call="true", inlineable="false"
        )[0]

    def unmarked(*arguments: Any) -> Any:
        return inner(*arguments)[0]

    @wraps(function)
    def marked_on_a_cpu(*arguments: Any) -> Any:
        if not backend.has_native_loops() or any(leaf.size == 0 for leaf in jax.tree.leaves(arguments)):
            return function(*arguments)
        return lax.platform_dependent(*arguments, cpu=marked, default=unmarked)

    lane_by_lane = sequential_vmap(whole_on_each_device(marked_on_a_cpu))

    @wraps(function)
    def constant(*arguments: Any) -> Any:
        return lane_by_lane(*lax.stop_gradient(arguments))

    return cast(Function, jax.jit(constant))


def with_derivative_of(reference: Callable[..., Array], fast: Function) -> Function:
    """`fast`, differentiated as `reference` is. Loops of data-dependent length have no reverse mode of their own."""
    wrapped = jax.custom_jvp(fast)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(reference, primals, tangents))
    return cast(Function, wrapped)


def repeat(count: Array | np.ndarray, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`body(i, carry)` for each i below `count`. The index has 32 bits in x64 mode too."""
    return control.fori_loop(np.int32(0), count, body, carry)


def item(array: Array | np.ndarray, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def set_item(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(array: Array, start: Array | np.int32, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def set_window(array: Array, start: Array | np.int32, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """Rows of `array` at indices that are known to be valid."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return lax.gather(array, indices[:, None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def sum_of_rows(values: Array) -> Array:
    """Written out, since XLA would hand a wide reduction to a library."""
    return sum(values[1:], values[0])
