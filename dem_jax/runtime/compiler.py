"""Compile pure functions in the background, and keep the programs in memory and on disk.

Ask for a program early, and wait for it only when it is needed:

    compiling = executable(function, arguments, device)
    result = call(compiling.result(), *arguments)
"""

import functools
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from importlib import metadata
from typing import Any, TypeVar

import jax
from jax.stages import Compiled

from dem_jax.algorithms import Algorithm, protes
from dem_jax.algorithms.builtin import Builtin
from dem_jax.kernels import backend, forms, settings
from dem_jax.runtime import loading
from dem_jax.runtime.devices import Device, form_on, is_cpu
from dem_jax.system import cache

Value = TypeVar("Value")
Function = Callable[..., object]

MOST_HELD = 128
"""So many of the most recent programs stay in memory."""

_held: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_lock = threading.Lock()
_has_compiled = threading.Event()
_compilers = ThreadPoolExecutor(min(4, loading.cores()), "dem_jax-compile")


def shapes_of(arguments: Value) -> Value:
    """The arguments without their values, so that holding them holds no problem's data."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)


def signature(arguments: object) -> Hashable:
    """All that a compiled program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def once(key: Hashable, pool: Executor, make: Callable[[], Value]) -> Future[Value]:
    """Start `make` on `pool`, unless it has been started under this key and these settings."""
    fingerprint = settings.fingerprint()
    key = (key, fingerprint)

    def made() -> Value:
        value = make()
        # If the settings changed meanwhile, the key may not describe the value.
        if settings.fingerprint() != fingerprint:
            with _lock:
                _held.pop(key, None)
        return value

    with _lock:
        if key not in _held or _has_failed(_held[key]):
            _held[key] = pool.submit(made)
        future = _held[key]
        _held.move_to_end(key)
        if len(_held) > MOST_HELD:
            _held.popitem(last=False)
    return future


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or (future.done() and future.exception() is not None)


def executable(
    function: Function, arguments: tuple[object, ...], device: Device
) -> Future[Compiled]:
    """`function` for arguments of these shapes: from memory, from the disk, or newly compiled."""
    shapes = shapes_of(arguments)
    key = (function, device, signature(shapes))
    try:
        return once(key, _compilers, lambda: _stored(function, shapes, device))
    except RuntimeError:
        # Python is exiting, so its pools take no more work. The next process can use the program.
        cache.writable_folder()
        finished: Future[Compiled] = Future()
        finished.set_result(_stored(function, shapes, device))
        return finished


def is_at_hand(function: Function, arguments: tuple[object, ...], device: Device) -> bool:
    """Whether `executable` would find it in memory or on disk."""
    shapes = shapes_of(arguments)
    key = (function, device, signature(shapes))
    if (key, settings.fingerprint()) in _held:
        return True
    key_on_disk = _key_on_disk(function, shapes, device)
    return key_on_disk is not None and cache.load(key_on_disk) is not None


def is_compiling() -> bool:
    with _lock:
        return _has_compiled.is_set() and not all(future.done() for future in _held.values())


def wait() -> None:
    """Return once nothing is being loaded or compiled."""
    while True:
        with _lock:
            pending = [future for future in _held.values() if not future.done()]
        if not pending:
            return
        futures.wait(pending)


@settings.lenient()
def _stored(function: Function, arguments: tuple[object, ...], device: Device) -> Compiled:
    """Load the program from the disk, or else compile it and store it there."""
    try:
        from jax.experimental.serialize_executable import deserialize_and_load, serialize
    except ImportError:
        # It is not a stable interface. Without it, each process compiles for itself.
        return compile_now(function, arguments, device)
    if (key := _key_on_disk(function, arguments, device)) is None:
        return compile_now(function, arguments, device)
    if (content := cache.load(key)) is not None:
        try:
            code, takes, gives = pickle.loads(content)
            return deserialize_and_load(code, takes, gives, device.client, [device])
        except Exception:  # Whatever is wrong with the entry, a new one replaces it.
            pass
    try:
        cache.writable_folder()
    except OSError:
        return compile_now(function, arguments, device)
    program = compile_now(_new_to_jax(function), arguments, device)
    try:
        content = pickle.dumps(serialize(program))
    except Exception:  # Not every version of JAX can store every program.
        return program
    has_same_settings = key == _key_on_disk(function, arguments, device)
    if has_same_settings:
        cache.store(key, content)
    return program


def _new_to_jax(function: Function) -> Function:
    """`function` under a name that JAX's own disk cache cannot know.

    A program that came from there would be stored empty.
    """
    if not jax.config.values.get("jax_compilation_cache_dir"):
        return function

    def renamed(*arguments: object) -> object:
        return function(*arguments)

    renamed.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
    return renamed


def _methods_in(arguments: tuple[object, ...]) -> list[Algorithm[Any]]:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Algorithm))
    return [node for node in nodes if isinstance(node, Algorithm)]


def _key_on_disk(function: Function, arguments: tuple[object, ...], device: Device) -> str | None:
    """None if the program holds a user's code or calls back to Python, which no key can cover."""
    parts = [
        function.__module__,
        function.__qualname__,
        str(signature(arguments)),
        settings.fingerprint(),
        str(device),
        device.device_kind,
        device.client.platform_version,
        form_on(device),
    ]
    for method in _methods_in(arguments):
        if not (isinstance(method, Builtin) and method.is_self_contained):
            return None
        if isinstance(method, protes):
            parts.append(metadata.version("optax"))
    parts.append(str(is_cpu(device) and backend.has_native_loops()))
    return "\n".join(parts)


@settings.lenient()
def compile_now(function: Function, arguments: tuple[object, ...], device: Device) -> Compiled:
    _has_compiled.set()
    form = form_on(device)
    # JAX remembers what it compiled for a function, even under other options, so it gets a new one.
    anew = functools.wraps(function)(lambda *arguments: function(*arguments))
    with jax.enable_x64(_has_float64(arguments)), jax.default_device(device), forms.only(form):
        with loading.turn():
            lowered = jax.jit(anew, keep_unused=True).lower(*arguments)
        return lowered.compile(_compiler_options(arguments, device))


def _compiler_options(arguments: tuple[object, ...], device: Device) -> dict[str, Any]:
    if not is_cpu(device):
        return {}
    largest = max(leaf.size for leaf in jax.tree.leaves(arguments))
    methods = _methods_in(arguments)
    only_loop = all(isinstance(each, Builtin) and each.skips_padding for each in methods)
    return backend.compiler_options(largest, form_on(device) == "native" and only_loop)


@settings.lenient()
def call(program: Compiled, *arguments: object) -> Any:
    """Start a compiled program. Reading any of its results waits for them."""
    with jax.enable_x64(_takes_float64(program)):
        return program(*arguments)


def _has_float64(arguments: object) -> bool:
    """A program runs in x64 mode only if it takes such numbers, whatever the user has set."""
    return any(leaf.dtype == "float64" for leaf in jax.tree.leaves(arguments))


@functools.lru_cache(MOST_HELD)
def _takes_float64(program: Compiled) -> bool:
    return _has_float64(program.in_avals)


def forget() -> None:
    """Drop everything in memory that has been traced or compiled."""
    with _lock:
        _held.clear()
    _takes_float64.cache_clear()
    jax.clear_caches()
