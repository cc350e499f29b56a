"""Tell a process that was forked after JAX had started. It lacks JAX's threads, so any call would wait for good."""

import os
import sys

_forked_after_start = False


def _jax_has_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _after_fork() -> None:
    global _forked_after_start
    _forked_after_start = _jax_has_started()


def _lacks_jax_threads() -> bool:
    """For a worker that first imports this package after the fork. JAX names its threads, and Linux shows the names."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None or not _jax_has_started():
        return False
    names = set()
    try:
        for thread in os.listdir("/proc/self/task"):
            with open(f"/proc/self/task/{thread}/comm") as file:
                names.add(file.read())
    except OSError:
        return False
    return len(names) == 1


def watch() -> None:
    global _forked_after_start
    _forked_after_start = _lacks_jax_threads()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def check() -> None:
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Start workers with spawn, as in "
            "multiprocessing.get_context('spawn').Pool(), or use threads or joblib"
        )
