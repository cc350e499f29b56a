"""JAX is imported only once a solve needs it.

That import and tracing both hold the GIL for a long time. NumPy gives the GIL up at every call, so
beside either it would crawl. A search in NumPy therefore takes turns with them.
"""

import contextlib
import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator

MOST_WORKERS = 16
"""A solve uses no more threads than this, unless the user asks."""
LOAD_SECONDS = 0.8
"""About what it takes to import JAX and load one search's programs."""
DEVICE_SETTINGS = ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES", "JAX_PLATFORMS")
"""The environment variables that can change which devices JAX has."""

_turn = threading.RLock()
"""It is held while JAX is imported or traces, and while the host searches."""
_taking_turns: list[int] = []
"""The threads that hold the turn or wait for it."""
_forgone_seconds = 0.0
"""How long the solves so far have searched without JAX."""
_is_loading = threading.Event()
_is_loaded = threading.Event()


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usual_workers() -> int:
    return min(MOST_WORKERS, cores())


def is_loaded() -> bool:
    return _is_loaded.is_set()


def can_wait() -> bool:
    """Whether a solve can begin without JAX.

    It cannot if JAX may have been set up for other devices, since only JAX can say which.
    """
    is_absent = "jax" not in sys.modules or _is_loading.is_set()
    may_have_other_devices = any(name in os.environ for name in DEVICE_SETTINGS)
    return is_absent and not is_loaded() and not may_have_other_devices


def load() -> None:
    """Call this before importing what needs JAX, since two threads must not import it at once."""
    if not is_loaded():
        with turn(), _without_garbage_collection():
            _is_loading.set()
            importlib.import_module("dem_jax.algorithms")
            _is_loaded.set()


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """An import leaves no garbage, yet the collections that it sets off are a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def seconds_to_load() -> float:
    """What a solve must allow for the import. It is 0 once that has begun.

    Short solves do without JAX. Once they have taken as long as loading would, it counts as free,
    for the sake of the solves that may follow.
    """
    return 0.0 if _is_loading.is_set() else max(LOAD_SECONDS - _forgone_seconds, 1e-9)


def forgo(seconds: float) -> None:
    """Record that a solve has searched for so long without JAX."""
    global _forgone_seconds
    _forgone_seconds += seconds


@contextlib.contextmanager
def turn() -> Iterator[None]:
    thread = threading.get_ident()
    _taking_turns.append(thread)
    try:
        with _turn:
            yield
    finally:
        _taking_turns.remove(thread)


def is_turn_taken() -> bool:
    """Whether some thread has it or waits for it. With only a lock, the host would keep it."""
    return bool(_taking_turns)
