"""The choice between the two forms of a kernel.

The *native* form is a nest of scalar loops, which XLA compiles whole for a CPU (`loops.py`). The *array* form is a few
operations on all replicas at once (`array/`). It is for accelerators, where each trip of a loop costs a launch, and for
a CPU whose XLA has no native loops. Both take and give the same arrays, so no algorithm knows which one it runs on:

    swept = by_form(native_sweep, array_sweep)(couplings, spins)
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Literal, TypeVar

import jax
from jax import lax

from dem_jax.kernels import backend, control

Form = Literal["native", "array"]
Value = TypeVar("Value")

_known_form = jax.make_user_context(None)
"""Unlike a plain variable, it is a part of the key under which `jit` remembers what it has traced."""


@cache
def is_array_forced() -> bool:
    setting = os.environ.get("DEM_JAX_KERNELS", "")
    if setting not in ("", "array"):
        raise ValueError(f"DEM_JAX_KERNELS must be 'array' or be left unset, but it is {setting!r}")
    return setting == "array"


def form_on_cpu() -> Form:
    return "array" if is_array_forced() or not backend.has_native_loops() else "native"


def only(form: Form) -> AbstractContextManager[None]:
    """Within this block, trace one form alone. That saves time for a caller who knows where the program will run."""
    return _known_form(form)


def by_form(native: Callable[..., Value], array: Callable[..., Value]) -> Callable[..., Value]:
    """One function of pytrees of arrays, whose form is chosen by the platform that a program is lowered for.

    Under `grad` it counts as constant, which is right for a choice of spins. A smooth kernel gets its derivative from
    `loops.with_derivative_of`.
    """

    def typed_alike(function: Callable[..., Value]) -> Callable[..., Value]:
        """Under `shard_map`, the results of two branches must vary along the same axes."""
        return lambda *arguments: control.varying_as(function(*arguments), arguments)

    def chosen(*arguments: Any) -> Value:
        arguments = lax.stop_gradient(arguments)
        if _known_form.value == "native":
            return native(*arguments)
        if _known_form.value == "array" or form_on_cpu() == "array":
            return array(*arguments)
        return lax.platform_dependent(*arguments, cpu=typed_alike(native), default=typed_alike(array))

    return jax.jit(chosen, inline=True)
