"""What this version of XLA can do. The kernels use two things that are not stable interfaces, and do without either.

A wrong answer to the mark for native loops can be the end of the process, so an unknown version is first tried in a
process of its own, and the verdict is kept on disk.
"""

import os
import threading
from functools import cache
from typing import Any

import jax
import jaxlib

from dem_jax.kernels.settings import fingerprint
from dem_jax.system import cache as disk
from dem_jax.system import processes

TESTED_VERSIONS = ("0.10.2", "0.12.1")
"""Of jaxlib. The test suite has passed on these, with the mark."""
PROBE_SECONDS = 300
RETRY_SECONDS = 24 * 3600
"""How long a repeated failure stands. Its cause may pass, and one trial a day costs little where it does not."""
SMALLEST_PARALLEL = 700_000
"""Splitting an operation on smaller arrays among threads costs more than it saves."""

_WANTED_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # Whole programs compile side by side, which is less work.
    # Only products go to YNNPACK. Its reductions along a short row, such as the rank, double the time of a DEM step.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_PASSED, _FAILED_ONCE, _FAILED_AGAIN = b"passed", b"failed once", b"failed again"
_STOPPED_FROM_OUTSIDE = (-1, -2, -9, -15)
"""The return codes after SIGHUP, SIGINT, SIGKILL and SIGTERM."""
_probing = threading.Lock()


def has_native_loops() -> bool:
    """Whether loops are to be marked. DEM_JAX_NATIVE_LOOPS=0 or 1 settles it without a trial."""
    with _probing:
        return _has_native_loops()


@cache
def _has_native_loops() -> bool:
    known = _known_without_trial()
    return probe() if known is None else known


def awaits_trial() -> bool:
    """Whether `has_native_loops` may still take seconds to answer."""
    return not _has_native_loops.cache_info().currsize and _known_without_trial() is None


def _known_without_trial() -> bool | None:
    try:
        from jax.experimental.xla_metadata import set_xla_metadata  # noqa: F401  # `loops.py` sets the mark with it.
    except ImportError:
        return False
    if (setting := os.environ.get("DEM_JAX_NATIVE_LOOPS")) in ("0", "1"):
        return setting == "1"
    return True if jaxlib.__version__ in TESTED_VERSIONS else None


def probe() -> bool:
    """Whether the trial passes. One failure may be bad luck, such as a lack of memory, so the next call tries again."""
    key = f"native loops under {fingerprint()}"
    if (earlier := disk.load(key)) == _PASSED:
        return True
    if disk.load(key, max_age=RETRY_SECONDS) == _FAILED_AGAIN:
        return False
    if (passed := _run_trial()) is not None:
        disk.store(key, _PASSED if passed else _FAILED_AGAIN if earlier else _FAILED_ONCE)
    return bool(passed)


def _run_trial() -> bool | None:
    """None if it could not start, or was stopped from outside. That says nothing about XLA."""
    settings = {"DEM_JAX_NATIVE_LOOPS": "1", "JAX_PLATFORMS": "cpu"}
    try:
        status = processes.run_module("dem_jax.runtime.trial", settings, PROBE_SECONDS)
    except TimeoutError:
        return False
    except OSError:
        return None
    return None if status in _STOPPED_FROM_OUTSIDE else status == 0


def compiler_options(largest_array: int, mostly_loops: bool = True) -> dict[str, Any]:
    """XLA's options for a CPU program whose largest array has this many elements.

    XLA's older emitters compile in half the time and run loops as fast, but a DEM step up to five times slower.
    """
    options = dict(_known_options())
    if not mostly_loops:
        options.pop("xla_cpu_use_fusion_emitters", None)
    if largest_array >= SMALLEST_PARALLEL:
        options.pop("xla_disable_hlo_passes", None)
    return options


@cache
def _known_options() -> dict[str, Any]:
    if _accepts(_WANTED_OPTIONS):
        return _WANTED_OPTIONS
    return {name: value for name, value in _WANTED_OPTIONS.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None).lower().compile(options)
    except (RuntimeError, ValueError):
        return False
    return True
