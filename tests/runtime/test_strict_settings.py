"""A program's strict settings of JAX neither stop the package nor are changed by it."""

import os
from pathlib import Path

import jax
import pytest
from truth import python

import dem_jax
from dem_jax.kernels import settings

STRICT = {
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
    "legacy_prng_key": "error",
    "explicit_x64_dtypes": "error",
    "transfer_guard": "disallow_explicit",
    "error_checking_behavior_nan": "raise",
    "error_checking_behavior_divide": "raise",
    "error_checking_behavior_oob": "raise",
    "debug_nans": True,
    "debug_infs": True,
    "debug_key_reuse": True,
    "check_tracer_leaks": True,
    "check_static_indices": True,
    "enable_checks": True,
    "disable_jit": True,
    "no_tracing": True,
    "no_execution": True,
}
IN_THE_ENVIRONMENT = {f"JAX_{name.upper()}": str(value) for name, value in STRICT.items()}

SCRIPT = """
import contextlib, sys
import jax
import numpy as np

stack = contextlib.ExitStack()
for name, value in {strict}.items():
    if sys.argv[1] == "update":
        jax.config.update("jax_" + name, value)
    elif sys.argv[1] == "with" and hasattr(jax, name):
        stack.enter_context(getattr(jax, name)(value))
before = jax.config.values

def check(*_):
    assert before.items() <= jax.config.values.items()

import dem_jax
from own_algorithms import plain_dem

problem = dem_jax.families.gaussian(50, 0).problem
short = dict(steps=2, workers=1, callback=check)
start = np.ones(50)
dem_jax.solve(problem, "sa", **short)
dem_jax.solve(problem, "dem_exact", **short)
dem_jax.solve(problem, plain_dem, initial=start, **short)
dem_jax.solve(problem.subject_to(start, 2, 2), "exchange", **short)
dem_jax.polish(problem, [start])
dem_jax.rank_sweep(problem, "dem_rc", ranks=[2, 3], steps=2)
assert dem_jax.solve(problem, "sa", prove=True, **short).optimal
check()
"""


def test_every_setting_that_is_turned_off_is_tested():
    assert STRICT.keys() == settings.LENIENT.keys()


def test_a_callback_runs_under_the_callers_settings():
    seen = set()

    def look(gain):
        seen.add(jax.config.jax_numpy_rank_promotion)

    problem = dem_jax.families.gaussian(60, 0).problem
    with jax.numpy_rank_promotion("raise"), jax.transfer_guard("disallow_explicit"):
        dem_jax.solve(problem, "sa", steps=20, workers=1, callback=look)
    assert seen == {"raise"}


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["update", "environment", "with"])
def test_strict_settings_stop_nothing_and_stay_as_they_are(way):
    """With `update`, every program is compiled under them."""
    added = IN_THE_ENVIRONMENT if way == "environment" else {}
    paths = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | added | {"PYTHONPATH": paths}
    if way == "update":
        environment["DEM_JAX_CACHE_DIR"] = "off"
    python("-c", SCRIPT.format(strict=STRICT), way, env=environment)


@pytest.mark.thorough
def test_the_trial_of_native_loops_passes_under_them():
    python("-m", "dem_jax.runtime.trial", env=os.environ | IN_THE_ENVIRONMENT)
