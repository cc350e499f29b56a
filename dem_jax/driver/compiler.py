"""Compile pure functions ahead of their calls, in the background, and hold on to the recent ones."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.stages import Compiled

from dem_jax.driver.devices import Device, cores, is_cpu
from dem_jax.kernels.loops import compiler_options

Value = TypeVar("Value")

MOST_HELD = 256

_held: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(min(4, cores()), "dem_jax-compile")


def shapes_of(arguments: Value) -> Value:
    """The arguments without their values, so that holding them holds no problem's data."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)


def signature(arguments: object) -> Hashable:
    """All that a compiled program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def once(key: Hashable, pool: Executor, make: Callable[[], Value]) -> Future[Value]:
    """The result of `make`, which starts on `pool` unless it has been started under this key before."""
    with _lock:
        future = _held.get(key)
        if future is None or future.cancelled() or (future.done() and future.exception()):
            future = _held[key] = pool.submit(make)
        _held.move_to_end(key)
        if len(_held) > MOST_HELD:
            _held.popitem(last=False)
    return future


def executable(function: Callable[..., object], arguments: tuple[object, ...], device: Device) -> Future[Compiled]:
    """`function`, compiled for arguments of these shapes."""
    shapes = shapes_of(arguments)
    return once((function, device, signature(shapes)), _compilers, lambda: compile_now(function, shapes, device))


def compile_now(function: Callable[..., object], arguments: tuple[object, ...], device: Device) -> Compiled:
    largest = max(leaf.size for leaf in jax.tree.leaves(arguments))
    with jax.enable_x64(False), jax.default_device(device):
        lowered = jax.jit(function, keep_unused=True).lower(*arguments)
        return lowered.compile(compiler_options(largest) if is_cpu(device) else {})


def call(program: Compiled, *arguments: object) -> Any:
    """Run a compiled program to its end."""
    with jax.enable_x64(False):
        return jax.block_until_ready(program(*arguments))


def forget() -> None:
    """Drop everything that has been traced or compiled."""
    with _lock:
        _held.clear()
    jax.clear_caches()
