"""Without one of JAX's unstable modules, only what needs that module falls back."""

import os

import pytest
from truth import python

pytestmark = pytest.mark.thorough

WITHOUT_THEM = """
import sys, jax.experimental
for name in ("buffer_callback", "serialize_executable", "sparse", "xla_metadata"):
    sys.modules[f"jax.experimental.{name}"] = None
    vars(jax.experimental).pop(name, None)
"""


def test_a_solve_does_without_all_of_them(own_cache):
    script = """
import dem_jax
result = dem_jax.solve(dem_jax.from_qubo([[-2, 4], [0, -3]]), "sa")
print(result.objective, *result.notes)
"""
    out = python("-c", WITHOUT_THEM + script, env=os.environ | {"DEM_JAX_NATIVE_LOOPS": "1"}).stdout
    assert out.startswith("-3.0 XLA's native loops are not in use") and not own_cache.exists()
