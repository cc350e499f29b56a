"""The versions and settings of JAX and XLA that a compiled program depends on.

JAX keys its own cache by the traced program and the compiler's options. This package finds a program without tracing
it, so its key must hold every setting that could change either. That is taken to be all of them but a known few.
"""

import os
import re
import sys
from typing import Any

import jax
import jaxlib
import numpy as np

_NO_EFFECT_ON_PROGRAMS = (
    "^jax_(enable_x64|default_device)$",  # Each compilation sets these for itself.
    "^jax_(platforms|platform_name|num_cpu_devices)$|_visible_devices$",  # A program's key names its device.
    "compilation_cache|persistent_cache",  # JAX's own cache.
    "_log_|logging|traceback|_dump|pprint|explain_cache_misses",  # What JAX reports.
    "jax2tf|pallas|mosaic",  # Parts of JAX that no stored program uses.
)
# A module that is imported later can define further settings. They are its own, and must not change the key.
_NAMES = sorted(name for name in jax.config.values if not re.search("|".join(_NO_EFFECT_ON_PROGRAMS), name))
_FIRST_XLA_FLAGS = os.environ.get("XLA_FLAGS", "")
"""XLA reads its flags only once, so those that it runs with need not be the present ones."""


def fingerprint() -> str:
    """All that the code of a compiled program depends on, other than this package and the machine."""
    versions = (jax.__version__, jaxlib.__version__, np.__version__)
    flags = [_FIRST_XLA_FLAGS, os.environ.get("XLA_FLAGS", ""), *(arg for arg in sys.argv if arg.startswith("--xla"))]
    return repr((versions, flags, _process_wide_values()))


def _process_wide_values() -> dict[str, Any]:
    """Programs compile on threads of their own, which a `with` block in the caller's thread does not reach.

    JAX has no public way to look past such a block. Without the private one, the caller's values have to do.
    """
    values, holders = jax.config.values, getattr(jax.config, "_value_holders", {})
    return {
        name: holders[name].get_global() if hasattr(holders.get(name), "get_global") else values[name]
        for name in _NAMES
    }
