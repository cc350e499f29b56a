"""JAX is imported only once a solve needs it, and NumPy takes turns with that import and with tracing.

Both hold the GIL for a long time. NumPy gives it up at every call, so beside either it would crawl.
"""

import contextlib
import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator

MOST_WORKERS = 16
LOAD_SECONDS = 0.8
"""About what it takes to import JAX and load one search's programs."""
DEVICE_SETTINGS = ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES", "JAX_PLATFORMS")

_turn, _taking_turns = threading.RLock(), list[int]()
"""The turn is held while JAX is imported or traces, and while the host searches."""
_forgone_seconds = 0.0
_is_loading, _is_loaded = threading.Event(), threading.Event()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usual_workers() -> int:
    return min(MOST_WORKERS, cores())


def is_loaded() -> bool:
    return _is_loaded.is_set()


def can_wait() -> bool:
    """Whether a solve can begin without JAX. If that may have been set up for other devices, it must be asked first."""
    is_absent = "jax" not in sys.modules or _is_loading.is_set()
    return is_absent and not is_loaded() and not any(name in os.environ for name in DEVICE_SETTINGS)


def load() -> None:
    """Call this before importing anything that needs JAX in a thread. Two threads must not import it at once."""
    if not is_loaded():
        with turn(), _without_garbage_collection():
            _is_loading.set()
            importlib.import_module("dem_jax.algorithms")
            _is_loaded.set()


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """An import leaves no garbage, but its many new objects set off collections that take a sixth of its time."""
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
    """A solve has searched for so long without JAX."""
    global _forgone_seconds
    _forgone_seconds += seconds


@contextlib.contextmanager
def turn() -> Iterator[None]:
    _taking_turns.append(thread := threading.get_ident())
    try:
        with _turn:
            yield
    finally:
        _taking_turns.remove(thread)


def is_turn_taken() -> bool:
    """Whether some thread has it or is next. A lock alone would let the host take it again and again."""
    return bool(_taking_turns)
