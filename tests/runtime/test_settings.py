"""A program is reused under the settings of JAX that it was compiled with, and under no others."""

import contextlib
import os
import threading

import jax
import numpy as np
import pytest
from truth import python

import dem_jax
from dem_jax.kernels import settings
from dem_jax.runtime import compiler

pytestmark = pytest.mark.thorough

ONES = (np.ones(3, np.float32),)


def double(x):
    return 2 * x


def program():
    return compiler.executable(double, ONES, jax.devices("cpu")[0]).result()


@contextlib.contextmanager
def setting(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.fixture
def compilations():
    """Grows by one whenever XLA really compiles `double`, and so not if any cache had it."""
    seen = []

    def listen(event, seconds, fun_name="", **details):
        if event.endswith("backend_compile_duration") and "double" in fun_name:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_disable_most_optimizations", True),
        ("jax_optimization_level", "O0"),
        ("jax_compiler_enable_remat_pass", False),
        ("jax_default_matmul_precision", "bfloat16"),
        ("jax_threefry_partitionable", False),
        ("jax_random_seed_offset", 1),
    ],
)
def test_a_change_of_a_setting_gets_a_program_of_its_own(own_cache, compilations, name, value):
    with setting(name, value):
        unusual = program()
    usual = program()
    assert len(compilations) == len(list(own_cache.iterdir())) == 2
    with setting(name, value):
        assert program() is unusual is not usual


def test_settings_that_change_no_program_share_one(own_cache):
    usual = program()
    for name, value in {"jax_enable_x64": True, "jax_traceback_filtering": "off", "jax_platforms": "cpu"}.items():
        with setting(name, value):
            assert program() is usual
    with jax.default_matmul_precision("bfloat16"):  # It does not reach the thread that compiles.
        assert program() is usual


def test_a_program_is_not_kept_if_a_setting_changed_while_it_compiled(own_cache, monkeypatch):
    has_begun, has_changed, compile_now = threading.Event(), threading.Event(), compiler.compile_now

    def late(*arguments):
        has_begun.set()
        has_changed.wait(60)
        return compile_now(*arguments)

    monkeypatch.setattr(compiler, "compile_now", late)
    future = compiler.executable(double, ONES, jax.devices("cpu")[0])
    has_begun.wait(60)
    with setting("jax_disable_most_optimizations", True):
        has_changed.set()
        slow = future.result()
    assert not list(own_cache.iterdir()) and program() is not slow


def test_xlas_flags_count(monkeypatch):
    before = settings.fingerprint()
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    assert settings.fingerprint() != before


def test_a_later_process_shares_programs_unless_one_ran_without_optimisation(own_cache):
    script = """
import dem_jax, dem_jax.kernels.settings, jax._src.config, jax.experimental.sparse
jax._src.config.bool_state("jax_setting_of_a_late_module", False, "")
dem_jax.polish(dem_jax.from_qubo([[-2, 1], [0, -3]]), [[0, 0]])
"""
    python("-c", script, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    dem_jax.polish(dem_jax.from_qubo([[-2, 1], [0, -3]]), [[0, 0]])
    assert len(entries := set(own_cache.iterdir())) == 2
    python("-c", script)
    assert set(own_cache.iterdir()) == entries
