import io
import sys

import numpy as np
import pytest
from truth import symmetric

import dem_jax
from dem_jax.runtime import runner
from dem_jax.runtime.schedule import Schedule
from dem_jax.runtime.session import Session

GLASS = dem_jax.from_ising(None, symmetric(30))


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    calls = []

    def interrupt(session):
        calls.append(session.activity)
        if len(calls) == 3:
            raise KeyboardInterrupt

    dem_jax.solve(GLASS, "tabu", steps=1)
    monkeypatch.setattr(Session, "poll", interrupt)
    result = dem_jax.solve(GLASS, "tabu", steps=10**9, bound=True)
    assert (result.stop_reason, result.stage) == ("interrupted", "tabu")
    assert result.bound < result.objective == GLASS.evaluate(result.x) < -150


def test_a_limit_shorter_than_compilation_still_gives_an_answer(slow_compiler):
    problem = dem_jax.from_qubo(symmetric(47), sense="max")
    result = dem_jax.solve(problem, "burer2", time_limit=0, bound=True)
    assert (result.stop_reason, result.stage) == ("time_limit", "fallback")
    assert result.bound > result.objective == problem.evaluate(result.x) > 50
    assert "compilation" in result.notes[0] and "loose" in result.notes[1]


def test_a_limit_can_be_only_a_cap():
    result = dem_jax.solve(GLASS, "sa", steps=10, time_limit=600, fill_time=False)
    assert (result.stop_reason, result.diagnostics["steps"]) == ("steps", 10)
    assert dem_jax.solve(GLASS, "sa", steps=10**9, time_limit=0.2, fill_time=False).stop_reason == "time_limit"


def test_the_answer_does_not_depend_on_how_steps_are_chunked(monkeypatch):
    whole = dem_jax.solve(GLASS, "dem_annealed", steps=200).factor
    monkeypatch.setattr(runner, "CHUNK_SECONDS", 1e-9)
    np.testing.assert_array_equal(dem_jax.solve(GLASS, "dem_annealed", steps=200).factor, whole)


def test_a_schedule_fitted_to_the_clock_still_ends_at_one():
    schedule = Schedule.of(10**9)
    for affordable, taken in ((100, 50), (200, 100), (10.7, 10)):
        schedule = schedule.fitted(affordable)._replace(done=schedule.done + taken)
    assert (schedule.done, schedule.progress) == (schedule.end, pytest.approx(1))


def test_seeds_that_differ_only_above_32_bits_differ():
    first, second = (dem_jax.solve(GLASS, "sa", seed=seed, steps=0).x.tolist() for seed in (0, 2**32))
    assert first != second


def test_answers_are_ranked_in_float64():
    problem = dem_jax.from_qubo(1e8 * (np.ones((3, 3)) - 2 * np.eye(3)) - np.diag([1, 1.01, 1.005]), offset=1e8)
    assert dem_jax.solve(problem, "sa", replicas=64).x.tolist() == [0, 1, 0]


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_is_for_terminals(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    dem_jax.solve(GLASS, "sa", steps=1)
    monkeypatch.setattr(sys, "stderr", stream)
    dem_jax.solve(GLASS, "sa", time_limit=1)
    assert ("best" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": "tabuu"}, "Did you mean 'tabu'"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": "5"}, "time_limit"),
        ({"target": np.nan}, "target"),
        ({"device": "gpu"}, "no 'gpu' device"),
        ({"device": 0}, "device must be"),
        ({"solver": dem_jax.algorithms.sa}, r"as in sa\(\)"),
        ({"seed": 1.5}, "seed"),
        ({"steps": 2.5}, "whole number"),
        ({"polish": "yes"}, "true or false"),
        ({"solver": "sa", "schedule": "fast"}, "linear, geometric"),
        ({"solver": "sqa", "slices": 3}, "even"),
        ({"solver": "dem_angle", "rank": 3}, "rank 2 only"),
        ({"solver": "dem_rc", "factor": np.ones((4, 2))}, r"\(4, 2\)"),
        ({"solver": "dem_rc", "factor": np.zeros((30, 2))}, "row 0"),
        ({"solver": "dem_rc", "rank": 10**12}, "over the limit"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dem_jax.solve(GLASS, **arguments)
