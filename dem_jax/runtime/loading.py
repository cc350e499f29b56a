"""JAX is imported only once a solve needs it, and NumPy takes turns with that import and with tracing.

Both hold the GIL for a long time. NumPy gives it up at every call, so beside either it would crawl.
"""

import contextlib
import gc
import importlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

LOAD_SECONDS = 0.8
"""About what it takes to import JAX and load one search's programs."""
DEVICE_SETTINGS = ("XLA_FLAGS", "JAX_NUM_CPU_DEVICES", "JAX_PLATFORMS")

_turn, _taking_turns = threading.RLock(), list[int]()
"""The turn is held while JAX is imported or traces, and while the host searches."""
_turn_is_due, _host_seconds = 0.0, 0.0
_holding_back: set[int] = set()
"""The threads that want the turn, and wait for that moment."""
_is_loading, _is_loaded = threading.Event(), threading.Event()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
            importlib.import_module("dem_jax.runtime.runner")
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


def wait_to_load(head_start: float, seconds_left: float, is_over: Callable[[], bool]) -> bool:
    """Leave the host its head start, or all the time if JAX would come too late. Return whether to load it.

    Once the host has stood in for as long as loading takes, it is loaded in any case, for the solves that may follow.
    """
    global _host_seconds
    if not is_loaded() and not _is_loading.is_set():
        began = time.perf_counter()
        hold_back(seconds_left if _host_seconds + seconds_left < LOAD_SECONDS else head_start)
        wait_for_turn(is_over)
        _host_seconds += time.perf_counter() - began
        return not is_over() or _host_seconds >= LOAD_SECONDS
    return True


def hold_back(seconds: float) -> None:
    """Give the host's search the turn for this long. Programs that are on disk load all the same."""
    global _turn_is_due
    _turn_is_due = max(_turn_is_due, time.perf_counter() + seconds)


def seconds_held_back() -> float:
    """For how much longer some thread will leave the turn to the host. It is 0 if none is waiting."""
    return max(_turn_is_due - time.perf_counter(), 0) if _holding_back else 0.0


def is_holding_back() -> bool:
    return bool(_holding_back)


def wait_for_turn(is_over: Callable[[], bool] = bool, meanwhile: Callable[[], object] = bool) -> None:
    """`meanwhile` is work that needs no turn."""
    _holding_back.add(threading.get_ident())
    try:
        meanwhile()
        while (left := _turn_is_due - time.perf_counter()) > 0 and not is_over():
            time.sleep(min(left, 0.01))
    finally:
        _holding_back.discard(threading.get_ident())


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
