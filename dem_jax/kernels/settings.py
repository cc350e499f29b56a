"""The versions and settings of JAX and XLA that a compiled program depends on.

JAX keys its own cache by the traced program and the compiler's options. This package finds a program without tracing
it, so its key must hold every setting that could change either. That is taken to be all of them but a known few.

A program may also make JAX strict, to find mistakes in its own code. Our code is not written for
that, so whatever traces, calls or transfers does so within `lenient`.
"""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib
import numpy as np

LENIENT = {
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "legacy_prng_key": "allow",
    "explicit_x64_dtypes": "warn",
    "transfer_guard": "allow",
    "error_checking_behavior_nan": "ignore",
    "error_checking_behavior_divide": "ignore",
    "error_checking_behavior_oob": "ignore",
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "check_static_indices": False,
    "enable_checks": False,
    "disable_jit": False,
    "no_tracing": False,
    "no_execution": False,
}
"""The settings by which JAX refuses code that it would otherwise run, each with its default."""

_HOLDERS = getattr(jax.config, "_value_holders", {})
"""JAX's private table of its settings. This module does without it, if it is gone."""
_SWITCHES = {name: getattr(jax, name, _HOLDERS.get(f"jax_{name}")) for name in LENIENT}
"""The context manager of each of those settings, or None if this version of JAX has none."""

_NO_EFFECT_ON_PROGRAMS = (
    "^jax_(enable_x64|default_device)$",  # Each compilation sets these for itself.
    f"^jax_({'|'.join(LENIENT)})",  # And these.
    "^jax_(platforms|platform_name|num_cpu_devices)$|_visible_devices$",  # A program's key names its device.
    "compilation_cache|persistent_cache",  # JAX's own cache.
    "_log_|logging|traceback|_dump|pprint|explain_cache_misses",  # What JAX reports.
    "jax2tf|pallas|mosaic",  # Parts of JAX that no stored program uses.
)
# A module that is imported later can define further settings. They are its own, and must not change the key.
_NAMES = sorted(name for name in jax.config.values if not re.search("|".join(_NO_EFFECT_ON_PROGRAMS), name))
_FIRST_XLA_FLAGS = os.environ.get("XLA_FLAGS", "")
"""XLA reads its flags only once, so those that it runs with need not be the present ones."""


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """Turn JAX's strict settings off, in this thread and for this block alone."""
    with contextlib.ExitStack() as stack:
        for name, switch in _SWITCHES.items():
            if switch is not None:
                stack.enter_context(switch(LENIENT[name]))
        yield


def fingerprint() -> str:
    """All that the code of a compiled program depends on, other than this package and the machine."""
    versions = (jax.__version__, jaxlib.__version__, np.__version__)
    flags = [_FIRST_XLA_FLAGS, os.environ.get("XLA_FLAGS", ""), *(arg for arg in sys.argv if arg.startswith("--xla"))]
    return repr((versions, flags, _process_wide_values()))


def _process_wide_values() -> dict[str, Any]:
    """Programs compile on threads of their own, which a `with` block in the caller's thread does not reach.

    JAX has no public way to look past such a block. Without the private one, the caller's values have to do.
    """
    values = jax.config.values
    return {
        name: _HOLDERS[name].get_global() if hasattr(_HOLDERS.get(name), "get_global") else values[name]
        for name in _NAMES
    }
