"""The functions that the driver compiles for a solver, and the cache of their executables."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dem_jax.maths import noise
from dem_jax.maths.base import Couplings
from dem_jax.maths.descent import descend
from dem_jax.maths.objective import energy, expectation
from dem_jax.solvers.base import Kernels, Tick

RECORDED_STEPS = 256
"""The longest chunk whose expectations fit the buffer."""
CACHED_PROGRAMS = 256
PARALLEL_FLOATS = 700_000
"""Splitting an operation on smaller arrays among threads costs more than it saves."""
CPU_SETTINGS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Only products go to YNNPACK. Its reductions along a short row, such as the rank, double the time of a DEM step.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


class Chunk(NamedTuple):
    """Steps `first` to `first + count`. After step i the progress is `base + (i + 1 - origin) * increment`."""

    first: Any
    count: Any
    origin: Any
    base: Any
    increment: Any
    seconds: Any

    @classmethod
    def of(cls, first: int, count: int, origin: int, base: float, increment: float, seconds: float) -> "Chunk":
        counts = (np.int32(number % 2**31) for number in (first, count, origin))
        return cls(*counts, np.float32(base), np.float32(increment), np.float32(seconds))  # type: ignore[call-arg]


class Programs(NamedTuple):
    init: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]


@cache
def programs(kernels: Kernels, record: bool = False, polish: bool = False) -> Programs:
    """The three pure functions of a run. They are cached so that their identity can key the executables."""
    return Programs(_init(kernels), _advance(kernels, record), _finish(kernels, record, polish))


@cache
def _init(kernels: Kernels) -> Callable[..., Any]:
    def init(couplings: Couplings, options: Any, key: Array, start: Array) -> Any:
        return kernels.init(couplings, options, noise.fold(key, 0), start)

    return init


@cache
def _advance(kernels: Kernels, record: bool) -> Callable[..., Any]:
    def advance(
        couplings: Couplings, options: Any, key: Array, state: Any, chunk: Chunk
    ) -> tuple[Any, Array, Array, Any]:
        """Return (state, steps taken, whether it has converged, the expectation after each step or None)."""
        step_key = noise.fold(key, 1)

        def converged(state: Any) -> Array:
            return jnp.bool_(False) if kernels.converged is None else kernels.converged(state)

        def body(carry: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
            state, taken, history = carry
            index = chunk.first + taken
            progress = jnp.clip(chunk.base + (index + 1 - chunk.origin) * chunk.increment, 0, 1)
            tick = Tick(noise.fold(step_key, index), index, progress, chunk.increment, chunk.seconds)
            state = kernels.step(couplings, options, state, tick)
            if record and kernels.factor is not None:
                history = history.at[taken].set(expectation(couplings, kernels.factor(state)))
            return state, taken + 1, history

        start = (state, jnp.int32(0), jnp.zeros(RECORDED_STEPS, np.float32) if record else None)
        state, taken, history = lax.while_loop(
            lambda carry: (carry[1] < chunk.count) & ~converged(carry[0]), body, start
        )
        return state, taken, converged(state), history

    return advance


@cache
def _finish(kernels: Kernels, record: bool, polish: bool) -> Callable[..., Any]:
    def finish(couplings: Couplings, options: Any, key: Array, state: Any) -> tuple[Array, Array, Any, Any]:
        """Return (samples, their energies, the factor or None, the samples before polish or None)."""
        raw = kernels.sample(couplings, options, state, noise.fold(key, 2))
        spins = descend(couplings, raw) if polish else raw
        factor = None if kernels.factor is None else kernels.factor(state)
        return spins.astype(np.int8), energy(couplings, spins), factor, raw.astype(np.int8) if record else None

    return finish


_executables: OrderedDict[Any, Future[Any]] = OrderedDict()
_lock = threading.Lock()


def compile_now(function: Callable[..., Any], arguments: tuple[Any, ...], device: Any) -> Any:
    settings = dict(CPU_SETTINGS)
    if max(leaf.size for leaf in jax.tree.leaves(arguments)) < PARALLEL_FLOATS:
        settings["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    with jax.enable_x64(False), jax.default_device(device):
        return (
            jax.jit(function, keep_unused=True).lower(*arguments).compile(settings if device.platform == "cpu" else {})
        )


def executable(pool: Executor, function: Callable[..., Any], arguments: tuple[Any, ...], device: Any) -> Future[Any]:
    """`function` compiled for arguments of these shapes. It compiles on `pool`, so the caller can stop waiting."""
    leaves, structure = jax.tree.flatten(arguments)
    key = (function, device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    with _lock:
        future = _executables.get(key)
        if future is None or future.cancelled() or (future.done() and future.exception()):
            future = _executables[key] = pool.submit(compile_now, function, arguments, device)
        _executables.move_to_end(key)
        if len(_executables) > CACHED_PROGRAMS:
            _executables.popitem(last=False)
    return future


def compilations() -> int:
    """How many executables are held."""
    return len(_executables)


def forget() -> None:
    """Drop everything that has been traced or compiled."""
    with _lock:
        _executables.clear()
    jax.clear_caches()
