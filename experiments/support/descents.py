"""Φ against steps and against time, from the pure functions, so that no fixed cost of `solve` hides the first steps."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

import dem_jax
from dem_jax import maths
from dem_jax.algorithms import loop
from dem_jax.algorithms.builtin import Builtin

REPEATS = 3


@jax.jit
def _advance(
    method: Builtin[Any], key: Array, Q: maths.Couplings, state: Any, first: int, last: int, steps: int
) -> Any:
    return loop.advance(method, key, Q, state, first, last - first, loop.Ramp(0, 0, steps))


@jax.jit
def _expectation(Q: maths.Couplings, factor: Array) -> Array:
    return maths.expectation(Q, factor)


def timed_descent(
    problem: dem_jax.Problem, method: Builtin[Any], seed: int, steps: int | None, timings: int, start: Any = None
) -> dict[str, Any]:
    """One run, stopped at `timings` step counts that grow geometrically. Φ is worked out while the clock stands.

    The steps between two stops are taken `REPEATS` times if they are short, and the fastest time counts.
    """
    matrix, constant = problem.spin_form()
    Q, key, steps = maths.as_couplings(matrix), jax.random.key(seed), steps or method.default_steps(matrix.shape[0])
    state = method.init(key, Q, start)
    jax.block_until_ready(_advance(method, key, Q, state, 0, 0, steps))  # Compile it.
    done, seconds, values = [0], [0.0], [_expectation(Q, method.factor(state)).item()]
    for stop in np.unique(np.geomspace(1, steps, timings).round().astype(int)).tolist():
        fastest = np.inf
        for _ in range(REPEATS):
            began = time.perf_counter()
            stepped = jax.block_until_ready(_advance(method, key, Q, state, done[-1], stop, steps))
            if (fastest := min(fastest, time.perf_counter() - began)) > 0.02:
                break
        state = stepped.state
        done.append(done[-1] + int(stepped.taken))
        seconds.append(seconds[-1] + fastest)
        values.append(_expectation(Q, method.factor(state)).item())
        if method.converged(state):
            break
    history = problem.sign * (np.array(values) + constant)
    stop_reason = "converged" if method.converged(state) else "steps"
    numbers = {"steps": done, "times": seconds, "history": history, "expected": history[-1], "stop_reason": stop_reason}
    return numbers | {"factor": np.asarray(method.factor(state))}


def first_to_reach(numbers: dict[str, Any], value: float, axis: str) -> float:
    """The "steps" or the "times" at the first stop at which Φ was that low; infinite if there was none."""
    return next((at for at, each in zip(numbers[axis], numbers["history"], strict=True) if each <= value), np.inf)
