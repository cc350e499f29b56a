"""The trial of native loops: what it covers, and when it runs."""

import sys
import time

import pytest
from truth import python

from dem_jax.kernels import backend


def test_the_trial_calls_every_kernel():
    script = """
import functools, importlib, pkgutil, jax
from dem_jax import kernels
from dem_jax.kernels import loops

defined, called, kernel = set(), set(), loops.kernel

def watched(function, in_place=None):
    defined.add(name := f"{function.__module__}.{function.__name__}")
    return kernel(functools.wraps(function)(lambda *arguments: called.add(name) or function(*arguments)), in_place)

loops.kernel = watched
for module in pkgutil.walk_packages(kernels.__path__, "dem_jax.kernels."):
    importlib.import_module(module.name)
for case in importlib.import_module("dem_jax.runtime.trial").cases():
    with jax.enable_x64(case.in_float64), kernels.forms.only("native"):
        jax.eval_shape(case.function, *case.arguments)
assert defined and called == defined, defined - called
"""
    python("-c", script)


@pytest.fixture
def probe(own_cache, tmp_path, monkeypatch):
    """Gives the verdict, and whether a trial ran. A shell command stands for the trial."""
    monkeypatch.setattr(sys, "executable", str(program := tmp_path / "python"))

    def with_trial(command):
        (ran := tmp_path / "ran").unlink(missing_ok=True)
        program.write_text(f"#!/bin/sh\nulimit -c 0\ntouch '{ran}'\n{command}\n")
        program.chmod(0o700)
        return backend.probe(), ran.exists()

    return with_trial


@pytest.mark.parametrize("failure", ["exit 1", "kill -ABRT $$"])
def test_one_failure_is_not_final_and_a_success_is(probe, failure):
    assert [probe(failure), probe("exit 0"), probe(failure)] == [(False, True), (True, True), (True, False)]


@pytest.mark.parametrize("failure", ["kill -ABRT $$", "exec sleep 60"])
def test_two_failures_spare_later_processes_the_trial_for_a_day(probe, failure, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(backend, "PROBE_SECONDS", 0.3)
        assert [probe(failure)[0], probe(failure)[0], probe("exit 0")] == [False, False, (False, False)]
    later = time.time() + 25 * 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert probe("exit 0") == (True, True)


def test_a_trial_that_is_stopped_from_outside_does_not_count(probe):
    assert [probe("kill -TERM $$") for _ in range(3)] == [(False, True)] * 3
